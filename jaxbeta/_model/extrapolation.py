"""The guard on new rows: it has seen the fitted rows only, so it vouches for no precision above theirs."""

import warnings

import numpy as np
import pandas as pd

from jaxbeta._engine.links import Links
from jaxbeta._errors import JaxbetaWarning
from jaxbeta._input.design import Design, Encoded
from jaxbeta._input.table import name_rows

KINDS_OF_PRECISION = ("dispersion", "precision", "variance", "quantile")
_ROUNDING = 1e-9


def cap_precision(
    design: Design, links: Links, rows: Encoded, coefficients: np.ndarray
) -> tuple[Encoded, np.ndarray]:
    """`rows`, with the terms of the dispersion held at their most precise fitted value, and which were held.

    `coefficients` are (..., k). An offset is the user's own knowledge, so it stays free.
    """
    gamma = coefficients[..., design.parts[1].places]
    sign = np.sign(np.diff(links.dispersion.apply(np.array([1.0, 2.0]))))
    highest = (sign * gamma @ design.dispersion.matrix.T).max(-1, keepdims=True)
    excess = sign * gamma @ rows.Z.T - highest
    held = excess > _ROUNDING
    offset = rows.dispersion_offset - sign * np.where(held, excess, 0)
    return rows._replace(dispersion_offset=offset), held.any(tuple(range(held.ndim - 1)))


def warn_of_cap(index: pd.Index, held: np.ndarray, stacklevel: int) -> None:
    if held.any():
        warnings.warn(
            f"The dispersion terms give {name_rows(index, held)} a higher precision than any fitted row, so "
            "the guard holds it at the highest fitted one. To extrapolate, use jaxbeta.fit of this formula.",
            JaxbetaWarning,
            stacklevel=stacklevel + 1,
        )
