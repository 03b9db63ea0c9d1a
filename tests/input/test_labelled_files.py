"""What Stata, SPSS and R files say about their variables: times, value labels and the weight."""

import datetime
import struct

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxbeta import InputError, JaxbetaWarning
from jaxbeta._input.build import build_design
from jaxbeta._input.columns import get_column
from tests.input.forms import read, saved, weighted_by
from tests.input.test_other_formats import RVector, classed, r_frame, spss, stata

pytestmark = pytest.mark.usefixtures("in_process")

DAY, SOAK = pd.Timestamp("2021-07-01"), pd.Timedelta(hours=61, minutes=14)
IN_SPSS, IN_STATA = (datetime.date(2021, 7, 1) - datetime.date(1582, 10, 14)).days * 86_400, 22_462
TABLE = pd.DataFrame({"y": np.tile([0.1, 0.4, 0.5, 0.9], 3), "q": np.tile([0.0, 5, 10], 4)})
ENDS = {0: "never", 10: "always"}
ALL = ENDS | {5: "sometimes"}


def formatted(write, values, display):
    frame = pd.DataFrame({"V": np.array(values, float)})
    return saved(lambda path: write(frame, path, variable_format={"V": display}))


@pytest.mark.parametrize(
    ("write", "displays", "stored", "meant"),
    [
        (pyreadstat.write_sav, ["TIME8", "TIME11.2", "DTIME11"], SOAK.total_seconds(), SOAK),
        (pyreadstat.write_sav, ["DATE11", "EDATE10", "MOYR8", "QYR8", "DATETIME20"], IN_SPSS, DAY),
        (pyreadstat.write_sav, ["F8.2", "DOLLAR8", "WKDAY3"], 3, 3),
        (pyreadstat.write_por, ["TIME8"], SOAK.total_seconds(), SOAK),
        (pyreadstat.write_dta, ["%td", "%tdDD/NN/CCYY", "%-tdMon_dd", "%dD_m_Y"], IN_STATA, DAY),
        (pyreadstat.write_dta, ["%tc", "%tcDDmonCCYY_HH:MM", "%tCMon_dd"], IN_STATA * 86_400_000, DAY),
        (pyreadstat.write_dta, ["%tcHH:MM", "%tcHH:MM:SS.sss"], SOAK.total_seconds() * 1000, SOAK),
        (pyreadstat.write_dta, ["%9.0g", "%ty"], 2021, 2021),
    ],
)
def test_a_time_has_one_meaning_in_every_display_format(write, displays, stored, meant):
    for display in displays:
        column = read(formatted(write, [stored, np.nan], display))["V"]
        assert (column[1], pd.isna(column[2])) == (meant, True), display


@pytest.mark.parametrize(
    "make",
    [
        lambda: formatted(pyreadstat.write_sav, [IN_SPSS, 6.4e12, 265_621_593_600], "DATETIME20"),
        lambda: formatted(pyreadstat.write_dta, [IN_STATA, -1e30, 2_936_549], "%td"),
        lambda: r_frame(3, V=classed([18_809, np.inf, 2_932_896], "Date")),
    ],
)
def test_a_wild_date_is_named_and_a_far_one_is_kept(make):
    with pytest.warns(JaxbetaWarning, match="'V' has a time outside .* in row 2,"):
        assert list(read(make())["V"]) == [DAY, pd.NaT, pd.Timestamp("9999-12-31")]


def test_a_far_date_in_a_parquet_file_can_be_used():
    frame = read(pd.DataFrame({"day": [datetime.date(9999, 12, 31), None]}).to_parquet())
    assert list(get_column(frame, "day")) == [pd.Timestamp("9999-12-31"), pd.NaT]


def haven(frame, labels):
    names = RVector(np.array([*labels], float), names=np.array([*labels.values()]))
    return r_frame(len(frame), y=frame["y"].to_numpy(), q=classed(frame["q"], "haven_labelled", labels=names))


@pytest.fixture(
    params=[
        lambda frame, labels: spss(frame, variable_value_labels={"q": labels}),
        lambda frame, labels: stata(frame.astype({"q": "int8"}), value_labels={"q": labels}),
        haven,
    ],
    ids=["spss", "stata", "haven"],
)
def labelled(request):
    return lambda frame, labels: read(request.param(frame, labels))


@pytest.mark.parametrize(
    ("formula", "weights"),
    [
        ("I((q + 1)/12) ~ y", None),
        ("y ~ as.numeric(q)", None),
        ("y ~ q + I(q^2)", None),
        ("y ~ offset(q)", None),
        ("y ~ 1", "q"),
    ],
)
def test_a_labelled_column_is_numbers_where_they_are_needed(labelled, formula, weights):
    with pytest.warns(JaxbetaWarning, match="'q' was read as numbers.*5 = 'sometimes'"):
        found = build_design(formula, labelled(TABLE, ALL), weights=weights)
    meant = build_design(formula, TABLE, weights=weights)
    np.testing.assert_equal(
        *((each.y, each.weights, each.mean.matrix, each.mean.offset) for each in (found, meant))
    )


@pytest.mark.parametrize("term", ["q", "C(q)", "relevel(q, 'never')"])
def test_a_labelled_column_is_otherwise_a_factor(labelled, term):
    columns = build_design(f"y ~ {term}", labelled(TABLE, ALL)).mean.columns
    assert [name.partition("[")[2] for name in columns[1:]] == ["T.sometimes]", "T.always]"]


def test_an_spss_scale_is_numbers_and_may_be_the_response():
    labels = {"y": {j / 10: f"{10 * j}%" for j in range(11)}, "q": ALL}
    frame = read(spss(TABLE, variable_value_labels=labels, variable_measure={"q": "scale"}))
    with pytest.warns(JaxbetaWarning, match="read as numbers"):
        design = build_design("y ~ q", frame)
    np.testing.assert_array_equal(np.c_[design.y, design.mean.matrix[:, 1]], TABLE)


@pytest.mark.filterwarnings("ignore:Column 'q' was read as numbers")
def test_new_rows_are_read_as_the_model_was_whichever_values_they_hold(labelled):
    ends = TABLE[TABLE["q"] != 5]
    as_numbers, as_factor = (build_design("y ~ q", labelled(each, ENDS)) for each in (TABLE, ends))
    np.testing.assert_array_equal(as_numbers.encode(labelled(ends, ENDS)).X[:, 1], ends["q"])
    with pytest.raises(InputError, match="unknown level '5' in rows 2, 5,"):
        as_factor.encode(labelled(TABLE, ENDS))


def test_a_level_has_one_name_whichever_others_occur(labelled):
    labels = {0: "no", 5: "no", 10: "yes"}
    assert labelled(TABLE, labels)["q"][3] == labelled(TABLE[2:3], labels)["q"][1] == "yes (10)"


@pytest.mark.parametrize(("last", "meant"), [("m", "Male"), ("x", "x"), ("", "gap"), ("r", "gap")])
def test_a_text_variable_gets_its_labels(last, meant):
    labels = {"v": {"m": "Male", "f": "Female", "r": "Refused"}}
    content = spss(pd.DataFrame({"v": ["m", "f", last]}), variable_value_labels=labels)
    column = read(content, na_values=["Refused"])["v"]
    assert [cell if isinstance(cell, str) else "gap" for cell in column] == ["Male", "Female", meant]


def test_a_portable_file_is_read_with_its_weight():
    content = saved(lambda path: pyreadstat.write_por(TABLE.rename(columns=str.upper), path))
    np.testing.assert_allclose(read(content), TABLE, rtol=1e-12)
    assert read(content).attrs["weight"] is None
    text = content.replace(b"\r\n", b"").replace(b"/70/1/Y", b"/61/Q70/1/Y")
    lines = [text[start : start + 80] for start in range(0, len(text), 80)]
    assert read(b"\r\n".join(lines)).attrs["weight"] == "Q"


@pytest.mark.parametrize(("text", "slots"), [(3, 1), (20, 3), (255, 32), (600, 76)])
def test_the_weight_of_an_spss_file_is_found_after_text_of_any_length(text, slots):
    content = spss(pd.DataFrame({"name": ["a" * text], "household_weight": [2.0], "y": [0.5]}))
    assert read(content).attrs["weight"] is None
    assert read(weighted_by(slots + 1, content)).attrs["weight"] == "household_weight"


@pytest.mark.parametrize("version", [114, 118])
def test_the_weight_of_statas_svyset_is_found(version):
    content, width = stata(TABLE, version=version), 33 if version == 114 else 129
    entry = b"_dta".ljust(width, b"\0") + b"_svy_wvar".ljust(width, b"\0") + b"q\0"
    entry = struct.pack("<i", len(entry)) + entry
    if version == 114:
        place = len(content) - TABLE.size * 8 - 5
        marked = content[:place] + b"\1" + entry + content[place:]
    else:
        marked = content.replace(b"<characteristics>", b"<characteristics><ch>" + entry + b"</ch>")
        place = content.index(b"<map>") + 5 + 9 * 8  # the offsets of the five parts that follow
        offsets = np.frombuffer(content, "<i8", 5, place) + len(marked) - len(content)
        marked = marked[:place] + offsets.tobytes() + marked[place + 40 :]
    assert [read(each).attrs["weight"] for each in (content, marked)] == [None, "q"]
