"""How often local maxima and hard likelihoods get the better of a search."""

import warnings

import numpy as np
import pandas as pd

import jaxbeta as jb
from bench import cases
from bench.page import table
from tests import datasets

_DATA_SETS = 200


def _reading_skills() -> list[str]:
    reference = pd.read_csv(datasets.REFERENCE / "reading_skills_models.csv")
    found = jb.select("y ~ .", datasets.reading_skills(), "joint", "AIC", top=1024).table()
    for side in ("mean", "dispersion"):
        found[side], reference[side] = (
            found[side].map(lambda terms: "+".join(terms) or "1"),
            reference[side].str.replace(" ", ""),
        )
    excess = found.merge(reference).eval("llf - loglik")
    return [
        "reading skills: models that reach the best ℓ of 21 starts, less 1e-4",
        f"{(excess >= -1e-4).sum():,} of 1,024, and {(excess > 1e-4).sum()} pass it",
    ]


def _small_samples() -> list[list[str]]:
    study = jb.simulate(model=2, n=25, replications=_DATA_SETS, approaches="joint")
    stuck, refits, decisions = 0, [], []
    for number, rows in study.choices().groupby("replication"):
        data = study.data(number)
        selection = jb.select("y ~ .", data, "joint", "AIC")
        stuck += selection.failures["models"].get("not converged", 0)
        refits.append(abs(jb.fit(selection.best.formula, data).llf - selection.best.llf) < 1e-6)
        theirs = selection.choices().loc[rows["criterion"]]
        decisions += list(
            (theirs[["mean", "dispersion"]].values == rows[["mean", "dispersion"]].values).all(1)
        )
    where = f"{_DATA_SETS} data sets from the paper's model 2 at n = 25"
    return [
        [f"{where}: not converged", f"{stuck} of {256 * _DATA_SETS:,}"],
        ["the same: `fit` of the AIC winner gives the ℓ of `select`", f"{sum(refits)} of {len(refits)}"],
        [
            "the same: joint choices of `simulate` that equal `select`'s",
            f"{np.sum(decisions):,} of {len(decisions):,}",
        ],
    ]


def section() -> str:
    warnings.simplefilter("ignore", jb.JaxbetaWarning)  # a fragile winner counts like any other
    star = jb.select("y ~ .", cases.star98(), "joint", search="exhaustive")
    stuck = star.failures["models"].get("not converged", 0)
    rows = [_reading_skills(), ["star98, ten candidates: not converged", f"{stuck:,} of {star.n_models:,}"]]
    return table(["check", "result"], rows + _small_samples())
