"""Which columns of a submodel add nothing to the ones before them, whatever their scale."""

import numpy as np

from jaxbeta._errors import InputError
from jaxbeta._input.design import Submodel
from jaxbeta._input.table import listed

_TOLERANCE = 1e-11  # on the sine of the angle between a column and those before it
_BLOCK_ROWS = 20_000


def refuse_rank_deficient(submodel: Submodel, role: str, where: str = "") -> None:
    if _is_clearly_full_rank(submodel.matrix):
        return
    triangle = _unit_triangle(submodel.matrix)
    independent, findings = [0], []
    for j, name in enumerate(submodel.columns[1:], start=1):
        basis, factor = np.linalg.qr(triangle[:, independent])
        projection = basis.T @ triangle[:, j]
        if np.linalg.norm(triangle[:, j] - basis @ projection) > _TOLERANCE:
            independent.append(j)
            continue
        shares = np.abs(np.linalg.solve(factor, projection))
        partners = [submodel.columns[independent[i]] for i in np.flatnonzero(shares > 1e-8)]
        if not partners:
            findings.append(f"{name!r} is 0 in every row" + (" (an empty cell)" if ":" in name else ""))
        elif partners == ["Intercept"]:
            findings.append(f"{name!r} is constant")
        else:
            findings.append(f"{name!r} is a linear combination of {listed(map(repr, partners))}")
    if findings:
        raise InputError(
            f"The {role} submodel is rank-deficient{where}: {'; '.join(findings)}. Remove a term or merge "
            "levels, or use select, which leaves such models out."
        )


def _is_clearly_full_rank(matrix: np.ndarray) -> bool:
    """A quick test by the Gram matrix, which has too few digits to settle the close cases."""
    with np.errstate(all="ignore"):
        gram = matrix.T @ matrix
        norms = np.sqrt(np.diag(gram))
        cosines = gram / np.outer(norms, norms)
    return bool(np.isfinite(cosines).all() and np.linalg.eigvalsh(cosines)[0] > 1e-9)


def _unit_triangle(matrix: np.ndarray) -> np.ndarray:
    """R of the QR factorisation with unit columns, by blocks of rows so as not to copy the matrix."""
    sizes = np.maximum(matrix.max(axis=0), -matrix.min(axis=0))
    sizes[sizes == 0] = 1
    triangle = np.empty((0, matrix.shape[1]))
    for start in range(0, len(matrix), _BLOCK_ROWS):
        stacked = np.vstack([triangle, matrix[start : start + _BLOCK_ROWS] / sizes])
        triangle = np.asarray(np.linalg.qr(stacked, mode="r"))
    norms = np.linalg.norm(triangle, axis=0)
    return triangle / np.where(norms == 0, 1, norms)
