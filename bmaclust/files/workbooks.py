"""From an Excel or OpenDocument workbook to the cells of one sheet."""

import datetime
import inspect
import io
import re
import struct
import zipfile
from functools import reduce
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook, SheetVisibleEnum

from bmaclust.data.numbers import StoredNumber
from bmaclust.files.layout import PADDING, Sheet, holds_numbers
from bmaclust.support.alerts import Kind, listing, warn

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

# Records of .xls, which begin with the cell's row and column. An error other than #N/A (code 0x2A)
# is a constant or a formula's result. A formula that was not computed has the result of empty text.
XLS_ERROR = rb"(?s)\x05\x02\x08\0(..)(.)\0..[^\x2a]\x01|\x06\0..(..)(.)\0..\x02.[^\x2a]...\xff\xff"
XLS_UNCOMPUTED = rb"(?s)\x06\0..(..)(.)\0..\x03.{5}\xff\xff"

# From version 0.12, calamine warns unless it is told whether to load the ranges of merged cells.
_ACCEPTED = inspect.signature(CalamineWorkbook.get_sheet_by_name).parameters
SHEET_OPTIONS = {"load_merged_cells": False} if "load_merged_cells" in _ACCEPTED else {}

FAILURES = {
    "errors such as #DIV/0!": "Correct them if they should have values.",
    "formulas with no stored value": "Recalculate and save the workbook.",
}


def read_workbook(content: bytes, path: Path, sheet: str | int | None) -> Sheet:
    """The sheet that was asked for, or else the first with numbers. Hidden sheets come last."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        stored = {name: book.get_sheet_by_name(name, **SHEET_OPTIONS) for name in book.sheet_names}
        hidden = {s.name for s in book.sheets_metadata if s.visible != SheetVisibleEnum.Visible}
    except (KeyboardInterrupt, MemoryError, Warning):
        raise
    except BaseException as error:  # A panic in calamine is not an Exception.
        raise ValueError(
            f"{path} is not a readable workbook: it is damaged, protected, or another program's. "
            "Save it again as .xlsx or CSV."
        ) from error
    if isinstance(sheet, int) and 0 <= sheet < len(stored):
        sheet = list(stored)[sheet]
    if sheet is not None and sheet not in stored:
        known = listing(map(repr, stored))
        raise ValueError(f"There is no sheet {sheet!r}. The sheets are {known}.")
    names = [name for name in stored if (stored[name].height if sheet is None else name == sheet)]
    shown = listing(repr(name) + " (hidden)" * (name in hidden) for name in names)
    for name in sorted(names, key=hidden.__contains__):
        rows = [list(map(_as_cell, row)) for row in stored[name].to_python(skip_empty_area=False)]
        remarks = _describe_failures(content, name, rows)
        lines = [k for k, row in enumerate(rows, 1) if any(row)]
        cells = Sheet([rows[k - 1] for k in lines], lines)
        if len(names) > 1:
            if not (remarks or holds_numbers(cells)):
                continue
            warn(
                Kind.SHEET,
                f"The workbook has the sheets {shown}; {name!r}, the first "
                f"{'visible one ' * (bool(hidden) and name not in hidden)}with a column of "
                "numbers, was read. Choose with sheet=.",
            )
        for remark in remarks:
            warn(Kind.FORMULAS, remark)
        return cells
    what = f"No column of numbers was found in the sheets {shown}" if names else f"{path} is empty"
    raise ValueError(f"{what}. Check that it is the right file, or choose a sheet with sheet=.")


def _as_cell(value: Any) -> str:
    if type(value) in (int, float):
        return StoredNumber(int(value) if float(value).is_integer() else value)
    if type(value) is datetime.date:  # calamine leaves out a time of midnight.
        return f"{value} 00:00:00"
    return str(value).strip(PADDING)


def _describe_failures(content: bytes, name: str, rows: list[list[str]]) -> list[str]:
    """Warnings of a sheet's errors, and of its formulas that were never computed.

    calamine gives both as empty cells, so the file itself is searched. #N/A needs no warning,
    since it means a missing value.
    """
    if content.startswith(XLS):
        found = [_search_xls(content, record, rows) for record in (XLS_ERROR, XLS_UNCOMPUTED)]
    elif "content.xml" in (archive := zipfile.ZipFile(io.BytesIO(content))).namelist():
        found = _search_ods(archive, name)
    else:
        found = _search_xlsx(archive, name, rows)
    return [
        f"Sheet {name!r} has {kind} ({listing(places)}), which were read as missing. {remedy}"
        for (kind, remedy), places in zip(FAILURES.items(), found, strict=True)
        if places
    ]


def _search_xls(content: bytes, record: bytes, rows: list[list[str]]) -> list[str]:
    """The rows with such a record. One whose cell is not empty belongs to another sheet."""
    cells = (struct.unpack("<HB", b"".join(found)) for found in re.findall(record, content))
    return [f"row {i + 1}" for i, j in cells if i < len(rows) and rows[i][j : j + 1] == [""]]


def _search_ods(archive: zipfile.ZipFile, name: str) -> list[list[str]]:
    """The text of a sheet's errors, and its formulas that hold neither a value nor text."""
    tables = ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}table")
    sheet = (table for table in tables if name in table.attrib.values())
    errors, uncomputed = [], []
    for cell in (cell for table in sheet for cell in table.iterfind(".//{*}table-cell")):
        given, text = {k.split("}")[-1]: v for k, v in cell.items()}, "".join(cell.itertext())
        if "error" in cell.attrib.values() and text.startswith(("#", "Err:")) and text != "#N/A":
            errors.append(text)
        if "formula" in given and not len(cell) and not any(k.endswith("value") for k in given):
            uncomputed.append(given["formula"].removeprefix("of:"))
    return [errors, uncomputed]


def _search_xlsx(archive: zipfile.ZipFile, name: str, rows: list[list[str]]) -> list[list[str]]:
    """The addresses of a sheet's errors and uncomputed formulas, which it empties in `rows`."""

    def read(ending: str) -> bytes:
        parts = {part.lower().replace("\\", "/"): part for part in archive.namelist()}
        return archive.read(next(parts[p] for p in parts if f"/{p}".endswith(ending.lower())))

    book = ElementTree.fromstring(read("workbook.xml"))
    entry = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == name)
    link = next(value for key, value in entry.items() if key.endswith("}id"))
    links = ElementTree.fromstring(read("workbook.xml.rels"))
    source = read(next(each.attrib["Target"] for each in links if each.get("Id") == link))
    errors, formulas = [], {}
    if re.search(rb"""t=["']e["']|[<:]f[ >]""", source):
        for _, cell in ElementTree.iterparse(io.BytesIO(source)):
            if cell.tag.endswith("}c"):
                address, value = cell.get("r", "a cell"), cell.findtext("{*}v")
                if cell.get("t") == "e" and value != "#N/A":
                    errors.append(address)
                if cell.find("{*}f") is not None:  # Empty text is a result like any other.
                    formulas[address] = value or (cell.get("t") == "str" and value is not None)
                cell.clear()
    # XlsxWriter stores 0 for every formula, and asks that they be computed on loading.
    is_pending = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    zeros = is_pending and {*formulas.values()} == {"0"}
    for letters, row in re.findall(r"([A-Z]+)(\d+)", " ".join(formulas) * zeros):
        j = reduce(lambda number, letter: 26 * number + ord(letter) - 64, letters, 0) - 1
        rows[int(row) - 1][j] = ""
    return [errors, [address for address, value in formulas.items() if zeros or not value]]
