"""The evidence and the average: how right, how well calibrated, and how quick."""

import statistics
import warnings
from functools import partial

import numpy as np
import pandas as pd

import jaxbeta as jb
from bench import cases
from bench.isolate import isolated, runs, timed
from bench.page import table
from jaxbeta._study.simulate import PAPER_MODELS

_DATA_SETS = 500  # of each design
_AVERAGED = 125  # of those, since each average takes 7,168 fits


def _time(name: str) -> dict:
    average = partial(jb.average, "y ~ .", cases.real_table(name), progress=False)
    average(effort=0.02)
    results, seconds = zip(*(timed(average) for _ in runs()), strict=True)
    figures = {each: getattr(results[0], each) for each in ("n_chains", "n_fitted", "monte_carlo_error")}
    return figures | {"seconds": statistics.median(seconds)}


def time_row(name: str) -> list:
    run, (rows, columns) = isolated(_time, name), cases.real_table(name).shape
    counts = rows, columns - 1, run["n_chains"], f"{run['n_fitted']:,}"
    return [name, *counts, f"{run['monte_carlo_error']:.3f}", f"{run['seconds']:.1f}"]


def times() -> str:
    header = ["table", "rows", "candidates", "chains", "fits", "Monte Carlo error", "time, s"]
    return table(header, map(time_row, cases.TABLES))


def _correlated(seed: int, n: int = 150, m: int = 9) -> pd.DataFrame:
    """Neighbouring columns have a correlation from 0.5 to 0.95, and a few have weak effects."""
    rng = np.random.default_rng(seed)
    correlation = (0.5 + 0.05 * seed) ** np.abs(np.subtract.outer(range(m), range(m)))
    x = rng.multivariate_normal(np.zeros(m), correlation, n, method="cholesky")
    beta, gamma = rng.normal(size=(2, m)) * (rng.random((2, m)) < 0.4) * [[0.2], [0.15]]
    mu, phi = 1 / (1 + np.exp(-x @ beta)), (1 + np.exp(1.3 - x @ gamma)) ** 2 - 1
    return pd.DataFrame(x).add_prefix("x").assign(y=rng.beta(mu * phi, (1 - mu) * phi))


def chains() -> str:
    prior, errors, claimed = jb.Prior(), [], []
    for seed in range(10):
        exact = jb.select("y ~ .", data := _correlated(seed), "joint", "evidence", "exhaustive", prior=prior)
        sampled = jb.average("y ~ .", data, prior=prior, seed=seed)
        assert sampled.n_chains
        errors.append(f"{(sampled.importance() - exact.importance()).abs().max(axis=None):.3f}")
        claimed.append(f"{sampled.monte_carlo_error:.3f}")
    header = ["correlation", *(f"{0.5 + 0.05 * seed:.2f}" for seed in range(10))]
    return table(header, [["largest error", *errors], ["`monte_carlo_error`", *claimed]])


def choices() -> str:
    plain = {"joint, HQ": ("joint", "HQ"), "PS1": ("two_step", "PS1")}
    by_evidence = {
        "joint, evidence": ("joint", "evidence"),
        "two-step, evidence": ("two_step", "evidence"),
    }
    options, rows = {"prior": jb.Prior(), "criteria": "evidence", "schemes": "evidence"}, []
    for n in (50, 100, 200):
        for model in PAPER_MODELS:
            study = partial(
                jb.simulate, model=model, n=n, replications=_DATA_SETS, approaches=("joint", "two_step")
            )
            rows.append([n, model])
            for entries, found in ((by_evidence, study(**options)), (plain, study())):
                correct = found.frequencies.set_index(["approach", "criterion"])["percent_correct"]
                rows[-1] += [f"{correct[key]:.1f}" for key in entries.values()]
    return table(["n", "design", *by_evidence, *plain], rows, 2) + (
        f"\nEach row is over the same {_DATA_SETS} data sets, so a figure's Monte Carlo error is 2.2 at most."
    )


def covered(model: int, numbers: range, n: int = 100) -> np.ndarray:
    """(data sets, 2, slopes): whether each 95% interval of the mean and of the dispersion holds the truth."""
    study = jb.simulate(model=model, n=n, replications=numbers.stop, approaches="two_step")
    with warnings.catch_warnings(action="ignore"):
        ends = np.array([jb.average("y ~ .", study.data(each), seed=each).conf_int() for each in numbers])
    truth = np.concatenate(PAPER_MODELS[model])
    return ((ends[..., 0] <= truth) & (truth <= ends[..., 1])).reshape(len(numbers), 2, -1)[..., 1:]


def intervals() -> str:
    rows = []
    for model, coefficients in PAPER_MODELS.items():
        shares = 100 * covered(model, range(_AVERAGED)).mean(0)
        for side, slopes, own in zip(("mean", "dispersion"), coefficients, shares, strict=True):
            cells = (
                f"{share:.0f} ({slope:g})".replace("-", "−")
                for share, slope in zip(own, slopes[1:], strict=True)
            )
            rows.append([model, side, *cells])
    return table(["design", "submodel", "x1", "x2", "x3", "x4"], rows, 2) + (
        f"\nThere are {4 * _AVERAGED:,} data sets of n = 100, {_AVERAGED} of each design, so the Monte Carlo "
        f"error near 95 is {np.sqrt(95 * 5 / _AVERAGED):.1f}."
    )
