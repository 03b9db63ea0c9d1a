import numpy as np
import polars as pl
import pytest

from jaxbeta import InputError
from jaxbeta._input.build import build_design


@pytest.mark.parametrize(
    "term",
    [
        *("bs(x1, df=5)", "cr(x1, df=3)", "cc(x1, df=3)", "poly(x1, 3)", "scale(x1)", "center(log(x1)):g"),
        *("f*g", "C(w)", "C(f, Treatment('c'))", "C(f, contr.sum)", "I(x1 > 0.5)"),
    ],
)
@pytest.mark.parametrize("rows", [[7], [40, 2, 17]])
def test_new_rows_get_the_training_encoding_in_both_submodels(data, term, rows):
    design = build_design(f"y ~ {term} + offset(x2) | x2 + {term} + offset(log(w))", data)
    new = design.encode(data.iloc[rows, :0:-1])
    np.testing.assert_allclose(new.X, design.mean.matrix[rows], atol=1e-12)
    np.testing.assert_allclose(new.Z, design.dispersion.matrix[rows], atol=1e-12)
    np.testing.assert_array_equal(new.mean_offset, data["x2"][rows])
    np.testing.assert_array_equal(new.dispersion_offset, np.log(data["w"][rows]))
    assert new.index.tolist() == rows


@pytest.mark.parametrize("new", [{"x1": 0.25, "f": "c"}, pl.DataFrame({"f": ["c"], "x1": [0.25]})])
def test_one_row_may_be_a_dict_or_a_polars_frame(data, new):
    assert build_design("y ~ x1 + f", data).encode(new).X.tolist() == [[1, 0.25, 0, 1]]


def test_a_spline_continues_beyond_the_training_range(data):
    X = build_design("y ~ bs(x1, df=3, degree=1)", data).encode({"x1": [2.0, 3.0, 4.0]}).X
    assert X[1, -1] - X[0, -1] == pytest.approx(X[2, -1] - X[1, -1])
    assert X[1, -1] > X[0, -1] > 1


@pytest.mark.parametrize("formula", ["y ~ f", "y ~ 1 | C(f)"])
def test_an_unseen_level_is_refused(data, formula):
    with pytest.raises(InputError, match=r"unknown level 'z' in row 1.*'a', 'b', 'c'"):
        build_design(formula, data).encode({"f": ["a", "z"]})


def test_a_missing_value_blanks_only_the_submodel_that_needs_it(data):
    new = build_design("y ~ x1 | f", data).encode({"x1": [np.nan, 0.5], "f": ["b", None]})
    np.testing.assert_array_equal(new.X, [[np.nan, np.nan], [1, 0.5]])
    np.testing.assert_array_equal(new.Z, [[1, 1, 0], [np.nan] * 3])


def test_only_the_columns_of_the_chosen_terms_are_required(data):
    design = build_design("y ~ x1 + f", data, search=True)
    with pytest.raises(InputError, match="lack 'f'"):
        design.encode({"x1": 0.5})
    assert design.subset([0], []).encode({"x1": 0.5}).X.tolist() == [[1, 0.5]]


def test_words_are_refused_where_the_training_data_had_numbers(data):
    with pytest.raises(InputError, match="'x1' must hold numbers"):
        build_design("y ~ x1", data).encode({"x1": "high"})


@pytest.mark.parametrize("term", ["I(x1 - x1.mean())", "I(np.minimum(x1, x1.quantile(0.99)))"])
def test_a_term_that_depends_on_other_rows_is_refused(data, term):
    with pytest.raises(InputError, match="depends on the other rows"):
        build_design(f"y ~ {term}", data).encode(data[:3])
