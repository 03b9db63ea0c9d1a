import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest

from jaxbeta import InputError, JaxbetaWarning, _limits
from jaxbeta._input.build import build_design
from tests.datasets import simulated


def test_rows_with_missing_values_are_dropped_once_for_both_submodels(data):
    data.loc[[1, 2], "x1"] = np.nan
    data.loc[[2, 3], "f"] = [None, " "]
    data.loc[4, "y"] = np.nan
    data.loc[5, "x2"] = np.nan  # not in the formula
    design = build_design("y ~ x1 | f", data, search=True)
    assert design.index.tolist() == [0, *range(5, 48)]
    assert design.notes == ("Dropped 4 of 48 rows: 1 with missing y, 2 with missing x1, 1 with missing f.",)
    assert design.subset([], []).nobs == len(design.mean.matrix) == len(design.dispersion.matrix) == 44


def test_a_level_found_only_in_dropped_rows_gets_no_column(data):
    data.loc[data["f"] == "a", "x1"] = np.nan
    assert build_design("y ~ x1 + f", data).mean.columns == ("Intercept", "x1", "f[T.c]")


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ x1", lambda data: data[:0], "no rows"),
        ("y ~ x1", lambda data: data[:2], "needs n > 2"),
        ("y ~ x1", lambda data: data.assign(x1=np.nan), "No rows are left.*48 with missing x1"),
        (
            "y ~ x1",
            lambda data: data.assign(x1=data["x1"].mask(data.index == 4, np.inf)),
            "infinite in row 4",
        ),
        ("y ~ 1 | log(w - 1)", lambda data: data, r"log\(w - 1\) is infinite.* rows 0, 4.*w = 1"),
        ("y ~ x1:x2", lambda data: data.assign(x1=1e200, x2=1e200), "x1:x2 is too large"),
        ("y ~ C(np.where(w > 1, w, np.nan))", lambda data: data, "undefined in rows 0, 4"),
        ("y ~ x1", lambda data: data.rename(columns={"x2": "x1"}), "2 columns are named 'x1'"),
        ("y ~ x1", lambda data: data.assign(x1=pd.date_range("2020", periods=48)), "dates or times"),
        ("y ~ x1", lambda data: data.assign(x1=[[1, 2]] * 48), "one value in each cell"),
        ("y ~ x1", lambda data: data.to_numpy(), "not ndarray"),
    ],
)
@pytest.mark.parametrize("search", [False, True])
def test_unusable_data_are_refused_with_the_cause(data, formula, change, message, search):
    with pytest.raises(InputError, match=message):
        build_design(formula, change(data), search=search)


def test_too_many_parameters_stop_a_fit_but_not_a_search(data):
    with pytest.raises(InputError, match=r"k = 6 .* n = 6"):
        build_design("y ~ x1 + x2 | x1 + x2", data[:6])
    assert build_design("y ~ x1 + x2", data[:6], search=True).dispersion.terms == ("x1", "x2")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + one", "mean .*'one' is constant"),
        ("y ~ x1 + lone", r"'lone\[z\]' is constant"),
        ("y ~ 1 | x1 + copy", "dispersion .*'copy' is a linear combination of 'x1'"),
        ("y ~ x1 + x2 + total", "'total' is a linear combination of 'x1', 'x2'"),
        ("y ~ f*g", r"'f\[T.c\]:g\[T.v\]' is 0 in every row \(an empty cell\)"),
    ],
)
def test_redundant_columns_are_named_for_a_fit_and_kept_for_a_search(data, formula, message):
    data = data.assign(one=7, lone="z", copy=data["x1"] * 1e9, total=data["x1"] + data["x2"])
    data = data.query("f != 'c' or g != 'v'")
    with pytest.raises(InputError, match=message):
        build_design(formula, data)
    design = build_design(formula, data, search=True)
    matrices = design.mean.matrix, design.dispersion.matrix
    assert any(np.linalg.matrix_rank(matrix) < matrix.shape[1] for matrix in matrices)


def test_integer_powers_of_a_year_neither_overflow_nor_pass_for_redundant(data):
    year = np.arange(1975, 2023, dtype=np.int16)
    design = build_design("y ~ year + I(year^2) + I(year^3)", data.assign(year=year))
    np.testing.assert_array_equal(design.mean.matrix[:, 3], year.astype(float) ** 3)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("pupil", [f"pupil {i}" for i in range(48)]),
        ("school", [f"school {i % 30}" for i in range(48)]),
        ("subject_id", range(48)),
        ("Unnamed: 0", range(48)),
    ],
)
def test_an_identifier_caught_by_the_dot_is_refused_with_a_cure_that_works(data, name, values):
    labelled = data.assign(**{name: values})
    with pytest.raises(InputError, match=f"'{name}'.* looks like a name or an id"):
        build_design("y ~ .", labelled, search=True)
    assert build_design(f"y ~ . - `{name}`", labelled).mean.terms == ("x1", "x2", "f", "g", "w")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1", "2", "3"] * 15 + ["1", "2", "oops"], "also 'oops' in row 47"),
        (["n.d."] * 30 + [f"{i}.5" for i in range(18)], r"also 'n\.d\.'"),
        (["1,5", "2,5"] * 24, "numbers written as text, such as '1,5'"),
        ([f"${i}" for i in range(48)], "numbers written as text"),
    ],
)
def test_numbers_held_as_text_become_a_factor_only_on_request(data, values, message):
    with pytest.raises(InputError, match=message):
        build_design("y ~ x", data.assign(x=values), search=True)
    design = build_design("y ~ C(x)", data.assign(x=values), search=True)
    assert len(design.mean.columns) == len(set(values))


def test_a_stray_word_in_a_dropped_row_makes_no_factor(data):
    data = data.astype({"w": str})
    data.loc[0, ["y", "w"]] = np.nan, "kg"
    with pytest.raises(InputError, match="'w' holds numbers, but also 'kg' in row 0"):
        build_design("y ~ w", data)


@pytest.mark.parametrize("twin", ["BÂLE", "Bâle.", "Bâle "])
def test_levels_that_look_alike_are_pointed_out(data, twin):
    with pytest.warns(JaxbetaWarning, match="look alike"):
        build_design("y ~ f", data.assign(f=["Bâle", twin, "Bern"] * 16))


@pytest.mark.filterwarnings("error")
def test_short_codes_may_differ_by_case_alone(data):
    assert build_design("y ~ f", data.assign(f=["AA", "Aa", "aa"] * 16)).levels == {"f": ("aa", "Aa", "AA")}


def test_zero_and_missing_weights_drop_their_rows(data):
    weights = data["w"].astype(float)
    weights[[0, 1]] = [0, np.nan]
    design = build_design("y ~ x1", data, weights=weights)
    assert design.dropped == {"zero weight": 1, "missing weight": 1}
    assert design.nobs == 117


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1] * 47 + [-1], "negative in row 47"),
        ([np.inf] + [1] * 47, "infinite in row 0"),
        ([1, 2], "48 rows"),
        ("f", "must be numbers"),
        ("W", "Did you mean 'w'"),
    ],
)
def test_bad_weights_are_refused(data, weights, message):
    with pytest.raises(InputError, match=message):
        build_design("y ~ x1", data, weights=weights)


def test_a_series_of_weights_is_matched_by_its_index(data):
    assert build_design("y ~ x1", data, weights=data["w"][::-1]).weights.tolist() == data["w"].tolist()


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda data: pl.from_pandas(data).lazy(),
        lambda data: pl.from_pandas(data).cast({"f": pl.Categorical}),
        lambda data: data.convert_dtypes(),
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype(object),
        lambda data: data.set_axis([0] * 48),
        lambda data: data.to_dict("list"),
    ],
)
def test_every_kind_of_frame_gives_the_same_design(data, convert):
    data = data[::-1].copy()
    data.loc[3, "x1"], data.loc[4, "f"] = np.nan, None
    expected, design = (build_design("y ~ . + log(w):g", each) for each in (data, convert(data)))
    np.testing.assert_array_equal(design.mean.matrix, expected.mean.matrix)
    assert (design.mean.columns, design.notes) == (expected.mean.columns, expected.notes)


def test_a_categorical_keeps_its_own_baseline(data):
    data["f"] = pd.Categorical(data["f"], ["unused", "c", "a", "b"])
    assert build_design("y ~ f", data).mean.columns == ("Intercept", "f[T.a]", "f[T.b]")


@pytest.mark.parametrize(
    ("limit", "size", "formula"),
    [("MAX_ROWS", 48, "y ~ x1"), ("MAX_COLUMNS", 7, "y ~ f*g"), ("MAX_CELLS", 48 * 7, "y ~ f*g")],
)
def test_each_limit_is_allowed_and_one_more_is_refused(data, monkeypatch, limit, size, formula):
    monkeypatch.setattr(_limits, limit, size)
    build_design(formula, data)
    monkeypatch.setattr(_limits, limit, size - 1)
    with pytest.raises(InputError, match=f"limit (is|of) {size - 1}"):
        build_design(formula, data)


@pytest.mark.parametrize("formula", ["y ~ .^6", "y ~ .^2", "y ~ C(x1)"])
def test_a_formula_that_explodes_is_refused_before_it_is_built(formula):
    with pytest.raises(InputError, match="limit is 500"):
        build_design(formula, simulated(600, 32), search=True)


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas 2 copies a frame whenever columns are taken from it")
def test_a_search_holds_one_copy_of_the_columns():
    frame = simulated(100_000, 20)
    tracemalloc.start()
    design = build_design("y ~ .", frame, search=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * design.mean.matrix.nbytes


def test_a_plain_formula_on_a_csv_imports_nothing_heavy(data, tmp_path):
    data.to_csv(tmp_path / "data.csv", index=False)
    script = (
        "import sys; from jaxbeta._input import build, files;"
        "build.build_design('y ~ . + log(w)', files.read_table(sys.argv[1]));"
        "print([name for name in ('jax', 'scipy', 'formulaic') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "data.csv"]).strip() == b"[]"
