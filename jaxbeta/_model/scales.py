"""What a model says of a row, as a function of its linear predictors, with two derivatives."""

from typing import NamedTuple

import numpy as np

from jaxbeta._arguments import one_of
from jaxbeta._engine.families.base import Predictors, predictor_pairs
from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.families.boundary import Classes
from jaxbeta._engine.families.links import Links, find_links
from jaxbeta._engine.families.rowwise import rowwise
from jaxbeta._input.design import Design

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
    rows = rowwise(Beta(links), (predictor, 0.0))
    return Curve(np.exp(rows.log_mu), rows.mu_slope, rows.mu_curvature)


class Surface(NamedTuple):
    value: np.ndarray  # (n,)
    gradient: np.ndarray  # (predictors, n)
    hessian: np.ndarray  # (predictors, predictors, n)


def quantities_of_ends(design: Design) -> tuple[str, ...]:
    return (*design.classes.ends, "interior_mean") if design.classes else ()


def roles_behind(design: Design, quantity: str) -> tuple[str, ...]:
    """The submodels whose terms move a quantity. One that the model lacks is refused."""
    one_of("submodel", quantity, (*SUBMODELS, *quantities_of_ends(design)))
    if quantity == "dispersion":
        return ("dispersion",)
    if design.boundary is None or quantity == "interior_mean":
        return ("mean",)
    return ("mean", "boundary") if quantity == "mean" else ("boundary",)


def only_predictor(classes: Classes | None, quantity: str) -> int | None:
    """0 if the quantity is μ(η), 1 if it is σ(ν), and None if it takes a probability of an end."""
    if quantity == "dispersion":
        return 1
    return 0 if classes is None or quantity == "interior_mean" else None


def surface(links: Links, classes: Classes | None, quantity: str, predictors: Predictors) -> Surface:
    """E[y] for the "mean", μ for the "interior_mean", σ, or the probability of "zero" or "one"."""
    count, n = len(predictors), len(predictors[0])
    if (place := only_predictor(classes, quantity)) is not None:
        curve = inverse_link(links, SUBMODELS[place], predictors[place])
        found = Surface(curve.value, np.zeros((count, n)), np.zeros((count, count, n)))
        found.gradient[place], found.hessian[place, place] = curve.slope, curve.curvature
        return found
    assert classes is not None
    logs, reads = classes.by_class(predictors), classes.reads()

    def probability(number: int) -> Surface:
        value, slopes, bends = np.exp(logs.value[number]), np.zeros((count, n)), np.zeros((count, count, n))
        slopes[list(reads)] = logs.score[number]
        for (a, b), observed in zip(predictor_pairs(len(reads)), logs.observed[number], strict=True):
            bends[reads[a], reads[b]] = bends[reads[b], reads[a]] = -observed
        return Surface(value, value * slopes, value * (bends + slopes[:, None] * slopes))

    if quantity != "mean":
        return probability(classes.ends.index(quantity))
    q, mu = probability(-1), surface(links, classes, "interior_mean", predictors)
    cross = q.gradient[:, None] * mu.gradient
    inside = Surface(
        q.value * mu.value,
        q.value * mu.gradient + mu.value * q.gradient,
        q.value * mu.hessian + mu.value * q.hessian + cross + cross.swapaxes(0, 1),
    )
    return Surface(*map(np.add, inside, probability(-2))) if "one" in classes.ends else inside
