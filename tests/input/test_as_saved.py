"""Tables as spreadsheets and survey programs leave them: totals, notes, merged cells and formulas."""

import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxbeta import InputError, JaxbetaWarning
from tests.input.forms import read, saved, workbook, zipped

pytestmark = [pytest.mark.usefixtures("in_process"), pytest.mark.filterwarnings("error")]

HEADER = ["plot", "x", "y"]
ROWS = [[f"p{j}", j + 0.5, (j + 1) / 32] for j in range(20)]
SAVERS = {
    "text": lambda rows: "".join(",".join(map(str, row)) + "\n" for row in rows),
    "workbook": lambda rows: workbook(data=rows),
}


@pytest.fixture(params=SAVERS)
def save(request):
    return SAVERS[request.param]


def total(label, rows=ROWS):
    return [label, sum(row[1] for row in rows), 0.3]


def rows_of(frame):
    return frame.to_numpy().tolist()


def edited(rows, edit):
    book = openpyxl.load_workbook(io.BytesIO(workbook(data=rows)))
    edit(book.active)
    return saved(book.save)


@pytest.mark.parametrize(
    ("rows", "where"),
    [
        ([*ROWS, total("Total")], "row 21"),
        ([*ROWS, total("")], "row 21"),
        ([*ROWS, total("合計")], "row 21"),
        ([*ROWS, ["Average:", 10, 0.3], ["SD", 6, 0.2]], "row 21"),
        ([total("TOTAL"), *ROWS], "row 1"),
        (
            [*ROWS[:9], total("North total", ROWS[:9]), *ROWS[9:], total("South total", ROWS[9:])],
            "rows 10, 22",
        ),
        ([*ROWS[:9], total("Subtotal", ROWS[:9]), *ROWS[9:], total("Subtotal", ROWS[9:])], "rows 10, 22"),
    ],
)
def test_a_total_is_not_taken_for_an_observation(save, rows, where):
    with pytest.raises(InputError, match=f"a total in {where},.*--skip-footer"):
        read(save([HEADER, *rows]))
    with pytest.warns(JaxbetaWarning, match=f"a total in {where},.*kept"):
        assert len(read(save([HEADER, *rows]), skip_footer=0)) == len(rows)


@pytest.mark.parametrize(
    "names", [["Partial", "Total"] * 10, ["Good", "Average"] * 10, ["Shell"] * 19 + ["Total Energies"]]
)
def test_a_level_may_be_called_total(save, names):
    rows = [[name, *row[1:]] for name, row in zip(names, ROWS, strict=True)]
    assert rows_of(read(save([HEADER, *rows]))) == rows


def test_rows_are_skipped_under_the_header_and_at_the_foot(save):
    labels = [["Which plot?", "How wet?", "What share?"], [], ["QID1", "QID2", "QID3"]]
    content = save([["Survey"], HEADER, *labels, *ROWS, total("Total"), [], ["Source: our own"], []])
    assert rows_of(read(content, skip_under_header=2, skip_footer=2)) == ROWS
    with pytest.raises(InputError, match="--skip-under-header"):
        read(content, skip_footer=2)
    with pytest.raises(InputError, match="no rows"):
        read(content, skip_under_header=99)


def test_a_cell_merged_downwards_holds_its_value_in_each_row():
    def merge(page):
        for cells in ("A1:C1", "A2:A3", "B2:B3", "C2:C3", "A4:A6", "B5:B6"):
            page.merge_cells(cells)

    rows = [["Title"], HEADER, [], ["a", 1, 0.1], [None, 2, 0.2], [None, None, 0.3], [None, 4, 0.4]]
    frame = read(edited(rows, merge)).fillna({"plot": "gap"})
    assert rows_of(frame) == [["a", 1, 0.1], ["a", 2, 0.2], ["a", 2, 0.3], ["gap", 4, 0.4]]


def ods(names, *rows):
    """An ODS file with these rows of XML, under two empty rows and a header."""
    name = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    prefixes = ("office", "table", "text")
    spaces = " ".join(f'xmlns:{each}="urn:oasis:names:tc:opendocument:xmlns:{each}:1.0"' for each in prefixes)
    xml = (
        f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="s">'
        '<table:table-row table:number-rows-repeated="2"><table:table-cell/></table:table-row>'
        + "".join(
            f"<table:table-row>{row}</table:table-row>" for row in ["".join(map(name.format, names)), *rows]
        )
        + "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    mime = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": mime, "content.xml": xml, "META-INF/manifest.xml": "<manifest/>"})


def test_an_ods_sheet_has_its_merged_cells_filled_and_its_formulas_named():
    def cell(value, more=""):
        return f'<table:table-cell {more} office:value-type="float" office:value="{value}"/>'

    content = ods(
        "abc",
        cell(1, 'table:number-columns-repeated="2"') + cell(7, 'table:number-rows-spanned="2"'),
        cell(2) + '<table:table-cell table:formula="of:=[.A5]"/><table:covered-table-cell/>',
    )
    with pytest.warns(JaxbetaWarning, match="no saved result.*line 5, column 2"):
        np.testing.assert_array_equal(read(content), [[1, 1, 7], [2, np.nan, 7]])


def test_an_ods_sheets_durations_keep_their_days():
    cell = '<table:table-cell office:value-type="time" office:time-value="PT{:02}H14M00S"/>'
    soak = read(ods("t", cell.format(61), cell.format(1)))["t"]
    assert list(soak) == [pd.Timedelta(hours=hours, minutes=14) for hours in (61, 1)]


def with_formulas(*results):
    """A workbook whose column y is formulas. A result is the cell's attributes and its saved value."""
    content = edited([["x", "y"]], lambda page: [page.append([j, "=A2/100"]) for j in (1, 2)])
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {name: archive.read(name).decode() for name in archive.namelist()}
    path = "xl/worksheets/sheet1.xml"
    for attributes, value in results:
        filled = rf" {attributes}>\1<v >{value}</v>"
        members[path] = re.sub(r">(<f>[^<]*</f>)(<v ?/>|<v></v>)", filled, members[path], count=1)
    return zipped(members)


@pytest.mark.parametrize("results", [[], [("", 0), ("", 0)]], ids=["no results", "zeros for results"])
def test_formulas_that_were_never_calculated_are_named_and_missing(results):
    with pytest.warns(JaxbetaWarning, match="Formulas.* 2 of them, from line 2, column 2.*calculate"):
        assert read(with_formulas(*results))["y"].isna().all()


@pytest.mark.parametrize(("second", "y"), [(("", 0.5), 0.5), (('t="str"', ""), np.nan)])
def test_the_saved_results_of_formulas_are_read(second, y):
    np.testing.assert_array_equal(read(with_formulas(("", 0), second))["y"], [0, y])


def test_a_workbooks_durations_keep_their_days_beside_a_wild_date():
    soak = [datetime.timedelta(hours=hours) for hours in (1.5, 61.25, -2)]

    def add_date(page):
        page["B2"], page["B2"].number_format = 7e7, "yyyy-mm-dd"

    assert list(read(edited([["soak", "seen"], *([each] for each in soak)], add_date))["soak"]) == soak
    assert list(read(pd.DataFrame({"soak": soak}).to_csv())["soak"]) == soak
