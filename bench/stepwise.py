"""The peer of the local search: forward-backward stepwise selection with statsmodels."""

import math
import time

import numpy as np
import pandas as pd
from statsmodels.othermod.betareg import BetaModel

from bench.peer import LogitOfSigma


def _terms(data: pd.DataFrame) -> list[np.ndarray]:
    """Each candidate's columns, standardised, on which the peer converges soonest."""
    blocks = (
        pd.get_dummies(data[[name]], drop_first=True).to_numpy(float) for name in data.drop(columns="y")
    )
    return [(block - block.mean(0)) / block.std(0) for block in blocks if block.std(0).all()]


def stepwise(data: pd.DataFrame, seconds: float = math.inf) -> dict:
    """From the null model, make the addition or drop in either submodel that lowers HQ most, until none does.

    Each neighbour gets Newton's method from the present estimates, and BFGS if that fails.
    """
    y, terms, began = data["y"].to_numpy(), _terms(data), time.perf_counter()
    cost, fits = 2 * math.log(math.log(len(y))), 0

    def fit(model: dict) -> tuple[float, dict]:
        """`model` maps (submodel, term) to starting values. The intercept is term −1."""
        keys = sorted(model)
        X, Z = (
            np.hstack([terms[term] if term >= 0 else np.ones((len(y), 1)) for s, term in keys if s == side])
            for side in (0, 1)
        )
        start = np.concatenate([model[key] for key in keys])
        for method, most in (("newton", 15), ("bfgs", 500)):
            try:
                result = BetaModel(y, X, Z, link_precision=LogitOfSigma()).fit(
                    start, method=method, maxiter=most, skip_hessian=True, disp=False
                )
            except (np.linalg.LinAlgError, ValueError):
                continue
            if result.mle_retvals["converged"] and np.isfinite(result.llf):
                parts = np.split(result.params, np.cumsum([len(model[key]) for key in keys])[:-1])
                return cost * len(start) - 2 * result.llf, dict(zip(keys, parts, strict=True))
        return math.inf, model

    mean, sigma = y.mean(), y.std() / math.sqrt(y.mean() * (1 - y.mean()))
    value, model = fit({(side, -1): np.log([p / (1 - p)]) for side, p in enumerate((mean, sigma))})
    while time.perf_counter() - began < seconds:
        neighbours = [
            {k: v for k, v in model.items() if k != (side, term)}
            if (side, term) in model
            else model | {(side, term): np.zeros(terms[term].shape[1])}
            for side in (0, 1)
            for term in range(len(terms))
        ]
        fits += len(neighbours)
        best = min(map(fit, neighbours), key=lambda fitted: fitted[0])
        if best[0] >= value:
            return {"value": value, "fits": fits, "seconds": time.perf_counter() - began, "ended": True}
        value, model = best
    return {"value": value, "fits": fits, "seconds": time.perf_counter() - began, "ended": False}
