"""What the summary of a fit says."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxbeta._model.covariance import two_sided_pvalues
from jaxbeta._model.estimate import Estimate
from jaxbeta._summary import PVALUE, Block, Facts, Note, Summary, Table

if TYPE_CHECKING:
    from jaxbeta._model.fit import Fit

_ESCAPED = (
    "From another start the likelihood rose above this maximum without reaching a top, so this one is local. "
    "Fewer dispersion terms usually cure that."
)
_SELECTED = (
    "This model was selected on the same data, so its p-values and intervals are optimistic: they ignore the "
    "search."
)
_SOURCES = {
    "expected": "the expected information",
    "observed": "the observed information",
    "sandwich": "the sandwich estimator",
}


def failure_message(estimate: Estimate) -> str:
    return f"The fit is {estimate.status.label}. {estimate.status.message}"


def notes_on(estimate: Estimate) -> tuple[str, ...]:
    if not estimate.converged:
        return (*estimate.design.notes, failure_message(estimate))
    return (*estimate.design.notes, _ESCAPED) if estimate.escaped else estimate.design.notes


def summarise(fit: "Fit", alpha: float, cov: str, selected: bool) -> Summary:
    facts = {"Formula": fit.formula, "Observations": fit.nobs, "Status": fit.status.label}
    if fit.converged:
        facts |= {
            "Log-likelihood": f"{fit.llf:.4f} with {len(fit.params)} coefficients (null {fit.llnull:.4f})",
            "AIC, BIC": f"{fit.aic:.4f}, {fit.bic:.4f}",
            "Pseudo-R²": ", ".join(f"{value:.4f} ({name})" for name, value in fit.pseudo_r2.items()),
            "Standard errors": f"from {_SOURCES.get(cov)}",
        }
    table = _coefficients(fit, alpha, cov)
    if not fit.converged:
        table = table[["coef"]].rename(columns={"coef": "last value, not an estimate"})
    on_precision = fit.dispersion_link == "log_precision"
    captions = {
        "mean": f"Mean μ, {fit.link} link",
        "dispersion": "Precision φ, log link"
        if on_precision
        else f"Dispersion σ, {fit.dispersion_link} link",
    }
    formats = dict.fromkeys(table.columns, "#.5g") | {"z": ".2f", "P>|z|": PVALUE}
    blocks: list[Block] = [Facts(facts)]
    blocks += [
        Table(table.loc[side].rename_axis(None), caption, formats) for side, caption in captions.items()
    ]
    blocks += map(Note, (*fit.notes, _SELECTED) if selected else fit.notes)
    return Summary("Beta regression", blocks)


def _coefficients(fit: "Fit", alpha: float, cov: str) -> pd.DataFrame:
    errors = np.sqrt(np.diag(fit.cov_params(cov)))
    z, bounds = fit.params / errors, fit.conf_int(alpha, kind=cov)
    columns = {"coef": fit.params, "std err": errors, "z": z, "P>|z|": two_sided_pvalues(z.to_numpy())}
    return pd.DataFrame(
        columns | {f"[{alpha / 2:g}": bounds["lower"], f"{1 - alpha / 2:g}]": bounds["upper"]}
    )
