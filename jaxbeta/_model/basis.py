"""A submodel's columns made orthonormal, so that no result depends on their scale or collinearity."""

import numpy as np


class Basis:
    """Columns `values` that span `matrix`, whose first column is the intercept, with Σ weight · qqᵀ = I.

    A prior's `precisions` count as further rows in that sum, so that dependent columns have a basis too.
    """

    def __init__(self, matrix: np.ndarray, weights: np.ndarray, precisions: np.ndarray | None = None) -> None:
        self._weights = weights
        centre = weights @ matrix / weights.sum()
        centre[0] = 0
        centred = matrix - centre
        rows = centred * np.sqrt(weights)[:, None]
        if precisions is not None and precisions.any():
            rows = np.vstack([rows, np.diag(np.sqrt(precisions))])
        inverse = np.linalg.inv(np.linalg.qr(rows, mode="r"))
        self.values = centred @ inverse
        # From coefficients of `values` to those of `matrix`.
        self.to_user = inverse
        self.to_user[0] -= centre @ inverse

    def coordinates(self, columns: np.ndarray) -> np.ndarray:
        """The least-squares coefficients of `columns`, (n,) or (n, any), on the basis."""
        return (self.values.T * self._weights) @ columns

    def spread(self, columns: np.ndarray) -> np.ndarray:
        """The length of each column about its mean, on the scale on which the basis has length 1."""
        return np.sqrt(self._weights @ (columns - np.average(columns, 0, self._weights)) ** 2)

    def remainder(self, columns: np.ndarray) -> np.ndarray:
        """What the basis does not span."""
        for _ in range(2):  # the second round removes the rounding error of the first
            columns = columns - self.values @ self.coordinates(columns)
        return columns

    def spans(self, columns: np.ndarray, tolerance: float) -> bool:
        left, whole = (np.linalg.norm(part, axis=0) for part in (self.remainder(columns), columns))
        return bool((left <= tolerance * whole).all())
