"""Coefficients that rest on one cluster, whose variance a sandwich cannot see.

If a combination of columns is 0 outside one cluster, the fit sets that cluster's score for it to 0. The
sandwich, which is built from the clusters' scores, then takes the combination to be known exactly.
"""

import numpy as np

from jaxbeta._engine.columns import Columns
from jaxbeta._input.design import Design, Submodel
from jaxbeta._input.table import listed

_TOLERANCE = 1e-7


def doubt_of_sandwich(design: Design, clusters: np.ndarray | None) -> str:
    """What to warn of, if anything. Without `clusters`, each row is its own."""
    unit, numbers = ("row", np.arange(len(design.y))) if clusters is None else ("cluster", clusters)
    terms = []
    for role, submodel in design.submodels.items():
        terms += _terms_on_one(submodel, design.weights * design.informing(role), numbers)
    doubt = (
        f"Some coefficients of {listed(dict.fromkeys(terms))} rest on a single {unit}, whose variance a "
        "sandwich cannot estimate. Their standard errors and p-values, and those of effects and predictions "
        'that use them, are far too small. Read those from cov="expected", or merge levels.'
    )
    return doubt if terms else ""


def _terms_on_one(submodel: Submodel, weights: np.ndarray, clusters: np.ndarray) -> list[str]:
    columns = Columns(submodel.matrix, weights, 0).values * np.sqrt(weights / weights.sum())[:, None]
    basis, singular, right = np.linalg.svd(columns, full_matrices=False)
    rank = np.count_nonzero(singular > _TOLERANCE)  # the columns of a model average may be dependent
    basis, to_columns = basis[:, :rank], right[:rank].T / singular[:rank]
    involved = np.zeros(len(to_columns), bool)
    # Only a cluster whose leverages sum to 1 or more can hold all of a direction.
    for cluster in np.flatnonzero(np.bincount(clusters, (basis**2).sum(1)) > 1 - _TOLERANCE):
        _, shares, directions = np.linalg.svd(basis[clusters == cluster], full_matrices=False)
        own = to_columns @ directions[shares > 1 - _TOLERANCE].T
        involved |= (own**2 > _TOLERANCE).any(1)
    return submodel.terms_with(involved)
