"""A normal prior on the standardised slopes, as a wrapper of the objective, and Laplace's evidence under it.

With τ the prior precisions, T = diag(τ) and K the expected information, the objective is ℓ(θ) − ½ θᵀTθ. At
its maximum, the log evidence is that value plus the log of the Occam factor (MacKay, 1992),

    ½ Σ log τ − ½ log det(K + T) + ½ log 2π for each flat coefficient.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbeta._engine.columns import Columns
from jaxbeta._engine.kernels import batch_last
from jaxbeta._engine.objective import Data, Evaluation, Laplace, Model, RowSum
from jaxbeta._engine.optimize.sweep import log_determinant
from jaxbeta._errors import InputError

# A dispersion column with a row further out than this many standard deviations gets a narrower prior, since
# its slope could otherwise shrink that row's variance to nothing at little cost.
_USUAL_EXTREME = 3.0
# Outside this range a precision, or its product with a slope, is past what float32 holds.
SCALES = (1e-6, 1e6)
_HELD_AT_ZERO = 1e12  # as τ, for a column that has no spread to give its slope a unit


@dataclass(frozen=True)
class Prior:
    """Independent normal priors with mean 0 on the slopes of the standardised columns.

    Each argument is their standard deviation in one submodel, on the scale of its link. `boundary` is for an
    inflated model, and None gives it the mean's. Intercepts and cutpoints have flat priors.
    """

    mean: float = 1.0
    dispersion: float = 0.25
    boundary: float | None = None

    def __post_init__(self) -> None:
        for name in ("mean", "dispersion", *["boundary"] * (self.boundary is not None)):
            scale = getattr(self, name)
            if (
                isinstance(scale, bool)
                or not isinstance(scale, Real)
                or not SCALES[0] <= float(scale) <= SCALES[1]
            ):
                raise InputError(
                    f"The prior's {name} is a standard deviation, and must be a number from {SCALES[0]:g} "
                    f"to {SCALES[1]:g}, not {scale!r}. Try Prior(mean=1, dispersion=0.25)."
                )
            object.__setattr__(self, name, float(scale))

    def __repr__(self) -> str:
        third = "" if self.boundary is None else f", boundary={self.boundary:g}"
        return f"Prior(mean={self.mean:g}, dispersion={self.dispersion:g}{third})"

    def _scales(self, predictors: int) -> np.ndarray:
        """One for each linear predictor."""
        return np.array([self.mean, self.dispersion, *[self.boundary or self.mean] * (predictors - 2)])


def check_prior(prior: Any) -> Prior | None:
    if prior is not None and not isinstance(prior, Prior):
        raise InputError(
            f"prior must be a jaxbeta.Prior, such as Prior(mean=1, dispersion=0.25), or None, not {prior!r}."
            + ' Only jaxbeta.average takes "auto".' * (isinstance(prior, str) and prior == "auto")
        )
    return prior


def unit_precisions(columns: Columns, weights: np.ndarray, of_dispersion: bool) -> np.ndarray:
    """τ at a scale of 1, in the units of `columns`, which may have been standardised on fewer rows."""
    share = weights / weights.sum()
    centred = columns.values - share @ columns.values
    variance = np.einsum("i,ij,ij->j", share, centred, centred)
    if of_dispersion:
        variance = np.maximum(variance, (np.abs(centred).max(0) / _USUAL_EXTREME) ** 2)
    # A constant column is an intercept, unless centring has emptied it. No row then bears on its slope.
    constant = (columns.values == columns.values[0]).all(0)
    return np.where(constant, _HELD_AT_ZERO * (columns.values[0] == 0), variance)


@dataclass(frozen=True)
class Posterior:
    """The precisions are data, so that no scale needs a kernel of its own."""

    likelihood: RowSum
    monotone, cost = False, 1.0

    def evaluate(self, data: Data, model: Model, params: Array, blend: Array | None) -> Evaluation:
        return _penalised(
            self.likelihood.evaluate(data, model, params, blend), _precisions(data, model), params
        )

    def residual_sums(self, data: Data, model: Model, params: Array) -> Array:
        return self.likelihood.residual_sums(data, model, params)

    def laplace(self, data: Data, model: Model, params: Array) -> Laplace:
        precisions = _precisions(data, model)
        at = _penalised(self.likelihood.expected(data, model, params), precisions, params)
        logs = jnp.where(model.mask, jnp.log(jnp.where(precisions > 0, precisions, 2 * np.pi)), 0)
        occam = (logs.sum() - log_determinant(at.curvature, model.mask)) / 2  # type: ignore[arg-type]
        return Laplace((precisions * params**2).sum() / 2, occam)


def _precisions(data: Data, model: Model) -> Array:
    if model.tightening is None:
        return data.precisions
    widths = np.array([each.shape[1] for each in data.columns])
    return data.precisions * model.tightening[np.arange(len(widths)).repeat(widths)]


@batch_last
def _penalised(at: Evaluation, precisions: Array, params: Array) -> Evaluation:
    pull, curvature = precisions * params, at.curvature
    if curvature is not None:
        on_diagonal = np.eye(len(params), dtype=bool).reshape(len(params), -1, *[1] * (params.ndim - 1))
        curvature += jnp.where(on_diagonal, precisions[None], 0).reshape(curvature.shape)
    return at._replace(
        value=at.value - (pull * params).sum(0) / 2, gradient=at.gradient - pull, curvature=curvature
    )
