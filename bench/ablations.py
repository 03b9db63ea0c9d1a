"""Each heuristic switched off in turn, on the calls that it can affect."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any
from unittest import mock

import numpy as np

import jaxbeta as jb
from bench import cases
from bench.isolate import runs, timed
from bench.page import table
from jaxbeta._engine import kernels
from jaxbeta._engine.settings import RESTARTS, SOLVER
from jaxbeta._search.settings import SEARCH
from tests import datasets


def _select(data: Callable, *arguments: Any, **options: Any) -> Callable:
    return lambda: jb.select("y ~ .", data(), *arguments, progress=False, **options)


def _table(name: str, *arguments: Any, **options: Any) -> Callable:
    return _select(partial(cases.real_table, name), *arguments, **options)


def _skewed(n: int, m: int, seeds: int, **options: Any) -> Callable:
    return lambda: [
        _select(partial(datasets.skewed, seed, n, m), "joint", top=10, **options)() for seed in range(seeds)
    ]


_ALL = {"method": "joint", "search": "exhaustive"}
CALLS = {
    "standard": _select(partial(cases.load, 200, 9), **_ALL),
    "n = 50": _select(partial(cases.load, 50, 9), **_ALL),
    "College, m = 7": _select(partial(cases.load, "college", 7), **_ALL),
    "n = 25": _select(partial(cases.load, 25, 5), **_ALL),
    "skewed, n = 25, bound": _skewed(25, 4, 20, search="bound"),
    "skewed, n = 50": _skewed(50, 5, 12, search="exhaustive"),
    "skewed, n = 100, bound": _skewed(100, 9, 4, search="bound"),
    "n = 30,000": _select(partial(cases.load, 30_000, 3)),
    "reading skills": _select(datasets.reading_skills, top=1000, **_ALL),
    "study, n = 25": partial(jb.simulate, model=2, n=25, replications=1024),
    "study, n = 200": partial(jb.simulate, model=2, n=200, replications=256),
    **{name: _table(name) for name in ("Boston", "College", "elem", "turnout", "nbasal")},
    **{
        f"{name}, local": _table(name, "joint", search="local")
        for name in ("star98", "Hitters", "Crime", "yield")
    },
}
_SMALL, _LOCAL = ("n = 25", "reading skills", "turnout"), ("star98, local", "Hitters, local")
# The settings, a field, the value that switches it off, and the calls.
SWITCHES = [
    (SOLVER, "approximate_from", np.inf, ("Boston",)),
    (SOLVER, "path_length", 4, ("standard",)),
    (SOLVER, "leg", 1, ("College, m = 7",)),
    (SOLVER, "reused_curvature", 0, ("standard",)),
    (SOLVER, "float32_rows", 0, ("standard",)),
    (SOLVER, "float32_conditioning", 0, ("star98, local",)),
    (RESTARTS, "starts", 1, _SMALL),
    (RESTARTS, "probe_starts", 4, ("study, n = 25",)),
    (RESTARTS, "thorough_starts", 4, ("n = 25", "Crime, local", "turnout")),
    (RESTARTS, "low_leverage", 0, ("study, n = 200",)),
    (RESTARTS, "largest_share", 0, ("study, n = 25",)),
    (RESTARTS, "front", 1, ("skewed, n = 25, bound", "skewed, n = 50")),
    (RESTARTS, "margin", np.inf, ("n = 50",)),
    (RESTARTS, "rows_per_column", 0, ("study, n = 25", "n = 25")),
    (RESTARTS, "bound_rows", (0, 0), ("skewed, n = 25, bound",)),
    (RESTARTS, "few_rows", 0, ("skewed, n = 25, bound", "skewed, n = 50")),
    (RESTARTS, "many_rows", np.inf, ("elem",)),
    (RESTARTS, "most_rows", np.inf, ("n = 30,000",)),
    (RESTARTS, "share", 0, ("skewed, n = 100, bound", "nbasal")),
    (SEARCH, "quick", 0, ("Boston", "turnout")),
    (SEARCH, "negligible", np.inf, ("standard",)),
    (SEARCH, "pilot", 2**30, ("standard",)),
    (SEARCH, "reduce_on_device_from", np.inf, ("standard",)),
    (SEARCH, "beam", 4, _LOCAL),
    (SEARCH, "moves", 64, _LOCAL),
    (SEARCH, "ranked_moves", 256, _LOCAL),
    (SEARCH, "trust_region", 1e9, ("yield, local",)),
    (SEARCH, "blend", 1.0, _LOCAL),
    (SEARCH, "least_cost", 0, _LOCAL),
    (SEARCH, "opening_depth", 100, ("College",)),
]


def _answer(result: Any) -> tuple:
    if isinstance(result, list):
        return tuple(map(_answer, result))
    if isinstance(result, jb.Study):
        return tuple(result.choices().map(str).sum(axis=1))
    weights = result.importance().to_numpy().ravel().round(4) if result.search == "exhaustive" else ()
    return result.n_proved, *result.table()["llf"].round(4), *np.nan_to_num(weights)


def _measure(call: Callable) -> tuple[tuple, float]:
    """The answer and the best time. A run that compiles does not count."""
    while True:
        known = set(kernels._compiled)
        result, seconds = timed(call)
        if known >= set(kernels._compiled):
            return _answer(result), min([seconds, *(timed(call)[1] for _ in runs()[1:])])


def section() -> str:
    warnings.simplefilter("ignore")
    rows, usual = [], cache(lambda name: _measure(CALLS[name]))
    for settings, field, off, names in SWITCHES:
        ratios, changed = {}, []
        for name in names:
            answer, seconds = usual(name)
            with mock.patch.object(settings, field, off):
                other, without = _measure(CALLS[name])
            ratios[name] = without / seconds
            changed += [name] * (answer != other)
        worst = max(ratios, key=ratios.__getitem__)
        rows.append([f"`{field}`", off, f"{ratios[worst]:.2f}× on {worst}", "; ".join(changed) or "none"])
        print(*rows[-1], sep="  ", flush=True)
    return table(["setting", "set to", "largest slowdown", "answers that change"], rows)
