"""Timings through the public interface alone, so that an earlier commit can run them too."""

from functools import partial

import numpy as np

import jaxbeta as jb
from bench import cases
from bench.isolate import timed
from jaxbeta._run.runner import _Inline


def search(rows: int | str, m: int, options: dict, warm: bool = True) -> dict:
    select = partial(jb.select, "y ~ .", cases.load(rows, m), "joint", search="exhaustive", **options)
    if warm:
        # On this thread, so that no chunk of the warm-up is still running when the clock starts.
        select(time_limit=0, executor=_Inline())
    selection, seconds = timed(select)
    table = selection.table()
    return {
        "seconds": seconds,
        "models": selection.n_models,
        "failed": selection.n_failed,
        "top": dict(zip(zip(table["mean"], table["dispersion"], strict=True), table["llf"], strict=True)),
        "importance": selection.importance().to_numpy(),
    }


def cells(n: int, replications: int) -> dict:
    jb.simulate(model=1, n=n, replications=replications, time_limit=0, executor=_Inline())
    studies, seconds = timed(
        lambda: [jb.simulate(model=each, n=n, replications=replications) for each in (1, 2, 3, 4)]
    )
    return {
        "seconds": seconds,
        "rate": sum(each.n_fitted - each.n_failed for each in studies) / seconds,
        "data": studies[0].data(0),
        "choices": np.concatenate([each.choices()[["mean", "dispersion"]].map(str) for each in studies]),
    }
