import itertools
import math

import numpy as np
import pytest

from jaxbeta._input.build import build_design
from jaxbeta._search.exhaustive import Grid
from jaxbeta._selection.candidates import build_space
from tests import datasets


def space_of(formula, m=4, **restrictions):
    return build_space(build_design(formula, datasets.simulated(m=m), search=True), **restrictions)


@pytest.mark.parametrize("tile_size", [1, 16, 4096])
@pytest.mark.parametrize(
    "restrictions",
    [
        {},
        {"hierarchy": False},
        {"max_terms": (3, 1)},
        {"keep": ["x1:x2"], "keep_dispersion": "x4", "max_terms": 4},
    ],
)
def test_the_tiles_hold_each_allowed_model_once(restrictions, tile_size):
    space = space_of("y ~ x1 * x2 * x3 | x1 * x4", **restrictions)
    every = np.array(list(itertools.product([False, True], repeat=10)))
    closed = ((every @ space.needs) == every).all(1) & (every >= space.kept).all(1)
    expected = space.masks(every[closed & space.within_limits(every)])
    rng = np.random.default_rng(0)
    grid = Grid(space, rng.random(10), rng.random(10) < 0.5, tile_size)
    tiles = [(tile.masks(), tile.pairs()) for tile in map(grid.tile, range(grid.tiles))]
    assert sorted(np.concatenate([masks for masks, _ in tiles]).tolist()) == sorted(expected.tolist())
    assert space.size == len(expected)
    for masks, (smaller, larger) in tiles:
        assert (masks[smaller] <= masks[larger]).all()


def test_hierarchical_models_of_three_factors_number_19():
    assert space_of("y ~ x1 * x2 * x3 | 1").size == 19


def test_a_path_changes_one_term_at_a_time():
    space = space_of("y ~ .", m=8)
    masks = Grid(space, np.arange(16.0), space.kept, 128 * 128).tile(3).masks()
    assert (np.diff(masks.reshape(256, 64, -1), axis=1).sum(2) == 1).all()


def test_counts_and_numbering_stay_right_past_64_bits():
    space = space_of("y ~ .", m=70)
    assert space.size == 4**70
    assert space_of("y ~ .", m=70, max_terms=30).size == sum(math.comb(70, j) for j in range(31)) ** 2
    numbers = [2**69 + 12345, 2**69 + 12346]
    subsets = space.subsets(0, np.zeros(140), space.kept).at(numbers)[:, :70]
    assert [int("".join(map(str, row * 1)), 2) for row in subsets] == [j ^ j >> 1 for j in numbers]
