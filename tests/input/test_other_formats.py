"""Stata, SPSS and R files, zips, and formats that are only named."""

import gzip
import io
import pickle
import sys
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from jaxbeta import InputError, JaxbetaWarning
from jaxbeta._input.build import build_design
from tests.datasets import simulated
from tests.input.forms import read, saved, workbook, zipped

TABLE = simulated(30, 2).assign(town=np.resize(["Zürich", "Bern", "Genève"], 30), count=np.arange(30) % 7)
TABLE.loc[4, "x1"] = np.nan
TABLE.loc[9, "town"] = None
CSV = TABLE.to_csv(index=False)
TEXTS = TABLE.astype({"town": object})


def stata(frame, **options):
    return saved(lambda path: frame.to_stata(path, write_index=False, **options))


def spss(frame, **options):
    return saved(lambda path: pyreadstat.write_sav(frame, path, **options))


def rds(content, **options):
    return saved(lambda path: rdata.write_rds(path, content, **options))


def rda(objects, **options):
    return saved(lambda path: rdata.write_rda(path, objects, **options))


class RVector:
    """A vector with attributes, which rdata does not write on its own."""

    def __init__(self, values, **attributes):
        self.values, self.attributes = values, attributes


def r_frame(rows, **columns):
    def build(vector, converter):
        made = converter.convert_to_r_object(vector.values)
        made.attributes = converter.convert_to_r_attributes(vector.attributes)
        made.info.attributes, made.info.object = True, "class" in vector.attributes
        return made

    attributes = {
        "names": np.array(list(columns)),
        "class": np.array(["tbl_df", "tbl", "data.frame"]),
        "row.names": np.ma.array([0, -rows], np.int32, mask=[True, False]),
    }
    return rds(RVector(list(columns.values()), **attributes), constructor_dict={RVector: build})


def classed(values, name, **attributes):
    return RVector(np.array(values), **{"class": np.array([name])}, **attributes)


def assert_is_the_table(frame):
    found, expected = (build_design("y ~ .", each) for each in (frame, TABLE))
    assert (found.mean.columns, found.dropped) == (expected.mean.columns, expected.dropped)
    np.testing.assert_array_equal(found.y, expected.y)
    np.testing.assert_array_equal(found.mean.matrix, expected.mean.matrix)


FILES = {
    "stata 14": lambda: stata(TEXTS, version=118),
    "stata 10": lambda: stata(TEXTS, version=114),
    "big-endian stata 13": lambda: stata(TEXTS, version=117, byteorder="big"),
    "spss": lambda: spss(TEXTS),
    "spss with packed rows": lambda: spss(TEXTS, row_compress=True),
    "zsav": lambda: spss(TEXTS, compress=True),
    "rds": lambda: rds(TEXTS),
    "rds by xz, version 2": lambda: rds(TEXTS, compression="xz", format_version=2),
    "rds as text": lambda: rds(TEXTS, file_format="ascii", compression=None),
    "rds in cp1252": lambda: rds(TEXTS, encoding="cp1252"),
    "a workspace": lambda: rda({"n": np.arange(3), "d": TEXTS}, compression="bzip2"),
    "a zipped rds": lambda: zipped({"d.rds": rds(TEXTS)}),
}


@pytest.mark.parametrize("form", FILES)
def test_a_statistics_packages_file_gives_the_table_to_the_bit(in_process, form):
    assert_is_the_table(read(FILES[form]()))


def test_the_child_process_hands_back_the_table_its_labels_and_its_warnings():
    with pytest.warns(JaxbetaWarning, match="'seen' has a time outside"):
        frame = read(
            spss(
                TEXTS.assign(seen=1e15),
                variable_value_labels={"count": {6: "or more"}},
                variable_format={"seen": "DATE11"},
            )
        )
    with pytest.warns(JaxbetaWarning, match="'count' was read as numbers.*6 = 'or more'.*--na"):
        assert_is_the_table(frame.drop(columns="seen"))


CODED = pd.DataFrame({"dose": [3.0, 1, 2, 9, 1]})
LABELS = {1: "none", 2: "low", 3: "high", 4: "unused", 9: "refused"}
LABELLED = {
    "stata": lambda labels: stata(CODED.astype("int8"), value_labels={"dose": labels}),
    "spss": lambda labels: spss(CODED, variable_value_labels={"dose": labels}),
    "haven": lambda labels: r_frame(
        5,
        dose=classed(
            CODED["dose"],
            "haven_labelled",
            labels=RVector(np.array([*labels], float), names=np.array([*labels.values()])),
        ),
    ),
}


@pytest.mark.parametrize("form", LABELLED)
@pytest.mark.parametrize("missing", ["9", "refused"])
def test_value_labels_make_a_factor_in_the_order_of_its_codes(in_process, form, missing):
    dose = read(LABELLED[form](LABELS), na_values=[missing])["dose"]
    assert list(dose.cat.categories) == ["none", "low", "high"]
    assert list(dose.cat.codes) == [2, 0, 1, -1, 0]


def test_codes_that_share_a_label_stay_apart(in_process):
    dose = read(LABELLED["spss"](LABELS | {2: "high"}))["dose"]
    assert list(dose.cat.categories) == ["none (1)", "high (2)", "high (3)", "refused (9)"]


def test_a_files_own_missing_codes_are_missing(in_process):
    lettered = pd.DataFrame({"dose": [3, 1, 2, "a", 1]})
    for content in (
        spss(CODED, missing_ranges={"dose": [9]}),
        saved(lambda path: pyreadstat.write_dta(lettered, path, missing_user_values={"dose": ["a"]})),
        r_frame(5, dose=classed(CODED["dose"], "haven_labelled", na_values=np.array([9.0]))),
    ):
        np.testing.assert_array_equal(read(content)["dose"], [3, 1, 2, np.nan, 1])


def test_statas_floats_and_dates_keep_their_meaning(in_process):
    frame = pd.DataFrame({"x": np.float32([0.1, 0.2, 0.3]), "day": pd.date_range("2020-02-28", periods=3)})
    found = read(stata(frame, convert_dates={"day": "td"}))
    assert list(found["x"] > 0.2) == [False, False, True]
    assert list(found["day"]) == list(frame["day"])


def test_rs_classes_keep_their_meaning(in_process):
    gap = [False, True, False]
    content = r_frame(
        3,
        f=RVector(
            np.ma.array([2, 1, 1], np.int32, mask=gap), levels=np.array(["z", "a"]), **{"class": "factor"}
        ),
        count=np.ma.array([7, 0, 9], np.int32, mask=gap),
        flag=np.ma.array([True, True, False], mask=gap),
        day=classed([1.0, np.nan, 31.0], "Date"),
        time=classed([0.0, 60, 120], "POSIXct", tzone=np.array(["Asia/Tokyo"])),
        code=classed(np.int64([1, 2, 2**60 + 1]).view(float), "integer64"),
        scaled=np.array([[-1.0], [0], [1]]),
        both=np.ones((3, 2)),
    )
    with pytest.warns(JaxbetaWarning, match="'both' was left out"):
        frame = read(content)
    assert (list(frame["f"].cat.categories), list(frame["f"].cat.codes)) == (["z", "a"], [1, -1, 0])
    assert frame.drop(columns=["f", "time"]).dropna().to_dict("list") == {
        "count": [7, 9],
        "flag": [True, False],
        "day": [pd.Timestamp("1970-01-02"), pd.Timestamp("1970-02-01")],
        "code": [1, 2**60 + 1],
        "scaled": [-1, 1],
    }
    assert frame["time"][2] == pd.Timestamp("1970-01-01 09:01")


@pytest.mark.parametrize("name", ["test_dataframe.rda", "test_dataframe.rds"])
def test_a_file_that_r_itself_wrote_is_read(in_process, name):
    frame = read((rdata.TESTDATA_PATH / name).read_bytes())
    assert frame.to_dict("list") == {"class": ["a", "b", "b"], "value": [1, 2, 3]}


def test_a_workspace_with_a_function_a_falling_range_and_a_level_for_na_is_read(in_process):
    frame = read(Path(__file__).with_name("workspace.rda").read_bytes())
    # R 4: f <- addNA(factor(c("z", NA, "a"), c("z", "a"))); d <- data.frame(f, rank = 3:1)
    # g <- function(x) x + 1; save(d, g, file = "workspace.rda")
    assert frame.to_dict("list") == {"f": ["z", "<NA>", "a"], "rank": [3, 2, 1]}
    assert list(frame["f"].cat.codes) == [0, 2, 1]


def test_one_of_several_tables_is_chosen_by_name_or_position(in_process):
    other = pd.DataFrame({"q": [1.0]})
    for content, name in (
        (rda({"other": other, "main": TEXTS}), "main"),
        (zipped({"other.csv": "q\n1\n", "main.csv": CSV}), "main.csv"),
    ):
        with pytest.raises(InputError, match=f"'{name}'. Choose one with --sheet"):
            read(content)
        assert_is_the_table(read(content, sheet=name))
        assert_is_the_table(read(content, sheet="2"))
    book = zipped({"book.xlsx": workbook(a=[["x"], [1]], b=[["x"], [2]])})
    assert list(read(book, sheet="b")["x"]) == [2]


@pytest.mark.parametrize(
    ("form", "library"), [("stata 14", "pyreadstat"), ("spss", "pyreadstat"), ("rds", "rdata")]
)
def test_a_missing_library_is_named_with_its_extra(monkeypatch, form, library):
    content = FILES[form]()
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"needs the package {library}.*formats extra"):
        read(content)


def test_a_file_that_is_cut_off_is_refused():
    with pytest.raises(InputError, match="not a whole Stata file"):
        read(FILES["stata 14"]()[:-700])


def tarred():
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        archive.addfile(tarfile.TarInfo("empty.csv"))
    return gzip.compress(buffer.getvalue())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: saved(TABLE.to_feather), "Feather"),
        (lambda: pickle.dumps(TABLE), "pickle"),
        (lambda: TABLE.to_json(orient="records"), "JSON"),
        (lambda: TABLE.to_html(), "HTML"),
        (lambda: saved(lambda path: pyreadstat.write_xport(CODED, path)), "SAS"),
        (tarred, "tar archive"),
        (lambda: rds(np.arange(3.0)), "no data frame"),
        (lambda: zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2), "Unpack it first"),
        (lambda: zipped({"a.csv": CSV})[:-40], "not a whole .* zip file"),
        (lambda: zipped({}), "no zipped file"),
    ],
)
def test_what_cannot_be_read_is_named(in_process, make, message):
    with pytest.raises(InputError, match=message):
        read(make())
