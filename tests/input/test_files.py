import gzip
import io

import numpy as np
import pandas as pd
import pytest

from jaxbeta import InputError, JaxbetaWarning, _limits
from jaxbeta._input.build import build_design
from jaxbeta._input.files import read_table
from tests.datasets import simulated
from tests.input.forms import FORMS, as_file, read, workbook


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(1)
    frame = simulated(60, 2).assign(
        größe=rng.normal(size=60) * 10.0 ** rng.integers(-30, 30, 60),
        count=rng.integers(-5, 3000, 60),
        region=rng.choice(["Zürich", "aarau", 'the "old"; town, east', "None"], 60),
        urban=rng.random(60) < 0.5,
    )
    frame.loc[10:16, "x1"] = np.nan
    frame.loc[20:26, "region"] = None
    return frame


@pytest.mark.filterwarnings("ignore:The file is not UTF-8")
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_table_gives_the_same_design_to_the_bit(table, tmp_path, form):
    expected = build_design("y ~ .", table, search=True)
    design = build_design("y ~ .", read_table(as_file(table, tmp_path / "table", form)), search=True)
    assert design.y.tobytes() == expected.y.tobytes()
    assert design.mean.matrix.tobytes() == expected.mean.matrix.tobytes()
    assert (design.mean.columns, design.notes) == (expected.mean.columns, expected.notes)


@pytest.mark.parametrize(
    ("content", "flags", "x"),
    [
        ("y;x\n0,5;1.234,5\n0,25;2.000\n", {}, [1234.5, 2000]),
        ("g;x;y\na;1.082,0;0,6\nb;1.024,5;0,1\n", {}, [1082, 1024.5]),
        ('y,x\n0.5,"1,234"\n0.25,−7\n', {}, [1234, -7]),
        ("y;x\n0,5;1\u00a0234,5\n0,25;+2\n", {}, [1234.5, 2]),
        ("y;x\n1;1,234\n2;5,678\n", {"decimal": ","}, [1.234, 5.678]),
        ("y;x\n1;1,234\n2;5,678\n", {"decimal": "."}, [1234, 5678]),
        ("x\n0,5\n1,25\n", {"delimiter": ";"}, [0.5, 1.25]),
        ("x\n0.5\n1.25", {}, [0.5, 1.25]),
        ("y (a,b);x\n0,5;1\n0,25;2\n", {}, [1, 2]),
        ('y , x\n0.5 , "a, b" \n0.25,  c\n', {}, ["a, b", "c"]),
        ('y,x\n0.5,"two\nlines"\n0.25,5" disk\n', {}, ["two\nlines", '5" disk']),
        ('"y" "x"\n"1" 0.5 7\n"2" 0.2 8\n"3" 0.1 9\n', {}, [7, 8, 9]),
        (",x\n0,7\n1,8\n", {}, [7, 8]),
        ("# y x\n0.5 7\n0.25 8\n0.1 9\n", {}, [7, 8, 9]),
        ("x,2019,2020\n0.5,1,2\n0.25,3,4\n", {}, [0.5, 0.25]),
        ("w,x\na,b\nc,d\n", {}, ["b", "d"]),
        ("w,x\na,\nc,d\n", {}, [np.nan, "d"]),
        ("y,x\n0.5,007\n0.25,12\n", {}, ["007", "12"]),
        ("y,x\n0.5,.\n0.2,-\n0.1,None\n0.3,4\n", {}, [np.nan, np.nan, np.nan, 4]),
        ("y,x\n0.5,-\n0.2,+\n0.1,None\n", {}, ["-", "+", "None"]),
        ("y,x\n0.5,-999.0\n0.2,lost\n0.1,3\n", {"na_values": ["-999", "lost"]}, [np.nan, np.nan, 3]),
        ("y,x\n0.5,NA\n0.2,EU\n", {"na_values": ["NA"]}, [np.nan, "EU"]),
        ("y,x\n0.5,TRUE\n0.2,false\n", {}, [True, False]),
        ("y,x\n0.5,2024-02-01\n", {}, [pd.Timestamp("2024-02-01")]),
        ("y;x\n0,5;12,5 %\n", {}, ["12.5%"]),
        ('"Title,b\ny,x\n0.5,1\n', {"header_row": 2}, [1]),
        ("y,x\n0.5,Łódź\n".encode("cp1250"), {"encoding": "cp1250"}, ["Łódź"]),
        ("y\tx\n0.5\t1\n", {"delimiter": "tab"}, [1]),
        (workbook(a=[["x"], [1]], b=[["x"], [2]]), {"sheet": "b"}, [2]),
        (workbook(notes=[["Read me"], ["Shares"]], data=[["y", "x"], [0.5, 2]]), {}, [2]),
        (workbook(a=[["x"], [1]], b=[["x"], [2]]), {"sheet": "2"}, [2]),
        (workbook(a=[[], ["p", "q"], ["y", "x"], [0.5, "1,5"]]), {"header_row": 3, "decimal": ","}, [1.5]),
        (pd.DataFrame({"y": [0.5, 0.2], "x": [3, 4]}).set_index("x").to_parquet(), {}, [3, 4]),
        (pd.DataFrame({"x": np.float32([-99.9, 4])}).to_parquet(), {"na_values": ["-99.9"]}, [np.nan, 4]),
        (pd.DataFrame({"x": [-999.0, 4]}).to_parquet(), {"na_values": ["-999"]}, [np.nan, 4]),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_cells_are_read_as_they_were_meant(content, flags, x):
    np.testing.assert_equal([np.nan if cell is None else cell for cell in read(content, **flags)["x"]], x)


@pytest.mark.parametrize(
    ("content", "flags", "message"),
    [
        ("", {}, "is empty"),
        ("y,x\n", {}, "no rows"),
        ("y,x,y\n1,2,3\n", {}, "Columns 1 and 3 are each named 'y'"),
        ("y,x\n0.5,1\n\n0.2,2,9\n0.1,3\n", {}, "Line 4.* has 3 cells"),
        ("y,x,z\n0.5,1,2\n0.4,1,2\n0.2,2", {}, "Line 4.* cut off"),
        ("y,x\n0,5,1\n0,2,2\n0,3,4\n", {}, "Line 2.* has 3 cells"),
        ('y,x\n0.5,"a\n0.2,b\n0.1,c\n', {}, "line 2 has a quote"),
        ("0.5,1,a\n0.2,2,b\n0.3,4,c\n", {}, "Line 1 holds numbers.*--header-row"),
        ("0.536 3.857\n0.214 1.002\n0.3 2.5\n", {}, "Line 1 holds numbers such as '0.536'.*Add a header"),
        ("  0.5   -3.8\n  0.2   11.0\n  0.3    2.5\n", {}, "Line 1 holds numbers.*Add a header"),
        ("0,5 3,8\n0,2 1,0\n0,3 2,5\n", {}, "Line 1 holds numbers such as '0,5'.*Add a header"),
        ("0,5;3,8\n0,2;1,0\n0,3;2,5\n", {}, "Line 1 holds numbers such as '0,5'.*Add a header"),
        ("0.5\t3\n0.2\t1\n0.3\t2\n", {}, "Line 1 holds numbers.*Add a header"),
        ("0.5 a 3\n0.2 b 1\n0.3 a 2\n", {}, "Line 1 holds numbers.*Add a header"),
        ("a,0.5,NA\nb,0.2,1\na,0.3,2\n", {}, "Line 1 holds numbers.*Add a header"),
        ("a,0.5,\na,0.2,1\nb,0.3,2\n", {}, "Line 1 holds numbers.*Add a header"),
        ("a,a,0.5\nb,a,0.2\na,b,0.3\n", {}, "Line 1 holds numbers.*Add a header"),
        ("0.5\n0.2\n0.3\n", {}, "Line 1 holds numbers.*Add a header"),
        (workbook(a=[[0.5, 3], [0.2, 1], [0.3, 2]]), {}, "Line 1 holds numbers.*Add a header"),
        ("y,x\nshare,kg\n0.5,1\n0.2,2\n", {}, "Lines 1 and 2 .*--header-row"),
        ("y;x\n1;1,234\n2;5,678\n", {}, "'1,234'.*--decimal"),
        ("y;x\n1;1.234\n2;5.678\n", {}, "'1.234'.*--decimal"),
        ("y;x\n0.5;1,5\n", {}, "'y' has decimal points, but 'x'.*--decimal"),
        ("a;b,c\nd;e,f\n", {}, "Both.*--delimiter"),
        ("y,x\n0.5,é\n".encode() + b"0.2,\xe9\n", {}, "Line 3 is not valid utf-8.*--encoding"),
        ("y,x\n0.5,1\n".encode("utf-16")[:-1], {}, "not valid utf-16"),
        (b"\x7fELF\x02\x01\0\0\0\0", {}, "format that jaxbeta does not read"),
        ("y,x\n1,2\n", {"encoding": "klingon"}, "--encoding 'klingon'"),
        ("y,x\n1,2\n", {"delimiter": "::"}, "--delimiter must"),
        ("y,x\n1,2\n", {"decimal": ";"}, "--decimal must"),
        ("y,x\n1,2\n", {"header_row": 0}, "counts from 1"),
        ("y,x\n1,2\n", {"header_row": 9}, "Line 9 is empty"),
        ("y,x\n1,2\n", {"sheet": "a"}, "--sheet has no meaning"),
        (workbook(a=[["x"], [1]], b=[["x"], [2]]), {}, "'a', 'b'.*--sheet"),
        (workbook(data=[["x"], [1]]), {"sheet": "dta"}, "Did you mean 'data'"),
        (workbook(data=[]), {}, "is empty"),
        (workbook(data=[["x"], [1]])[:-200], {}, "not a whole Excel workbook"),
        (simulated().to_parquet()[:-200], {}, "not a whole Parquet file"),
        (gzip.compress(b"y,x\n1,2\n")[:-6], {}, "not a whole gzip file"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_a_damaged_or_ambiguous_file_is_refused_with_the_cause(content, flags, message):
    with pytest.raises(InputError, match=message):
        read(content, **flags)


def test_a_missing_file_and_a_directory_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv\. No such file"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a directory"):
        read_table(tmp_path)


def test_an_index_that_was_saved_again_and_again_gets_the_names_that_pandas_gives():
    frame = pd.DataFrame({"y": [0.5, 0.25, 0.125], "x": [7, 9, 8]})
    for _ in range(3):
        text = frame.to_csv()
        frame = pd.read_csv(io.StringIO(text))
        assert read(text).to_dict("list") == frame.to_dict("list")


def test_a_guessed_code_page_is_announced():
    with pytest.warns(JaxbetaWarning, match="cp1252.*'Zürich'.*--encoding"):
        assert read("y,x\n0.5,Zürich\n".encode("cp1252"))["x"].tolist() == ["Zürich"]


def test_na_among_two_letter_codes_is_a_level_and_is_announced():
    with pytest.warns(JaxbetaWarning, match="--na NA"):
        assert read("y,x\n0.5,NA\n0.2,EU\n")["x"].tolist() == ["NA", "EU"]


@pytest.mark.parametrize("form", ["csv", "semicolons and decimal commas", "excel"])
def test_a_stray_word_among_numbers_is_refused_with_its_row_counted_from_one(tmp_path, form):
    frame = simulated(30, 2).astype({"x1": object})
    frame.loc[6, "x1"] = "pending"
    path = as_file(frame, tmp_path / "table", form)
    with pytest.raises(InputError, match=r"'x1' holds numbers, but also 'pending' in row 7\..*--na"):
        build_design("y ~ .", read_table(path))
    assert build_design("y ~ .", read_table(path, na_values=["pending"])).dropped == {"missing x1": 1}


def test_a_long_file_keeps_every_row_and_is_typed_by_all_of_them():
    frame = read("y,x\n" + "".join(f"0.5,{i}\n" for i in range(5000)) + "0.5,0.25\n")
    assert frame["x"].tolist() == [*range(5000), 0.25]


@pytest.mark.parametrize("form", ["csv", "parquet"])
def test_a_file_past_the_row_limit_is_refused(tmp_path, monkeypatch, form):
    monkeypatch.setattr(_limits, "MAX_ROWS", 50)
    with pytest.raises(InputError, match="limit of 50 rows"):
        read_table(as_file(simulated(51), tmp_path / "table", form))
