"""Separation: terms that rule a class out for some rows, so that ℓ has a supremum and no maximum.

At the end of the fit those rows have no chance left of that class. The estimates are separated if some
direction of the coefficients changes nothing else (Albert and Anderson, 1984).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbeta._engine.families.base import Predictors
from jaxbeta._input.design import Design
from jaxbeta._input.table import listed
from jaxbeta._model.basis import Basis

_NO_INFORMATION = 1e-13  # in an orthonormal basis, where all the rows together have about 1
_NO_PART = 1e-6


class Separation(NamedTuple):
    directions: np.ndarray  # (k, any), in the bases: those that get no standard error
    note: str = ""

    def affects(self, gradients: np.ndarray) -> np.ndarray:
        """For quantities with these `gradients` (any, k) in the bases."""
        along = np.linalg.norm(gradients @ self.directions, axis=1)
        return along > _NO_PART * np.linalg.norm(gradients, axis=1)


def find_separation(design: Design, bases: Sequence[Basis], predictors: Predictors) -> Separation:
    classes, k = design.classes, design.parts[-1].places.stop
    if classes is None or design.prior is not None:  # which holds every slope
        return Separation(np.zeros((k, 0)))
    logs, reads, weights = classes.by_class(predictors), classes.reads(), design.weights
    own, least = classes.of_own_class(design.y, logs.score), np.clip(1e-3 / len(weights), 1e-8, 1e-6)
    gram = 0.0
    for log_probability, score in zip(logs.value, logs.score, strict=True):
        root = np.sqrt(weights) * (np.exp(log_probability) * weights / weights.mean() > least)
        sides = zip(reads, score - own, strict=True)
        odds = np.hstack([bases[place].values * (root * by)[:, None] for place, by in sides])
        gram = gram + odds.T @ odds
    assert isinstance(gram, np.ndarray)
    if design.family == "ordered":  # the beta density pins η in the interior rows
        X = bases[0].values
        gram[: X.shape[1], : X.shape[1]] += (X.T * weights * design.interior) @ X
    sizes, vectors = np.linalg.eigh(gram)
    places = np.concatenate([np.arange(k)[design.parts[place].places] for place in reads])
    free = np.eye(k)[:, places] @ vectors[:, sizes < _NO_INFORMATION]
    if not free.size:
        return Separation(free)
    terms: list[str] = []
    for part, basis in zip(design.parts, bases, strict=True):
        side = part.submodel
        moved = np.abs(basis.to_user @ free[part.places]).max(1) * basis.spread(side.matrix) > _NO_PART
        terms += side.terms_with(moved)
    finding = (
        f"The fit is separated: through {listed(dict.fromkeys(terms))}, some rows have no chance of 0, of 1 "
        "or of a value between, so coefficients run to infinity. The log-likelihood is its supremum, and "
    )
    cure = "Merge levels, or leave such a term out of the"
    if design.family == "ordered":
        note = f"those coefficients are where the fit stopped, with no standard errors. {cure} mean."
        return Separation(free, finding + note)
    note = (
        "the boundary's coefficients are where the fit stopped, with no standard errors. The mean and the "
        f"dispersion are not affected. {cure} boundary submodel."
    )
    return Separation(np.eye(k)[:, places], finding + note)
