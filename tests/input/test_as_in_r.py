"""A formula gives the columns that R gives (see r_columns.R), or is refused with the cure."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxbeta import InputError, JaxbetaWarning
from jaxbeta._input.build import build_design
from jaxbeta._input.record import design_from_record, design_to_record

R = json.loads(Path(__file__).with_name("r_columns.json").read_text())
DATA = pd.DataFrame(R["data"]).assign(y=np.linspace(0.1, 0.9, 24))


@pytest.mark.parametrize("terms", R["columns"])
def test_the_columns_are_those_of_r_now_and_after_saving(terms):
    design = build_design(f"y ~ {terms}", DATA)
    ours, theirs = design.mean.matrix[:, 1:].T, np.array(R["columns"][terms])
    assert ours.shape == theirs.shape
    assert np.isclose(ours[:, None], theirs, rtol=1e-7, atol=1e-12).all(2).any(0).all()
    np.testing.assert_array_equal(build_design(design.formula, DATA).mean.matrix, design.mean.matrix)
    loaded = design_from_record(*design_to_record(design))
    np.testing.assert_allclose(loaded.encode(DATA[3:5]).X, design.mean.matrix[3:5], atol=1e-12)


def random_condition(rng, depth):
    """R's text, with no more brackets than R needs; its value; and how tightly its last operator binds."""
    if depth == 0:
        name, limit = rng.choice(["a", "b", "x"]), rng.integers(3)
        return (f"{name} > {limit}", DATA[name] > limit, 4) if rng.random() < 0.7 else ("u", DATA["u"], 5)
    symbol, binding = [("|", 1), ("&", 2), ("!", 3)][rng.integers(3)]
    parts = [random_condition(rng, rng.integers(depth)) for _ in range(2)]
    left, right = (text if own >= binding else f"({text})" for text, _, own in parts)
    first, second = (value for _, value, _ in parts)
    if symbol == "!":
        return f"!{left}", ~first, binding
    return f"{left} {symbol} {right}", first & second if symbol == "&" else first | second, binding


def test_random_conditions_and_their_sums_equal_columns_built_by_hand():
    rng = np.random.default_rng(0)
    for _ in range(60):
        (one, first, _), (other, second, _) = random_condition(rng, 4), random_condition(rng, 2)
        design = build_design(f"y ~ I(({one}) + ({other}) - ({one}) * x)", DATA, search=True)
        expected = first.astype(int) + second.astype(int) - first.astype(int) * DATA["x"]
        np.testing.assert_allclose(design.mean.matrix[:, 1], expected, err_msg=f"{one}; {other}")


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        *((terms, r"I\(") for terms in ("(x - 3)^2", "(x + 1)^2", "(x - 1)^2", "(x - 0.5)^2", "(x - 0)^2")),
        *((terms, r"I\(") for terms in ("x/100", "1/x", "2*x", "x*x", "x + 3", "x - 3", "log(x)^2", "x^0.5")),
        *(
            (terms, r"I\(")
            for terms in ("(a + b)^x", "(a + b)^0", "x^-1", "a*-b", "a*b + -a", "a > 0", "a & b", "x:1")
        ),
        *(
            (terms, "no random effects")
            for terms in ("x + (1|g)", "(1 + x | g)", "(x || g) | a", "a | (1|g)")
        ),
        *((terms, "spline") for terms in ("s(x)", "te(a, b)", "pb(x)", "ns(x, 3)")),
        *((terms, "intercept") for terms in ("0 + x", "-1 + x", "x + 0", "(x - 1)")),
        ("a + (x - 3)^2", r"write I\(\(x - 3\)\^2\)"),
        ("(a - b)**2", r"write I\(\(a - b\)\^2\)"),
        ("I(sum([u, v]))", "row by row"),
        ("np.nan_to_num(x)", "dropped before"),
        ("factor(f, ordered=TRUE)", "contr.poly"),
        ("a - offset(x)", r"offset\(-x\)"),
        ("ln(x)", r"log\(x\)"),
        ("cbind(a, b)", r"I\(hits/\(hits \+ misses\)\)"),
        ("log(d$x)", "write x for data"),
        ("d$x", "write x for data"),
        ("I(x - x[1])", r"x\.iloc\[0\]"),
        ("I(2 * w %% 3)", r"a \* \(b %% c\)"),
        ("I(w %in% 1:3)", r"c\(1, 2, 3\)"),
        ("I(1 < x < 3)", "1 < x & x < 3"),
        ("I(g == c('p', 'q'))", "%in%"),
        ("I(~a > 0)", r"!\(a > 0\)"),
        ("I(w == '2')", "numbers with text"),
        ("ifelse(is.na(x), 0, x)", "dropped before"),
        ("I(x.fillna(0))", "dropped before"),
        ("I(log(a) > 0)", "undefined in rows 0, 2"),
        ("I(max(a, 0))", "pmax"),
        ("as.numeric(g)", "scores"),
        ("poly(a, b, degree=2)", "argument"),
        ("poly(w, 5)", "below the number of different values, which is 5"),
        ("cut(x, c(2, 4, 6))", "undefined in row"),
        ("relevel(g, ref='z')", "Unknown level"),
        ("np.log(x, a)", "takes 1 argument"),
        ("T", "Unknown column 'T'"),
    ],
)
def test_what_would_be_reread_is_refused_with_the_cure(terms, cure):
    with pytest.raises(InputError, match=cure):
        build_design(f"y ~ {terms}", DATA)


@pytest.mark.parametrize("terms", ["a - b", "a + (-b)", "-b + a"])
def test_a_minus_that_removes_nothing_is_pointed_out(terms):
    with pytest.warns(JaxbetaWarning, match=r"no b before it.*I\("):
        assert build_design(f"y ~ {terms}", DATA).mean.terms == ("a",)


def test_a_column_named_like_a_constant_of_r_is_the_column():
    design = build_design("y ~ I(T * pi)", DATA.rename(columns={"a": "T", "b": "pi"}))
    np.testing.assert_array_equal(design.mean.matrix[:, 1], DATA["a"] * DATA["b"])


def test_intervals_are_named_as_in_r():
    design = build_design("y ~ x:cut(w, c(1, 2.5, Inf), include.lowest=TRUE)", DATA)
    assert [name.partition("True)")[2] for name in design.mean.columns[1:]] == ["[[1,2.5]]", "[(2.5,Inf]]"]
