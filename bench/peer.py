"""The peer: statsmodels' BetaModel by Newton's method, the fastest of the existing tools."""

import itertools
import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

_ITERATIONS = 15
# statsmodels asks on import to show this always. Failures are counted.
warnings.simplefilter("ignore", ConvergenceWarning)


class LogitOfSigma(links.Link):
    """Our default dispersion link, as a link for φ = (1 + e^−ν)² − 1."""

    def __call__(self, phi: np.ndarray) -> np.ndarray:
        return -np.log(np.sqrt(1 + phi) - 1)

    def inverse(self, nu: np.ndarray) -> np.ndarray:
        odds = np.exp(-nu)
        return odds * (odds + 2)

    def deriv(self, phi: np.ndarray) -> np.ndarray:
        root = np.sqrt(1 + phi)
        return -0.5 / (root * (root - 1))

    def deriv2(self, phi: np.ndarray) -> np.ndarray:
        root = np.sqrt(1 + phi)
        return 0.25 * (2 * root - 1) / (root**3 * (root - 1) ** 2)


def arrays(data: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """y, and standardised columns, on which the peer converges soonest."""
    columns = data.drop(columns="y").to_numpy(float)
    return data["y"].to_numpy(), np.column_stack(
        [np.ones(len(data)), (columns - columns.mean(0)) / columns.std(0)]
    )


def fit(
    y: np.ndarray, X: np.ndarray, Z: np.ndarray, ours: bool = True, start: np.ndarray | None = None
) -> Any:
    """The result, or None if it does not converge. Without `ours`, the dispersion has the peer's log link."""
    model = BetaModel(y, X, Z, link_precision=LogitOfSigma() if ours else links.Log())
    try:
        result = model.fit(start, method="newton", maxiter=_ITERATIONS, skip_hessian=True, disp=False)
    except (np.linalg.LinAlgError, ValueError):
        return None
    # statsmodels calls a fit that is NaN converged.
    return result if result.mle_retvals["converged"] and np.isfinite(result.llf) else None


def _timed_fits(y: np.ndarray, X: np.ndarray, masks: np.ndarray, ours: bool, warm: bool) -> np.ndarray:
    """ℓ and seconds for each. A warm fit starts from the last, unless that failed or is no neighbour."""
    found, p, last = np.full((2, len(masks)), np.nan), X.shape[1], None
    fit(y, X[:, :1], X[:, :1], ours)
    for number, mask in enumerate(masks):
        began, near = (
            time.perf_counter(),
            warm and last is not None and (mask != masks[number - 1]).sum() == 1,
        )
        result, last = fit(y, X[:, mask[:p]], X[:, mask[p:]], ours, last[mask] if near else None), None
        if result is not None:
            last = np.zeros(2 * p)
            last[mask], found[0, number] = result.params, result.llf
        found[1, number] = time.perf_counter() - began
    return found


def loop(data: pd.DataFrame, masks: np.ndarray) -> dict:
    """Converged fits a second in one process, under whichever dispersion link suits the peer better.

    `best_rate` does not charge it for the time that its failures take.
    """
    (y, X), rates = arrays(data), {}
    for warm, ours in itertools.product((False, True), repeat=2):
        llf, seconds = _timed_fits(y, X, masks, ours, warm)
        good = np.isfinite(llf)
        rates[warm, ours] = good.sum() / seconds.sum(), good.sum() / max(seconds[good].sum(), 1e-9)
    rate, best_rate = np.max(list(rates.values()), axis=0)
    return {
        "rate": rate,
        "best_rate": best_rate,
        "cold_rate": max(rates[False, each][0] for each in (False, True)),
        "llf": llf,
    }


def paths(m: int, count: int, length: int) -> np.ndarray:
    """Runs of the Gray code from random places, in which each submodel's last columns change most."""
    numbers = (np.random.default_rng(0).integers(4**m, size=(count, 1)) + np.arange(length)).ravel() % 4**m
    bits = ((numbers ^ numbers >> 1)[:, None] >> np.arange(2 * m)[::-1] & 1).astype(bool)
    return np.insert(np.hstack([bits[:, ::2], bits[:, 1::2]]), [0, m], True, axis=1)
