"""`fit_masks`: the engine, for users who bring their own arrays."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxbeta import _limits
from jaxbeta._arguments import finite_array
from jaxbeta._engine.families.beta import Beta
from jaxbeta._engine.families.links import find_links
from jaxbeta._engine.optimize.nesting import nested_pairs
from jaxbeta._engine.optimize.plan import Effort, spread_over
from jaxbeta._engine.prior import Prior, check_prior
from jaxbeta._engine.problem import Problem
from jaxbeta._engine.status import Status
from jaxbeta._errors import InputError
from jaxbeta._run.runner import Runner

_MOST_RESPONSES_IN_A_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Batch:
    """One entry for each mask. A model that did not converge has NaN for `llf` and its coefficients."""

    params: np.ndarray  # (models, p + q): a masked coefficient is exactly 0
    llf: np.ndarray
    status: np.ndarray  # of `jaxbeta.Status` codes
    log_evidence: np.ndarray | None = None  # under a prior

    @property
    def converged(self) -> np.ndarray:
        return self.status == Status.CONVERGED


def fit_masks(
    y: Any,
    X: Any,
    Z: Any,
    masks: Any,
    link: str = "logit",
    dispersion_link: str = "logit",
    *,
    weights: Any = None,
    offset: Any = None,
    dispersion_offset: Any = None,
    prior: Prior | None = None,
    executor: Any = None,
) -> Batch:
    """Fit one model for each row of `masks` (models, p + q), which picks columns of X (n, p) and Z (n, q).

    X and Z bring their own intercept columns. `y` is (n,), or (models, n) for one response per model.
    `weights` and the offsets have one entry for each row. Under a `prior`, a constant column's is flat.
    """
    X, Z, y = finite_array("X", X, [2]), finite_array("Z", Z, [2]), finite_array("y", y, [1, 2])
    masks = _checked_masks(masks, X.shape[1], Z.shape[1])
    given = {"weights": weights, "offset": offset, "dispersion_offset": dispersion_offset}
    per_row = {name: None if each is None else finite_array(name, each, [1]) for name, each in given.items()}
    _check_rows(y, X, Z, masks, per_row)
    evidence = None if check_prior(prior) is None else np.empty(len(masks))
    batch = Batch(np.empty(masks.shape), np.empty(len(masks)), np.empty(len(masks), np.int8), evidence)
    if not len(masks):
        return batch

    intercepts = (_intercept(X, masks[:, : X.shape[1]]), _intercept(Z, masks[:, X.shape[1] :]))
    family, (weights, *offsets) = Beta(find_links(link, dispersion_link)), per_row.values()
    problem = Problem(family, np.atleast_2d(y)[0], (X, Z), weights, offsets, intercepts, prior=prior)
    effort = Effort.plan(problem, len(masks), lambda count: masks[spread_over(len(masks), count)])
    if y.ndim == 1:
        order, size = _gray_code_order(masks), effort.chunk_size(problem, len(masks))
    else:
        order, size = np.arange(len(masks)), max(2, min(_MOST_RESPONSES_IN_A_CHUNK, 2**22 // len(X)))
    parts = [order[first : first + size] for first in range(0, len(order), size)]
    with Runner(executor) as runner:
        tasks = ((masks[part], y[part] if y.ndim == 2 else None) for part in parts)
        for part, done in zip(parts, runner.map(_fit_chunk, (problem, effort), tasks), strict=True):
            batch.params[part], batch.llf[part], batch.status[part] = done.params, done.llf, done.status
            if evidence is not None:
                evidence[part] = done.log_evidence
    return batch


def _fit_chunk(shared: tuple[Problem, Effort], task: tuple[np.ndarray, np.ndarray | None]) -> Batch:
    (problem, effort), (masks, y) = shared, task
    if y is None:
        fits = effort.fit(problem, masks, nested_pairs(masks))
    else:
        # Models of different responses have no neighbours to start from or to compare with.
        alone = Effort(paths=False, spacing=1, multimodal=effort.multimodal)
        fits = alone.fit(problem.with_response(y), masks, np.empty((2, 0), int))
    params = problem.to_user_scale(fits.maxima)
    llf = np.where(fits.converged, fits.llf, np.nan)
    return Batch(np.where(masks, params, 0.0), llf, fits.status, fits.log_evidence)


def _gray_code_order(masks: np.ndarray) -> np.ndarray:
    """In it, the last columns change most often."""
    ranks = np.packbits(np.logical_xor.accumulate(masks, axis=1), axis=1)
    return np.lexsort(ranks.T[::-1])


def _intercept(matrix: np.ndarray, masks: np.ndarray) -> int | None:
    found = np.flatnonzero((matrix == matrix[0]).all(0) & (matrix[0] != 0) & masks.all(0))
    return int(found[0]) if len(found) else None


def _checked_masks(masks: Any, p: int, q: int) -> np.ndarray:
    try:
        masks = np.asarray(masks)
    except ValueError as error:
        raise InputError(f"masks must be a boolean array of shape (models, {p + q}) ({error}).") from error
    if masks.ndim != 2 or masks.shape[1] != p + q:
        raise InputError(
            f"masks has shape {masks.shape}, but needs a row for each model and {p + q} columns: X's {p}, "
            f"then Z's {q}."
        )
    if masks.dtype != bool and not np.isin(masks, (0, 1)).all():
        raise InputError("masks must hold True and False, or 1 and 0, and not the numbers of columns.")
    return masks.astype(bool, copy=False)


def _check_rows(y: np.ndarray, X: np.ndarray, Z: np.ndarray, masks: np.ndarray, per_row: dict) -> None:
    n, width = len(X), masks.shape[1]
    lengths = {"y": y.shape[-1], "Z": len(Z)} | {k: len(v) for k, v in per_row.items() if v is not None}
    for name, length in lengths.items():
        if length != n:
            raise InputError(f"X has {n} rows, but {name} has {length}. Give each one entry for every row.")
    if y.ndim == 2 and len(y) != len(masks):
        raise InputError(
            f"y has {len(y)} responses for {len(masks)} masks. Give one for each mask, or just one."
        )
    if outside := np.count_nonzero((y <= 0) | (y >= 1)):
        raise InputError(
            f"y must lie strictly between 0 and 1, but {outside} of its values do not: it runs from "
            f"{y.min():g} to {y.max():g}. Rescale it, or move 0 and 1 inside with (y(n − 1) + ½)/n."
        )
    if per_row["weights"] is not None and (per_row["weights"].min() < 0 or not per_row["weights"].any()):
        raise InputError(
            "weights must not be negative, nor all zero. Give how many observations a row stands for."
        )
    if n > _limits.MAX_ROWS or width > _limits.MAX_COLUMNS or n * width > _limits.MAX_CELLS:
        raise InputError(
            f"{n:,} rows × {width:,} columns is past the limits of {_limits.MAX_ROWS:,} rows, "
            f"{_limits.MAX_COLUMNS} columns and {_limits.MAX_CELLS:,} cells. Use fewer columns or rows."
        )
