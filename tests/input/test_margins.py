"""Every model of a search spans what a fit of its terms spans, in whatever order they were written."""

import itertools

import numpy as np
import pandas as pd
import pytest

from jaxbeta._input.build import build_design
from jaxbeta._input.record import design_from_record, design_to_record

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(list(itertools.product("ab", "pqr", "uv")) * 6, columns=["f", "g", "h"]).assign(
    x=RNG.normal(size=72), z=RNG.normal(size=72), y=RNG.uniform(size=72)
)
PRODUCTS = [":".join(names) for size in (1, 2, 3) for names in itertools.combinations("xzfgh", size)]


def by_hand(terms):
    """The intercept, and for each term its numbers in each cell of its factors."""
    columns = [np.ones((72, 1))]
    for names in (term.split(":") for term in terms):
        cells = pd.get_dummies(DATA[[name for name in names if name in "fgh"]].assign(all="").sum(axis=1))
        columns.append(cells.mul(DATA[[name for name in names if name in "xz"]].prod(axis=1), axis=0))
    return np.hstack(columns)


def assert_is_a_basis(matrix, terms):
    expected = by_hand(terms)
    ranks = [np.linalg.matrix_rank(each) for each in (matrix, expected, np.hstack([matrix, expected]))]
    assert ranks == [matrix.shape[1]] * 3, terms


def models(submodel, parents):
    for size in range(len(submodel.terms) + 1):
        for chosen in itertools.combinations(range(len(submodel.terms)), size):
            if all(set(parents[term]) <= set(chosen) for term in chosen):
                yield submodel.subset(chosen)


def named(submodel):
    return frozenset(frozenset(term.split(":")) for term in submodel.terms)


@pytest.mark.parametrize("seed", range(12))
def test_each_hierarchical_model_is_what_its_name_says_in_any_order(seed):
    rng = np.random.default_rng(seed)
    written = list(rng.choice(PRODUCTS, 4, replace=False))
    assert_is_a_basis(build_design(f"y ~ {' + '.join(written)}", DATA).mean.matrix, written)
    spaces = []
    for terms in (written, written[::-1]):
        mean = build_design(f"y ~ {' + '.join(terms)} | 1", DATA, search=True).mean
        assert_is_a_basis(mean.matrix, written)
        assert all(set(mean.parents[parent]) < set(own) for own in mean.parents for parent in own)
        found = list(models(mean, mean.parents))
        for model in found:
            assert_is_a_basis(model.matrix, model.terms)
        spaces.append(set(map(named, found)))
    assert spaces[0] == spaces[1]


@pytest.mark.parametrize("terms", ["f/x + g/x", "g/x + f/x", "f:g + g:h + h:f", "x*f", "f*g + x:f:g"])
def test_without_hierarchy_a_model_is_what_its_name_says_or_has_a_note(terms):
    design = build_design(f"y ~ {terms} | 1", DATA, search=True)
    for model in models(design.mean, design.mean.implied_parents):
        notes = design.subset(list(map(design.mean.term_index, model.terms)), []).notes
        is_smaller = model.matrix.shape[1] < np.linalg.matrix_rank(by_hand(model.terms))
        assert any("keeps the columns" in note for note in notes) == is_smaller
        assert is_smaller <= ("*" in terms)


def test_a_shared_margin_is_announced_saved_and_needed_only_by_the_terms_that_span_it():
    design = build_design("y ~ f/x + g/x + x:z", DATA, search=True)
    assert "added x to the candidates" in design.notes[0]
    mean = design_from_record(*design_to_record(design)).mean
    assert mean.terms == ("f", "g", "x", "f:x", "g:x", "x:z")
    assert mean.parents[3:] == ((0, 2), (1, 2), ())
    assert mean.implied_parents[3:] == ((2,), (2,), ())


def test_a_fit_has_only_the_terms_that_were_written():
    assert build_design("y ~ f/x + g/x", DATA).mean.terms == ("f", "g", "f:x", "g:x")
