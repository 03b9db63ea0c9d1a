"""What the summary of a fit says."""

import numpy as np
import pandas as pd

from jaxbeta._arguments import check_alpha
from jaxbeta._input.design import Design, total_weight
from jaxbeta._model.estimate import Estimate
from jaxbeta._model.inference.covariance import Estimator, user_covariance, wald_columns
from jaxbeta._summary import PVALUE, Block, Facts, Note, Summary, Table

SELECTED = (
    "This model was selected on the same data, so its p-values and intervals are optimistic: they ignore the "
    "search."
)
_ESTIMATES = {None: "maximum likelihood", "correct": "bias-corrected", "reduce": "bias-reduced"}
_ESCAPED = (
    "From another start the likelihood rose above this maximum without reaching a top, so this one is local. "
    "Fewer dispersion terms usually cure that."
)
_CAPTIONS_OF_ENDS = {
    "zero": "Log odds of 0, against a value between 0 and 1",
    "one": "Log odds of 1, against a value between 0 and 1",
    "cutpoint": "Cutpoints c: the chance of 0 is expit(c − η), and that of 1 is expit(η − c)",
}
FEW_CLUSTERS = 30
TIDY = ("estimate", "std_error", "statistic", "p_value", "low", "high")


def kind_of_estimates(estimate: Estimate) -> str:
    if estimate.design.prior is not None:
        return f"posterior mode under {estimate.design.prior}"
    return _ESTIMATES[estimate.adjustment.bias if estimate.adjustment else None]


def notes_on(estimate: Estimate) -> tuple[str, ...]:
    if not estimate.converged:
        return (*estimate.design.notes, estimate.failure_message)
    separation, fragility = estimate.maximum.separation, estimate.fragility
    own = [separation.note, _ESCAPED * estimate.diverged_above, fragility.note, fragility.alone_note]
    if estimate.adjustment:
        own.append(
            f"The estimates are {kind_of_estimates(estimate)}, so their log-likelihood is no "
            "maximum. The criteria, pseudo-R² and likelihood-ratio tests use the maximum, "
            f"{estimate.llf:.4f}."
        )
    return (*estimate.design.notes, *filter(None, own))


def notes_on_errors(estimator: Estimator) -> list[str]:
    few = f"With only {estimator.n_clusters} clusters, clustered standard errors tend to be too small."
    return [*filter(None, [estimator.doubt, few * ((estimator.n_clusters or np.inf) < FEW_CLUSTERS)])]


def coefficient_table(estimate: Estimate, alpha: float, estimator: Estimator) -> pd.DataFrame:
    """Indexed by submodel and column. A fit that has not converged has only its last values."""
    check_alpha(alpha)
    values = (estimate.adjustment or estimate).coefficients
    errors = np.full(len(values), np.nan)
    if estimate.converged:
        errors = np.sqrt(np.diag(user_covariance(estimate.point, estimator)).clip(0))
    columns = wald_columns(values, errors, alpha)
    return pd.DataFrame(dict(zip(TIDY, columns, strict=True)), estimate.design.labels)


def describe_boundary(design: Design) -> str:
    zeros, ones = (total_weight(design.weights[design.y == end]) for end in (0, 1))
    return f"{design.family}, with {zeros:,.6g} at 0 and {ones:,.6g} at 1"


def summarise(estimate: Estimate, alpha: float, estimator: Estimator, selected: bool) -> Summary:
    design, links = estimate.design, estimate.links
    facts = {"Formula": design.formula, "Observations": design.nobs}
    if (design.weights != 1).any():
        facts["Weights"] = f"{design.weights_kind}, on {len(design.y):,} rows"
    if design.family != "beta":
        facts["Family"] = describe_boundary(design)
    facts["Status"] = estimate.status.label
    table = coefficient_table(estimate, alpha, estimator)
    table.columns = ["coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    if estimate.converged:
        llf, llnull = (estimate.adjustment or estimate).llf, estimate.measures.llnull[0]
        if estimate.adjustment or design.prior:
            facts["Estimates"] = kind_of_estimates(estimate)
        if design.prior:
            facts["Log evidence"] = f"{estimate.log_evidence:.4f}"
        facts |= {
            "Log-likelihood": f"{llf:.4f} with {len(table)} coefficients (null {llnull:.4f})",
            "AIC, BIC": "{AIC:.4f}, {SIC:.4f}".format_map(estimate.criteria),
            "Pseudo-R²": ", ".join(f"{value:.4f} ({name})" for name, value in estimate.pseudo_r2.items()),
            "Standard errors": f"from {estimator}" + " and the prior" * bool(design.prior),
        }
    else:
        table = table[["coef"]].rename(columns={"coef": "last value, not an estimate"})
    dispersion = f"Dispersion σ, {links.dispersion.name} link"
    captions = {
        "mean": f"Mean μ{' between 0 and 1' * (design.family != 'beta')}, {links.mean.name} link",
        "dispersion": "Precision φ, log link" if links.dispersion.name == "log_precision" else dispersion,
    }
    captions |= {part.label: _CAPTIONS_OF_ENDS[part.label] for part in design.parts[2:]}
    formats = dict.fromkeys(table.columns, "#.5g") | {"z": ".2f", "P>|z|": PVALUE}
    blocks: list[Block] = [Facts(facts)]
    for side, caption in captions.items():
        blocks.append(Table(table.loc[side].rename_axis(None), caption, formats))
    blocks += map(Note, [*notes_on(estimate), *notes_on_errors(estimator), *[SELECTED] * selected])
    return Summary("Beta regression", blocks)
