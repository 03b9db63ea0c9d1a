"""Results as JSON, and messages in the command's own terms."""

import json
import math
import re
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from jaxbeta import Fit, Selection

_ARGUMENT = re.compile(
    r"""\b(boundary|method|search|time_limit|top|hierarchy|trust_formula)=(["']?)([\w-]*)\2"""
)


def in_flags(message: object) -> str:
    """The message, and the flags for the Python arguments that it names."""
    flags = []
    for name, _, value in _ARGUMENT.findall(str(message)):
        flag = name.replace("_", "-")
        flags.append({"True": f"--{flag}", "False": f"--no-{flag}"}.get(value, f"--{flag} {value}".strip()))
    return f"{message} (As flags: {', '.join(dict.fromkeys(flags))}.)" if flags else str(message)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if hasattr(value, "columns"):
        return _plain(value.to_dict("records"))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(document: dict[str, Any]) -> None:
    """Data frames become lists of records, and NaN becomes null."""
    click.echo(json.dumps(_plain(document), indent=2, allow_nan=False))


def fit_document(fit: "Fit") -> dict[str, Any]:
    names = (
        "formula",
        "mean_terms",
        "dispersion_terms",
        "link",
        "dispersion_link",
        "llf",
        "nobs",
        "converged",
    )
    coefficients = fit.params.to_frame("params").assign(bse=fit.bse, pvalues=fit.pvalues).reset_index()
    return {name: getattr(fit, name) for name in names} | {
        "status": fit.status.label,
        "coefficients": coefficients,
        "criteria": fit.criteria.to_dict(),
        "pseudo_r2": fit.pseudo_r2.to_dict(),
        "notes": fit.notes,
    }


def selection_document(selection: "Selection") -> dict[str, Any]:
    names = ("method", "criterion", "search", "n_models", "n_fitted", "n_failed", "exact", "gap")
    own = {name: getattr(selection, name) for name in names}
    return own | {"failures": selection.failures["models"].to_dict()} | fit_document(selection.best)
