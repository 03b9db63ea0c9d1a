"""A column keeps its meaning, whatever its type."""

import datetime as dt
import re
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from jaxbeta import InputError, JaxbetaWarning
from jaxbeta._input.build import build_design
from jaxbeta._input.readers.cells import read_columns
from jaxbeta._input.record import design_from_record, design_to_record

pytestmark = pytest.mark.filterwarnings("error")

Y = np.linspace(0.1, 0.9, 12)
CODE = 310_000_000_000_000_000


def columns_of(term, values):
    """The term's columns on the first rows, where `v` repeats `values`; checked against saved predictions."""
    v = values if len(values) == 12 else values * (12 // len(values))
    design = build_design(f"y ~ {term}", {"y": Y, "v": v})
    again = design_from_record(*design_to_record(design)).encode({"v": v}).X
    np.testing.assert_array_equal(again[design.index], design.mean.matrix)
    return design.mean.matrix[:3, 1:].T.tolist()


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
@pytest.mark.parametrize(
    "term",
    [
        *("I(v > 0.2)", "I(10 * v > 2)", "I(v > 0.20000000298023224)", "I(v == 0.7)", "I(v %in% c(0.7))"),
        *("cut(v, c(0, 0.2, 1))", "ifelse(v <= 0.2, 0, 1)", "I(floor(10 * v) == 7)"),
    ],
)
def test_a_float32_stays_on_its_side_of_a_threshold(term, dtype):
    assert columns_of(term, pd.Series([0.1, 0.2, 0.7] * 4, dtype=dtype)) == [[0, 0, 1]]


@pytest.mark.parametrize(
    "make",
    [
        lambda codes: pd.Series(codes, dtype="Int64"),
        lambda codes: pd.Series(codes, dtype="uint64[pyarrow]"),
        lambda codes: pd.Series(codes, dtype=object),
        lambda codes: pd.Series([code and Decimal(code) for code in codes]),
        lambda codes: pl.Series(codes),
        lambda codes: pl.Series(codes, dtype=pl.Int128),
        lambda codes: read_columns(
            {"v": pa.chunked_array([[str(code or -9) for code in codes]])}, None, ["-9"], ","
        )["v"],
    ],
)
def test_long_codes_keep_every_digit_beside_a_gap(make):
    codes = make([CODE + 1, CODE + 2, CODE + 3, None] * 3)
    assert columns_of("C(v)", codes) == [[0, 1, 0], [0, 0, 1]]
    assert columns_of(f"I(v == {CODE + 2})", codes) == [[0, 1, 0]]
    assert columns_of(f"I(v - {CODE})", codes) == columns_of("I(v %% 10)", codes) == [[1, 2, 3]]
    with pytest.raises(InputError, match=rf"C\(v\).*I\(v - {CODE + 1}\)"):
        columns_of("v", codes)


def test_long_integers_do_not_overflow():
    assert columns_of("I(v + v)", [2**62, 2**61, 0]) == [[2.0**63, 2.0**62, 0]]
    assert columns_of("I(v * v)", [2**62, 2**61, 0]) == [[2.0**124, 2.0**122, 0]]


def test_codes_too_long_for_any_integer_type_are_refused():
    with pytest.raises(InputError, match="too many digits"):
        columns_of("C(v)", [10**25, 10**25 + 1])


def test_codes_that_came_as_floats_are_questioned():
    with pytest.warns(JaxbetaWarning, match="may have merged"):
        columns_of("C(v)", [float(CODE), float(CODE + 512)])


@pytest.mark.parametrize("dtype", [object, "boolean", "bool[pyarrow]"])
def test_a_boolean_with_gaps_is_a_boolean(dtype):
    flags = pd.Series([True, False, True, None] * 3, dtype=dtype)
    assert columns_of("I(v + v)", flags) == [[2, 0, 2]]
    assert columns_of("I(!v)", flags) == [[0, 1, 0]]
    assert build_design("y ~ v", {"y": Y, "v": flags}).mean.columns[1] == "v[T.True]"


@pytest.mark.parametrize(
    "days",
    [
        [dt.date(1970, 1, day) for day in (2, 3, 9)],
        pd.to_datetime([1, 2, 8] * 4, unit="D").tz_localize("Asia/Tokyo"),
        [dt.datetime(1970, 1, day, tzinfo=dt.timezone(dt.timedelta(hours=day))) for day in (2, 3, 9)],
        pl.Series([1, 2, 8] * 4).cast(pl.Date),
        pl.Series([dt.timedelta(day) for day in (1, 2, 8)] * 4),
    ],
)
def test_the_advice_for_dates_works(days):
    with pytest.raises(InputError, match="dates or times") as refusal:
        columns_of("v", days)
    for term in re.findall(r"(?:julian|I)\(v[\w.]*\)", str(refusal.value)):
        assert columns_of(term, days) == [[1, 2, 8] if "julian" in term else [2, 3, 9]]


def test_dates_can_be_compared_and_subtracted():
    days = [dt.date(2020, 3, day) for day in (1, 2, 9)]
    assert columns_of("I(v >= as.Date('2020-03-02'))", days) == [[0, 1, 1]]
    assert columns_of("I(v > '2020-03-02')", days) == [[0, 0, 1]]
    assert columns_of("julian(v - min(v))", days) == [[0, 1, 8]]
    assert columns_of("I(v.dt.dayofyear)", days) == [[61, 62, 69]]


NUMBERS = [pl.Int8, pl.UInt8, pl.Int64, pl.UInt64, pl.Int128, pl.Float32, pl.Float64, pl.Decimal(9, 2)]
NUMBERS += [getattr(pl, name) for name in ("UInt128", "Float16") if hasattr(pl, name)]


@pytest.mark.parametrize("dtype", NUMBERS, ids=str)
def test_every_polars_number_is_a_number(dtype):
    assert columns_of("v + I(v^2)", pl.Series([1, 2, 100, None] * 3).cast(dtype)) == [
        [1, 2, 100],
        [1, 4, 1e4],
    ]


FORMS = {
    "frame": lambda table: table,
    "dict": lambda table: table.to_dict(),
    "arrow": lambda table: table.to_arrow(compat_level=pl.CompatLevel.newest()),
    "views": lambda table: FORMS["arrow"](table).to_pandas(types_mapper=pd.ArrowDtype),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("dtype", "levels", "others"),
    [
        (pl.String, ["mid", "low", "high"], ["low", "mid"]),
        (pl.Categorical, ["9%", "5%", "7%"], ["7%", "9%"]),
        (pl.Enum(["unused", "low", "mid", "high"]), ["high", "low", "mid"], ["mid", "high"]),
    ],
)
def test_polars_and_arrow_factors_have_their_levels_in_every_form(form, dtype, levels, others):
    table = pl.DataFrame({"y": Y, "v": pl.Series([*levels, None] * 3).cast(dtype)})
    if dtype == pl.Enum and form in ("arrow", "views") and not table.to_arrow()["v"].type.ordered:
        others = ["low", "mid"]  # older polars gives Arrow no order, so the levels are sorted
    mean = build_design("y ~ v", FORMS[form](table)).mean
    assert mean.columns[1:] == tuple(f"v[T.{level}]" for level in others)
    assert mean.matrix[:3, 1].tolist() == [level == others[0] for level in levels]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (pl.Series([[1, 2]] * 12), "one value in each cell"),
        (pl.Series([[1, 2]] * 12, dtype=pl.Array(pl.Int8, 2)), "one value in each cell"),
        (pl.Series([[1]] * 12, dtype=pl.List(pl.Int128)), "one value in each cell"),
        (pl.Series([{"a": 1}] * 12), "one value in each cell"),
        (pl.Series([{1}] * 12, dtype=pl.Object), "one value in each cell"),
        (pl.Series([dt.time(hour) for hour in range(12)]), "dates or times"),
        (pl.Series([None] * 12), "12 with missing v"),
    ],
)
def test_another_polars_type_matters_only_when_it_is_used(values, cause):
    table = pl.DataFrame({"y": Y, "x": Y**2, "v": values})
    assert build_design("y ~ x", table).nobs == 12
    with pytest.raises(InputError, match=cause):
        build_design("y ~ v", table)


def test_a_level_of_the_index_can_be_named_but_is_not_in_the_dot(data):
    indexed = data.set_index(["f", "w"])
    design = build_design("y ~ . + f", indexed, weights="w")
    expected = build_design("y ~ x1 + x2 + g + f", data, weights="w")
    np.testing.assert_array_equal(design.encode(indexed).X, expected.mean.matrix)
    assert design.nobs == 120


def test_two_levels_of_column_names_are_refused_with_a_cure_that_works(data):
    means = data.groupby(data.index // 2).agg({"y": ["mean"], "x1": ["mean", "max"]})
    with pytest.raises(InputError, match="MultiIndex") as refusal:
        build_design("y ~ x1", means)
    exec(str(refusal.value).partition("them: ")[2].rstrip("."), {"data": means})
    assert build_design("y_mean ~ .", means).mean.terms == ("x1_mean", "x1_max")


@pytest.mark.parametrize("formula", ["y ~ 2019", "y ~ log(2019)", "y ~ f*2019", "2019 ~ f", "y ~ I(2019/2)"])
def test_a_number_that_names_a_column_is_pointed_to_backticks(data, formula):
    with pytest.raises(InputError, match="`2019`"):
        build_design(formula, data.rename(columns={"x1": 2019}))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_text_in_two_unicode_forms_is_one_level(dtype):
    whole, split = (unicodedata.normalize(form, "Nîmes") for form in ("NFC", "NFD"))
    towns = pd.Series([whole, split, "Agen"] * 4, dtype=dtype)
    assert columns_of("v", towns) == columns_of(f"I(v == '{split}')", towns) == [[1, 1, 0]]


@pytest.mark.parametrize(
    "counts",
    [
        *({"no": 20, "yes": 20, stray: 1} for stray in ("NO", "No", "no.", " no")),
        {"no": 9, "No": 9, "yes": 9},
        {"M": 20, "F": 20, "m": 2},
        {"AA": 20, "AG": 20, "aa": 1},
    ],
)
def test_a_stray_spelling_of_a_short_level_is_pointed_out(counts):
    v = np.repeat(list(counts), list(counts.values()))
    with pytest.warns(JaxbetaWarning, match="look alike"):
        build_design("y ~ v", {"y": np.linspace(0.1, 0.9, len(v)), "v": v})


@pytest.mark.parametrize(
    "counts",
    [
        {"AA": 40, "Aa": 9, "aa": 1},
        {"AABB": 20, "AaBb": 9, "aabb": 1},
        {"AB": 30, "Ab": 9, "aB": 9, "ab": 1},
        {"A": 30, "a": 2},
        {"Co": 9, "CO": 9, "Ni": 9},
    ],
)
def test_codes_that_differ_by_case_pass_even_when_one_is_rare(counts):
    v = np.repeat(list(counts), list(counts.values()))
    assert len(build_design("y ~ v", {"y": np.linspace(0.1, 0.9, len(v)), "v": v}).levels["v"]) == len(counts)


@pytest.mark.parametrize("tie", [0, 2])
def test_knots_on_tied_values_are_named_with_knots_that_work(data, tie):
    data["rain"] = data["x1"].mask(data.index % 5 < 3, tie)
    with pytest.raises(InputError, match=f"tied values: 30 of 48 rows are at {tie}") as refusal:
        build_design("y ~ bs(rain, df=5)", data, search=True)
    knots = re.search(r"knots=\[.*?\]", str(refusal.value))[0]
    assert np.linalg.matrix_rank(build_design(f"y ~ bs(rain, {knots})", data).mean.matrix) == 6


def test_numbers_in_the_other_byte_order_are_numbers():
    swapped = np.array([1.0, 2, 3] * 4).astype(np.dtype(float).newbyteorder())
    assert columns_of("C(v)", swapped) == [[0, 1, 0], [0, 0, 1]]


@pytest.mark.parametrize("pattern", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%y"])
def test_a_date_for_each_row_written_as_text_is_called_a_date(pattern):
    with pytest.raises(InputError, match="dates as text"):
        columns_of("v", pd.date_range("2020", periods=12).strftime(pattern).tolist())
