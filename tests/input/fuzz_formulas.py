"""Formulas under a cap on memory and on processor time, which is why they get a process of their own.

python -m tests.input.fuzz_formulas oversized
python -m tests.input.fuzz_formulas random FIRST_SEED COUNT
"""

import contextlib
import random
import re
import resource
import signal
import sys
import warnings

import numpy as np
import pandas as pd

from jaxbeta import InputError
from jaxbeta._input.build import build_design
from jaxbeta._input.formulas.functions import CURES, FUNCTIONS
from jaxbeta._input.record import design_from_record, design_to_record

BYTES, SECONDS = 2 * 2**30, 5
NAMES = ["x0", "x1", "x2", "f", "g", "u", "w", "day", "`a b`", "code"]
VALUES = ["0", "1", "2", "3", "0.5", "-1", "499", "1e9", "9**99", "1e999", "TRUE", "NA", "NULL", "'p'", "pi"]
KEYWORDS = ["df", "degree", "knots", "levels", "labels", "base", "ref", "raw", "center", "na.rm", "_state"]
CALLED = [*FUNCTIONS, *list(CURES)[:3], "np.where", "np.power", "np.round", "np.clip", "contr.sum"]
CALLED = [name for name in CALLED if name not in ("range", "list")]  # list(range(1e9)) is the user's program
CALLED += ["C", "bs", "cr", "poly", "cut", "I"] * 6
ARITHMETIC = ["+", "-", "*", "/", "^", "%%", "%/%", "%in%", ">", "==", "&", "|", "<<"]
NOISE = [*"()[]{}`'\"\\~|.,:+-*^%!$#=\n\0é²٣ ", "_column7_", "lambda", " for ", "Q(", "::", "0x", "1e"]


class Overtime(BaseException):
    """Not an Exception, so that nothing under test can catch it."""


def table(rows, columns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(rows, columns))).add_prefix("x")
    return data.assign(y=rng.uniform(size=rows))


def refusal(function, *arguments, **options):
    """The message of an InputError, or None for a result."""
    signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)
    try:
        function(*arguments, **options)
    except InputError as error:
        assert not isinstance(error.__cause__, MemoryError) or "nests" in str(error), "memory ran out"
        return str(error)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return None


def predict_edited(design, text):
    meta, arrays = design_to_record(design)
    meta["mean"]["terms"][0]["factors"][0]["text"] = text
    design_from_record(meta, arrays).encode(design.data)


def oversized():
    data, names = table(20_000, 100), [f"x{j}" for j in range(100)]
    data = data.assign(**{f"f{j}": data[f"x{j}"] > 0.5 for j in range(40)})
    expressions = [
        *("bs(x0, df=20000)", "cr(x0, df=1e9)", "bs(x0, degree=400)", "poly(x0, 10**8, raw=True)"),
        *("cut(x0, 1e9)", f"I({'-' * 900}x0)", f"I({'-' * 50_000}x0)", f"{'log(' * 500}x0{')' * 500}"),
        f"I({' + '.join(['x0'] * 5000)})",
    ]
    formulas = [
        *expressions,
        *("*".join(names[:25]), ".*.*.*.", ".:.:.:.", ".^99999999999", "((.)^2)^2", "(. - x0)^9"),
        ":".join(f"f{j}" for j in range(40)),
        " + ".join(f"poly({name}, 30, raw=True)" for name in names),
        " + ".join([".^1"] * 1500),
        f"{'(' * 5000}x0{')' * 5000}",
        "x0 + " * 30_000 + "x1",
    ]
    for terms in formulas:
        assert "limit" in refusal(build_design, f"y ~ {terms}", data, search=True), terms[:80]
    saved = build_design("y ~ I(x0**2)", data)
    broadcast = "x0"
    for depth in range(1, 9):
        broadcast = f"pmin({broadcast}, [{', '.join(['[' * depth + '1' + ']' * depth] * 30)}])"
    bombs = ["I(x0 * 9**9**9**9)", "I(x0 + (1 << 10**12))", "C('a' * 10**12)", "C([0] * 10**12)"]
    for text in (*expressions, *bombs, "C('%9999999999d' % 1)", broadcast):
        assert refusal(predict_edited, saved, text), text[:80]
    for text in bombs:
        assert refusal(build_design, f"y ~ {text}", data), text


def expression(rng, depth):
    kind = rng.randrange(6) if depth else rng.randrange(2)
    if kind < 2:
        return rng.choice([NAMES, NAMES + VALUES][kind])
    if kind == 2:
        return f"{expression(rng, depth - 1)} {rng.choice(ARITHMETIC)} {expression(rng, depth - 1)}"
    if kind == 3:
        return rng.choice(["({})", "-{}", "!{}", "[{}, 1]", "c(1, {})"]).format(expression(rng, depth - 1))
    return call(rng, depth)


def call(rng, depth):
    others = [rng.choice([*VALUES, expression(rng, depth - 1)]) for _ in range(rng.choice([0, 0, 1, 1, 2]))]
    if others and rng.random() < 0.4:
        others[-1] = f"{rng.choice(KEYWORDS)}={others[-1]}"
    return f"{rng.choice(CALLED)}({', '.join([expression(rng, depth - 1), *others])})"


def terms(rng, depth):
    kind = rng.randrange(6) if depth else rng.randrange(2)
    if kind < 2:
        return call(rng, rng.randint(1, 3)) if kind else rng.choice([*NAMES, *NAMES, ".", "1"])
    if kind == 2:
        return f"({terms(rng, depth - 1)}){rng.choice(['', '', '^2', '^40'])}"
    return f"{terms(rng, depth - 1)} {rng.choice([*'+++-*:/', '%in%'])} {terms(rng, depth - 1)}"


def garbled(rng, text):
    while rng.random() < 0.25:
        place = rng.randrange(len(text) + 1)
        text = (
            text[:place]
            + rng.choice(["", *NOISE]) * rng.choice([1, 1, 300])
            + text[place + rng.randrange(2) :]
        )
    return text


def build_and_predict(formula, data, search):
    design = build_design(formula, data, search=search)
    assert np.isfinite(design.mean.matrix).all()
    assert design.mean.matrix.shape == (len(data), len(design.mean.columns))
    with contextlib.suppress(InputError):
        again = design_from_record(*design_to_record(design)).encode(data)
        np.testing.assert_allclose(again.X, design.mean.matrix, rtol=1e-9, atol=1e-12)


def fuzz(first, count):
    step = np.arange(60)
    data = table(60, 3).assign(f=list("pqr") * 20, g=pd.Categorical(list("st") * 30), u=step < 25, w=step % 7)
    data = data.assign(day=pd.date_range("2020", periods=60), code=2**60 + step % 4, **{"a b": step / 9})
    saved, failures, built = build_design("y ~ I(x0 + w * u * (f == g.astype(str)))", data, search=True), 0, 0
    for seed in range(first, first + count):
        rng = random.Random(seed)
        formula = garbled(
            rng, f"y ~ {terms(rng, rng.randrange(4))}" + rng.choice(["", f" | {terms(rng, 0)}"])
        )
        edited = garbled(rng, re.sub(r"\^", "**", call(rng, 2)))
        try:
            built += refusal(build_and_predict, formula, data, seed % 2 == 0) is None
            refusal(predict_edited, saved, edited)
        except (Exception, Overtime) as error:
            failures += 1
            print(f"seed {seed}: {formula[:200]!r}, saved {edited[:200]!r}: {repr(error)[:200]}", flush=True)
    print(f"{count} formulas, {built} built, {failures} failures")
    assert built > count / 10 and not failures


def _overtime(*_):
    raise Overtime


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_DATA, (BYTES, BYTES))
    signal.signal(signal.SIGVTALRM, _overtime)
    warnings.simplefilter("ignore")
    {"oversized": oversized, "random": fuzz}[sys.argv[1]](*map(int, sys.argv[2:]))
