"""Plots of fits, selections and studies. Each draws on `ax`, or on a new figure, and returns its axes."""

from jaxbeta._plots.effects import effects
from jaxbeta._plots.fit import diagnostics, half_normal, observed, residuals
from jaxbeta._plots.selection import criterion_by_size, importance, term_map
from jaxbeta._plots.study import costs, grid, percent_correct

__all__ = [
    "costs",
    "criterion_by_size",
    "diagnostics",
    "effects",
    "grid",
    "half_normal",
    "importance",
    "observed",
    "percent_correct",
    "residuals",
    "term_map",
]
