import itertools

import numpy as np
import pytest
from scipy import linalg

from jaxbeta._engine.columns import Columns
from jaxbeta._engine.screen import Span

SUBSETS = np.array(list(itertools.product([False, True], repeat=8)))[1:]


def tangled(seed, rows):
    """Eight columns, of which one is a sum of two others, and one nearly a copy."""
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(rows, 8))
    matrix[:, 0] = matrix[:, 1] - 2 * matrix[:, 2]
    matrix[:, 3] = matrix[:, 4] + 10.0 ** -rng.integers(1, 6) * matrix[:, 3]
    return rng, matrix[:, rng.permutation(8)]


@pytest.mark.parametrize("rows", [3, 30])
@pytest.mark.seeds(4, 100)
def test_a_span_agrees_with_a_projection_on_every_subset(seed, rows):
    rng, matrix = tangled(seed, rows)
    sparse = rng.normal(size=(8, 2)) * (rng.permuted(np.eye(8, 2), axis=0) + (rng.random((8, 2)) < 0.2))
    targets = np.column_stack([matrix @ sparse, rng.normal(size=rows)])
    expected = [
        np.linalg.norm(basis @ basis.T @ targets - targets, axis=0) <= 1e-9 * np.linalg.norm(targets, axis=0)
        for basis in (linalg.orth(matrix[:, mask], 1e-10) for mask in SUBSETS)
    ]
    assert 0 < np.mean(expected) < 1
    np.testing.assert_array_equal(Span(matrix, targets).reproduces(SUBSETS), expected)


@pytest.mark.parametrize("rows", [5, 30])
@pytest.mark.seeds(4, 100)
def test_the_rank_of_every_subset_agrees_with_numpy(seed, rows):
    columns = Columns(tangled(seed, rows)[1], np.ones(rows), None)
    ranks = [np.linalg.matrix_rank(columns.values[:, mask] / rows**0.5, 1e-7) for mask in SUBSETS]
    np.testing.assert_array_equal(columns.rank_deficient(SUBSETS), ranks < SUBSETS.sum(1))
