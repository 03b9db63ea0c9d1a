"""The peer: statsmodels' BetaModel by Newton's method, the fastest of the existing tools."""

import time

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links
from statsmodels.othermod.betareg import BetaModel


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


def fit(y: np.ndarray, X: np.ndarray, Z: np.ndarray, link: str = "logit", ours: bool = True) -> float:
    """ℓ, or NaN if it does not converge. Without `ours`, the dispersion has the peer's own log link."""
    mean_link = {"logit": links.Logit, "probit": links.Probit}[link]()
    model = BetaModel(y, X, Z, link=mean_link, link_precision=LogitOfSigma() if ours else links.Log())
    try:
        result = model.fit(method="newton", skip_hessian=True, disp=False)
    except (np.linalg.LinAlgError, ValueError):
        return np.nan
    return result.llf if result.mle_retvals["converged"] else np.nan


def loop(data: pd.DataFrame, masks: np.ndarray, link: str = "logit") -> dict:
    """Converged fits a second in one process, under whichever dispersion link suits the peer better.

    `best_rate` does not charge it for the time that its failures take.
    """
    (y, X), rates = arrays(data), []
    p = X.shape[1]
    for ours in (False, True):
        fit(y, X[:, :1], X[:, :1], link, ours)
        llf, seconds = np.zeros((2, len(masks)))
        for number, mask in enumerate(masks):
            began = time.perf_counter()
            llf[number] = fit(y, X[:, mask[:p]], X[:, mask[p:]], link, ours)
            seconds[number] = time.perf_counter() - began
        good = np.isfinite(llf)
        rates.append((good.sum() / seconds.sum(), good.sum() / seconds[good].sum()))
    rate, best_rate = np.max(rates, axis=0)
    return {"rate": rate, "best_rate": best_rate, "llf": llf}


def random_masks(m: int, count: int) -> np.ndarray:
    return np.insert(np.random.default_rng(0).random((count, 2 * m)) < 0.5, [0, m], True, axis=1)
