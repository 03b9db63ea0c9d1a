"""How to read the frame of `simulate_grid`, for its plot and its table."""

from typing import Any, NamedTuple

import pandas as pd

from jaxbeta._arguments import one_of
from jaxbeta._criteria import standard_spelling
from jaxbeta._errors import InputError, unknown_name


class Figure(NamedTuple):
    words: str
    error: str | None = None  # the column of its Monte Carlo error
    format: str = ".1f"


SHOWN = {
    "percent_correct": Figure("percent correct", "monte_carlo_error"),
    "percent_too_many": Figure("percent with too many terms"),
    "percent_too_few": Figure("percent with too few terms"),
    "percent_wrong": Figure("percent with wrong terms"),
    "percent_no_choice": Figure("percent with no choice"),
    "mean_k": Figure("mean number of coefficients", "mean_k_error", ".2f"),
    "risk": Figure("mean squared error of μ", "risk_error", ".2e"),
    "difference": Figure("paired difference in percent correct", "difference_error"),
}
# Every other column but the approach and the criterion is a factor of the grid.
FIGURES = (
    *SHOWN,
    *(each.error for each in SHOWN.values() if each.error),
    *("replications", "n_fitted", "n_failed", "n_clipped", "published"),
)


class Extract(NamedTuple):
    rows: dict[str, pd.DataFrame]  # of each criterion
    factors: list[str]
    figure: Figure


def extract(results: Any, criteria: Any, value: str, approach: str | None) -> Extract:
    """Without an `approach`, criteria are those of joint selection and schemes those of two-step."""
    if not isinstance(results, pd.DataFrame) or not {"approach", "criterion"} <= set(results):
        raise InputError("This needs the frame that simulate_grid or reproduce_paper returns.")
    factors = [name for name in results if name not in ("approach", "criterion", *FIGURES)]
    if not factors or results.duplicated([*factors, "approach", "criterion"]).any():
        raise InputError(
            "The frame needs columns that tell its cells apart, such as n. Keep those of the grid."
        )
    figure = SHOWN[one_of("value", value, [name for name in SHOWN if name in results])]
    present = list(results["approach"].unique())
    usual = present if len(present) == 1 else ["joint", "two_step"]
    approaches = usual if approach is None else [one_of("approach", approach, present)]
    by_name = dict(iter(results[results["approach"].isin(approaches)].groupby("criterion", sort=False)))
    rows = {}
    for each in criteria if isinstance(criteria, list | tuple) else [criteria]:
        name = str(getattr(each, "name", each))
        if (name := name if name in by_name else standard_spelling(name)) not in by_name:
            raise unknown_name(f"criterion under {' or '.join(approaches)}", name, by_name)
        rows[name] = by_name[name]
    if not rows:
        raise InputError("criteria is empty. Name some, such as ['SIC', 'HQ'].")
    return Extract(rows, factors, figure)
