"""The guard on new rows: none is predicted more precisely than its mean is estimated."""

import warnings

import numpy as np

from jaxbeta._engine.families.rowwise import rowwise
from jaxbeta._errors import JaxbetaWarning
from jaxbeta._input.design import Encoded
from jaxbeta._input.table import name_rows
from jaxbeta._model.inference.covariance import EXPECTED
from jaxbeta._model.point import Point, predictors
from jaxbeta._model.prediction import predictor_errors

KINDS_OF_PRECISION = ("dispersion", "precision", "variance", "quantile")
_LOWEST_CAP = 2.0  # the precision of the uniform distribution


def cap_precision(point: Point, rows: Encoded) -> Encoded:
    """`rows`, with offsets that keep the variance of each one's beta at or above that of its estimated μ.

    By the Cramér–Rao bound, a fitted row with a weight of 1 or more has that already.
    """
    linear = predictors(rows, point.coefficients)
    nu, own = linear[1], rowwise(point.family, linear)
    with np.errstate(all="ignore"):  # a row that lacks a value is NaN, and is not capped
        variance = (own.mu_slope * predictor_errors(point, rows, 0, EXPECTED)) ** 2
        cap = np.maximum(np.exp(own.log_mu + own.log_rest) / variance - 1, _LOWEST_CAP)
        capped = own.log_phi > np.log(cap) + 1e-6
    if not capped.any():
        return rows
    warnings.warn(
        f"The model would predict {name_rows(rows.index, capped)} more precisely than it knows the mean "
        "there, so the guard has lowered the precision to match. Look for extreme covariates.",
        JaxbetaWarning,
        stacklevel=4,
    )
    shift = np.zeros(len(nu))
    shift[capped] = point.links.dispersion.apply(cap[capped]) - nu[capped]
    return rows._replace(dispersion_offset=rows.dispersion_offset + shift)
