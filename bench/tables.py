"""Searches of real tables, beside stepwise selection with statsmodels."""

import sys
import time
from functools import partial
from unittest import mock

import numpy as np

import jaxbeta as jb
from bench import cases
from bench.isolate import ONE_THREAD, isolated, timed
from bench.page import table
from jaxbeta._search.bound import BoundSearch
from jaxbeta._search.local import LocalSearch

_SAME_VALUE = 0.02


def _search(name: str, method: str, search: str) -> dict:
    """A local search runs twice, to be timed without compilation. `auto` finds those kernels on disk."""
    select = partial(
        jb.select, "y ~ .", cases.real_table(name), method, "HQ" if method == "joint" else None, search
    )
    if search == "local":
        select()
    trail, proofs, step, bound_step = [], {}, LocalSearch.step, BoundSearch.step

    def note_best(self, state):
        state = step(self, state)
        trail.append((time.perf_counter(), np.nanmin(self._evaluator.loss(state.reduction.top_k))))
        return state

    def note_proof(self, state):
        state = bound_step(self, state)
        if self.level(state) >= np.nanmin(self._evaluator.loss(state.reduction.top_k)):
            proofs.setdefault(self, time.perf_counter())
        return state

    with (
        mock.patch.object(LocalSearch, "step", note_best),
        mock.patch.object(BoundSearch, "step", note_proof),
    ):
        began = time.perf_counter()
        selection, seconds = timed(select)
    last = selection._rankings[-1]
    proof = [*proofs.values()][-1] - began if proofs and last.search == "bound" else seconds
    return {
        "trail": [(when - began, loss) for when, loss in trail],
        "seconds": seconds,
        "proof": proof if selection.n_proved else None,
        "value": selection.table()[last.criteria[0].name][0],
        **{key: getattr(selection, key) for key in ("n_fitted", "n_proved", "gap", "search")},
    }


def _peer(name: str) -> dict:
    from bench.stepwise import stepwise

    return stepwise(cases.real_table(name))


def _time_to(run: dict, value: float) -> float:
    return next((when for when, loss in run["trail"] if loss <= value + _SAME_VALUE), run["seconds"])


def local() -> str:
    rows = []
    for name in cases.TABLES:
        ours, peer, data = (
            isolated(_search, name, "joint", "local"),
            isolated(_peer, name, env=ONE_THREAD),
            cases.real_table(name),
        )
        matched = (
            f"{peer['seconds'] / _time_to(ours, peer['value']):.1f}×"
            if ours["value"] <= peer["value"] + _SAME_VALUE
            else "never"
        )
        rows.append(
            [
                name,
                f"{len(data)} × {data.shape[1] - 1}",
                f"{ours['value']:.2f}",
                f"{_time_to(ours, ours['value']):.1f}",
                f"{ours['seconds']:.1f}",
                f"{ours['n_fitted']:,}",
                f"{peer['value']:.2f}",
                f"{peer['seconds']:.1f}",
                f"{peer['seconds'] / ours['seconds']:.1f}×",
                matched,
            ]
        )
    header = [
        "table",
        "rows × candidates",
        "HQ",
        "s to that",
        "s in all",
        "fits",
        "stepwise HQ",
        "stepwise s",
    ]
    return table([*header, "ratio", "ratio to match it"], rows, 2)


def default() -> str:
    rows = []
    for name in cases.TABLES:
        for method in ("two-step", "joint"):
            run = isolated(_search, name, method, "auto")
            print(name, method, f"{run['seconds']:.0f} s", file=sys.stderr)
            gap = "none" if run["gap"] is None or not np.isfinite(run["gap"]) else f"{run['gap']:.1f}"
            rows.append(
                [
                    name,
                    method,
                    run["search"].replace(",", ", "),
                    f"{run['value']:.2f}",
                    f"{_time_to(run, run['value']):.1f}",
                    f"{run['proof']:.1f}" if run["proof"] else f"no proof; gap {gap}",
                    run["n_proved"],
                    f"{run['seconds']:.1f}",
                    f"{run['n_fitted']:,}",
                ]
            )
    header = [
        "table",
        "method",
        "search",
        "value",
        "s to that",
        "s to its proof",
        "ranks proved",
        "s in all",
        "fits",
    ]
    return table(header, rows, 3)


def section() -> str:
    return f"{local()}\n{default()}"
