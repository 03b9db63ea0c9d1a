"""What calamine does not report of a sheet: formulas that were never calculated, and merged cells in ODS."""

import io
import re
import zipfile
from xml.etree import ElementTree

Cell = tuple[int, int]  # its row and column, from 0
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"


def inspect_sheet(content: bytes, name: str) -> tuple[list[Cell], list[tuple[Cell, Cell]]]:
    """The cells of formulas with no saved result, and the first and last cell of each merged range in ODS."""
    if content.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "content.xml" in archive.namelist():
            return _inspect_ods(archive.read("content.xml"), name)
        if {"xl/workbook.xml", "xl/_rels/workbook.xml.rels"} <= set(archive.namelist()):
            return _uncalculated_in_xlsx(archive, name), []
    return [], []


def _uncalculated_in_xlsx(archive: zipfile.ZipFile, name: str) -> list[Cell]:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    sheet = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == name)
    link = next(value for key, value in sheet.items() if key.endswith("}id"))
    target = next(each.attrib["Target"].lstrip("/") for each in links if each.get("Id") == link)
    xml = archive.read(next(path for path in archive.namelist() if path.lower().endswith(target.lower())))
    if not re.search(rb"[<:]f[ >]", xml):  # spares most sheets a second, slower parse
        return []
    results = {}
    for _, row in ElementTree.iterparse(io.BytesIO(xml)):
        if row.tag.endswith("}row"):
            for cell in row.iterfind("{*}c[{*}f][@r]"):
                results[cell.attrib["r"]] = cell.findtext("{*}v") or ("" if cell.get("t") == "str" else None)
            row.clear()
    # Some programs save 0 for every result, and ask Excel to calculate when it opens the file.
    are_zeros = {*results.values()} == {"0"} and book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    return [_position(address) for address, result in results.items() if result is None or are_zeros]


def _position(address: str) -> Cell:
    letters = address.rstrip("0123456789")
    column = sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))
    return int(address.removeprefix(letters)) - 1, column - 1


def _inspect_ods(xml: bytes, name: str) -> tuple[list[Cell], list[tuple[Cell, Cell]]]:
    tables = ElementTree.fromstring(xml).iter(f"{_TABLE}table")
    uncalculated, merged, i = [], [], 0
    for row in next(each for each in tables if each.get(f"{_TABLE}name") == name).iter(f"{_TABLE}table-row"):
        j = 0
        for cell in row:
            if cell.get(f"{_TABLE}formula") and not cell.get(_VALUE_TYPE) and len(cell) == 0:
                uncalculated.append((i, j))
            if (height := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                merged.append(((i, j), (i + height - 1, j)))
            j += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
        i += int(row.get(f"{_TABLE}number-rows-repeated", 1))
    return uncalculated, merged
