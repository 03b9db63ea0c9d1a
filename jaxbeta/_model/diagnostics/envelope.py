"""The simulated envelope of a half-normal plot (Atkinson, 1985)."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxbeta._arguments import check_alpha, generator_from, whole_number
from jaxbeta._engine.optimize.solve import fit_models
from jaxbeta._errors import InputError
from jaxbeta._model.diagnostics.residuals import unit_residuals
from jaxbeta._model.point import Point, problem_of, training_rows
from jaxbeta._model.prediction import draw_responses


class Envelope(NamedTuple):
    """Arrays in the order of the absolute residuals, smallest first, without rows that have none."""

    theoretical: np.ndarray  # half-normal quantiles
    observed: np.ndarray
    lower: np.ndarray
    median: np.ndarray
    upper: np.ndarray
    rows: np.ndarray  # the position in the design of each observed residual
    n_failed: int  # refits that did not converge, and are left out of the band
    usual_outside: int  # a share 1 − alpha of the draws have at most this many rows outside the band


def half_normal_envelope(
    point: Point, *, kind: str = "quantile", draws: int = 100, alpha: float = 0.05, seed: Any = 0
) -> Envelope:
    """Draw responses from the model, refit them, and rank their absolute residuals."""
    from scipy.special import ndtri

    whole_number("draws", draws)
    check_alpha(alpha)
    design, sizes, generator = point.design, np.abs(unit_residuals(point, kind)), generator_from(seed)
    rows = np.argsort(sizes)[: np.count_nonzero(~np.isnan(sizes))]

    responses = draw_responses(point, training_rows(design), draws, generator)
    simulated = [unit_residuals(refit, kind, generator) for refit in _refits(point, responses)]
    if not simulated:
        raise InputError(f"None of the {draws} simulated responses could be refitted. Use a smaller model.")

    ranked = np.sort(np.abs(simulated)[:, rows])
    lower, median, upper = np.quantile(ranked, [alpha / 2, 0.5, 1 - alpha / 2], 0)
    # Neighbouring ranks leave the band together, so far more than a share alpha of the rows may be outside.
    usual = int(np.quantile(((ranked < lower) | (ranked > upper)).sum(1), 1 - alpha, method="higher"))
    n = len(rows)
    theoretical = ndtri((np.arange(1, n + 1) + n - 1 / 8) / (2 * n + 1 / 2))
    return Envelope(theoretical, sizes[rows], lower, median, upper, rows, draws - len(simulated), usual)


def _refits(point: Point, responses: np.ndarray) -> Iterator[Point]:
    """Those that converge. They are one batch, unless each response has interior rows of its own."""
    design, links = point.design, point.links
    if design.classes is None:
        batches = [(problem_of(design, links).with_response(responses), responses)]
    else:
        usable = (y for y in responses if ((y > 0) & (y < 1)).any())
        batches = ((problem_of(replace(design, y=y), links), y[None]) for y in usable)  # type: ignore[assignment]
    for problem, ys in batches:
        fits = fit_models(problem, np.ones((len(ys), problem.width), bool), np.arange(len(ys)))
        maxima = problem.to_user_scale(fits.params[fits.converged])
        for y, params in zip(ys[fits.converged], maxima, strict=True):
            yield Point(replace(design, y=y), links, params)
