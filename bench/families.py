"""Exhaustive searches of the inflated and the ordered model, beside the standard case."""

from functools import partial

import numpy as np
import pandas as pd

import jaxbeta as jb
from bench.isolate import isolated, medians, runs, timed
from bench.page import table
from jaxbeta._run.runner import _Inline
from jaxbeta._timing.standard import standard_case

FAMILIES = {"standard": "error", "inflated": "inflated", "ordered": "ordered"}


def case(family: str, m: int) -> pd.DataFrame:
    """The standard case, in which a latent logistic variable sends about a tenth of the rows to each end."""
    data = standard_case(m=m)
    if family == "standard":
        return data
    eta = 0.75 - data["x1"] - data["x2"] + data["x3"] / 2 if family == "ordered" else 1 - 2 * data["x1"]
    latent = eta + np.random.default_rng(1).logistic(size=len(data))
    return data.assign(y=np.select([latent < -2.3, latent > 2.3], [0, 1], data["y"]))


def search(family: str, m: int) -> dict:
    data = case(family, m)
    select = partial(jb.select, "y ~ .", data, "joint", search="exhaustive", boundary=FAMILIES[family])
    # On this thread, so that no chunk of the warm-up is still running when the clock starts.
    select(time_limit=0, executor=_Inline())
    selection, seconds = timed(select)
    assert selection.exact
    fits = selection.n_fitted - selection.n_failed
    return {"models": selection.n_models, "fits": fits, "seconds": seconds, "rate": fits / seconds}


def section(m: int = 10) -> str:
    # In turns, so that a change in the machine's load falls on all alike.
    timings = [{family: isolated(search, family, m) for family in FAMILIES} for _ in runs()]
    results = {family: medians([run[family] for run in timings]) for family in FAMILIES}
    standard = results["standard"]
    rows = [
        [
            family,
            *(f"{row[key]:,.0f}" for key in ("models", "fits")),
            f"{row['seconds']:.1f}",
            f"{row['seconds'] / standard['seconds']:.2f}×",
            f"{row['rate']:,.0f}",
            f"{row['rate'] / standard['rate']:.2f}×",
        ]
        for family, row in results.items()
    ]
    return table(
        ["model", "models", "fits", "seconds", "of the standard time", "fits/s", "of its rate"], rows
    )
