"""Warm calls beside an earlier commit, in turns, through the public interface alone."""

import statistics
import warnings
from collections.abc import Callable
from concurrent.futures import wait
from functools import cache, partial
from typing import Any

import numpy as np

from bench import cases
from bench.isolate import process, runs, timed
from bench.page import table

BASELINE = "48e1206"


def _select(data: Callable, *arguments: Any, **options: Any) -> Callable[[], Callable]:
    def prepare() -> Callable:
        import jaxbeta as jb

        return partial(jb.select, "y ~ .", data(), *arguments, **options)

    return prepare


def _masks() -> Callable:
    import jaxbeta as jb
    from tests import truth

    y, X = truth.arrays(cases.load(200))
    return partial(jb.fit_masks, y, X, X, truth.all_masks(10)[::8])


def _study(n: int) -> Callable:
    import jaxbeta as jb

    return partial(jb.simulate, model=2, n=n, replications=1024)


def _fit(n: int, m: int) -> Callable:
    import jaxbeta as jb

    return partial(jb.fit, "y ~ . | .", cases.load(n, m))


def _with_ends() -> Any:
    from tests.datasets import with_ends

    return with_ends("ordered", 200, 9)


_ALL = {"method": "joint", "search": "exhaustive"}
CASES = {
    "exhaustive, standard": _select(partial(cases.load, 200), **_ALL),
    "exhaustive, n = 50": _select(partial(cases.load, 50), **_ALL),
    "exhaustive, College, m = 8": _select(partial(cases.load, "college", 8), **_ALL),
    "exhaustive, ordered, m = 9": _select(_with_ends, boundary="ordered", **_ALL),
    "exhaustive, guard, m = 8": _select(partial(cases.load, 200, 8), guard=True, **_ALL),
    "exhaustive, CV, m = 5": _select(partial(cases.load, 200, 5), criterion="CV", **_ALL),
    "fit_masks": _masks,
    "study, n = 25": partial(_study, 25),
    "study, n = 100": partial(_study, 100),
    "bound, m = 20": _select(partial(cases.load, 200, 20), "joint", search="bound", top=1),
    "local, star98": _select(partial(cases.real_table, "star98"), "joint", search="local"),
    "default, m = 4": _select(partial(cases.load, 200, 4)),
    "one fit, n = 200": partial(_fit, 200, 4),
    "one fit, n = 200,000": partial(_fit, 200_000, 20),
    **{
        f"default, {name}": _select(partial(cases.real_table, name))
        for name in (*cases.EVERYDAY, *cases.TABLES)
    },
    **{
        f"joint, {name}": _select(partial(cases.real_table, name), "joint")
        for name in ("Boston", "Hitters", "College", "ais", "elem", "nbasal")
    },
    "joint, turnout, 40 s": _select(partial(cases.real_table, "turnout"), "joint", time_limit=40),
}


@cache
def _warm(name: str) -> Callable:
    warnings.simplefilter("ignore")
    return CASES[name]()


def _run(name: str) -> tuple[str, float]:
    """What the answer was, in a few words, and the seconds."""
    result, seconds = timed(_warm(name))
    if hasattr(result, "n_proved"):
        return f"{result.best.llf:.3f}, {result.n_proved} proved, {result.n_fitted:,} fits", seconds
    return f"{np.nansum(result.llf):.3f}" if hasattr(result, "llf") else "", seconds


def compare(names: list[str]) -> str:
    rows = []
    with process(BASELINE) as old, process() as new:
        for name in names:
            wait([each.submit(_run, name) for each in (old, new)])  # so that both have compiled
            pairs = [[each.submit(_run, name).result() for each in (old, new)] for _ in runs()]
            seconds = [statistics.median(pair[side][1] for pair in pairs) for side in (0, 1)]
            ratio = statistics.median(before[1] / now[1] for before, now in pairs)
            answers = " → ".join(dict.fromkeys(answer for answer, _ in pairs[0]))
            rows.append([name, *(f"{each:.2f}" for each in seconds), f"{ratio:.2f}×", answers])
            print(*rows[-1], sep="  ", flush=True)
    return table(["call", f"{BASELINE}, s", "now, s", "gain", "the winner's ℓ"], rows)
