"""Plots of fits and selections. Each draws on `ax`, or on a new figure, and returns its axes."""

from jaxbeta._plots.fit import diagnostics, half_normal, residuals
from jaxbeta._plots.selection import criterion_by_size, importance, term_map

__all__ = ["criterion_by_size", "diagnostics", "half_normal", "importance", "residuals", "term_map"]
