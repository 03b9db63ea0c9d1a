"""μ and σ as functions of their linear predictors, with two derivatives."""

from typing import NamedTuple

import numpy as np

from jaxbeta._engine.links import Links, find_links
from jaxbeta._engine.rowwise import rowwise

SUBMODELS = ("mean", "dispersion")


class Curve(NamedTuple):
    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


def inverse_link(links: Links, submodel: str, predictor: np.ndarray) -> Curve:
    """μ(η) for the "mean". For the "dispersion" σ(ν), also where the link is on the precision."""
    if submodel == "dispersion":
        if links.dispersion.name == "log_precision":
            sigma, rest = np.exp(-0.5 * np.logaddexp(0, predictor)), np.exp(-np.logaddexp(0, -predictor))
            return Curve(sigma, -sigma * rest / 2, sigma * rest * (3 * rest - 2) / 4)
        # Every link of σ is a link of μ too.
        links = find_links(links.dispersion.name, links.dispersion.name)
    rows = rowwise(links, predictor, np.zeros(()))
    return Curve(np.exp(rows.log_mu), rows.mu_slope, rows.mu_curvature)
