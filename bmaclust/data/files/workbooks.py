"""From an Excel or OpenDocument workbook to the cells of one sheet."""

import datetime
import io
import re
import zipfile
from functools import reduce
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook

from bmaclust.data.files.layout import PADDING, Sheet, holds_numbers
from bmaclust.data.files.numbers import StoredNumber
from bmaclust.support.alerts import listing, warn

ZIP, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

# The two records in which .xls keeps an error other than #N/A (code 0x2A): as a constant and as
# the result of a formula. Both begin with the cell's row and column.
XLS_ERROR = re.compile(
    rb"(?s)\x05\x02\x08\0(..)(.)\0..[^\x2a]\x01|\x06\0..(..)(.)\0..\x02.[^\x2a]...\xff\xff"
)


def read_workbook(content: bytes, path: Path, sheet: str | int | None) -> Sheet:
    """The sheet that was asked for, or else the first that has a column of numbers."""
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        stored = {name: book.get_sheet_by_name(name) for name in book.sheet_names}
    except (KeyboardInterrupt, MemoryError):
        raise
    except BaseException as error:  # A panic in calamine is not an Exception.
        raise ValueError(
            f"{path} is not a readable workbook: it is damaged, protected, or another program's. "
            "Save it again as .xlsx or CSV."
        ) from error
    if isinstance(sheet, int) and 0 <= sheet < len(stored):
        sheet = list(stored)[sheet]
    if sheet is not None and sheet not in stored:
        raise ValueError(
            f"There is no sheet {sheet!r}. The sheets are {listing(map(repr, stored))}."
        )
    names = [name for name in stored if (stored[name].height if sheet is None else name == sheet)]
    for name in names:
        rows = [list(map(_as_cell, row)) for row in stored[name].to_python(skip_empty_area=False)]
        remarks = _blank_failed_cells(content, name, rows)
        lines = [k for k, row in enumerate(rows, 1) if any(row)]
        cells = Sheet([rows[k - 1] for k in lines], lines)
        if len(names) > 1:
            if not (remarks or holds_numbers(cells)):
                continue
            warn(
                f"The workbook has the sheets {listing(map(repr, names))}; {name!r}, the first "
                "with a column of numbers, was read. Choose with sheet=."
            )
        for remark in remarks:
            warn(remark)
        return cells
    if names:
        raise ValueError(
            f"No column of numbers was found in the sheets {listing(map(repr, names))}. Check "
            "that this is the right workbook."
        )
    return Sheet([], [])


def _as_cell(value: Any) -> str:
    if type(value) in (int, float):
        return StoredNumber(int(value) if float(value).is_integer() else value)
    if type(value) is datetime.date:  # calamine leaves out a time of midnight.
        return f"{value} 00:00:00"
    return str(value).strip(PADDING)


def _blank_failed_cells(content: bytes, name: str, rows: list[list[str]]) -> list[str]:
    """Empty the formulas that were never computed, and return warnings of them and of errors.

    calamine gives an error as an empty cell, so the file itself is searched. #N/A needs no
    warning, since it means a missing value.
    """
    errors: list[str] = []
    uncomputed: list[str] = []
    if content.startswith(XLS):
        for found in XLS_ERROR.finditer(content):
            i, j = int.from_bytes(found[1] or found[3], "little"), ord(found[2] or found[4])
            if i < len(rows) and rows[i][j : j + 1] == [""]:  # If not, it is another sheet's.
                errors.append(f"row {i + 1}")
    elif "content.xml" in (archive := zipfile.ZipFile(io.BytesIO(content))).namelist():
        for table in ElementTree.fromstring(archive.read("content.xml")).iterfind(".//{*}table"):
            cells = table.iterfind(".//{*}table-cell") if name in table.attrib.values() else ()
            shown = ("".join(c.itertext()) for c in cells if "error" in c.attrib.values())
            errors += [text for text in shown if text.startswith(("#", "Err:")) and text != "#N/A"]
    else:
        errors, uncomputed = _search_xlsx(archive, name)
    for letters, row in re.findall(r"([A-Z]+)(\d+)", " ".join(uncomputed)):
        j = reduce(lambda number, letter: 26 * number + ord(letter) - 64, letters, 0) - 1
        if int(row) <= len(rows) and j < len(rows[0]):
            rows[int(row) - 1][j] = ""
    kinds = {
        "errors such as #DIV/0!": (errors, "Correct them if they should have values."),
        "formulas with no stored value": (uncomputed, "Recalculate and save the workbook."),
    }
    return [
        f"Sheet {name!r} has {kind} ({listing(places)}), which were read as missing. {remedy}"
        for kind, (places, remedy) in kinds.items()
        if places
    ]


def _search_xlsx(archive: zipfile.ZipFile, name: str) -> tuple[list[str], list[str]]:
    """The addresses of a sheet's errors, and of its formulas that were never computed."""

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
    zeros = {*formulas.values()} == {"0"} and book.find(
        "{*}calcPr[@fullCalcOnLoad='1']"
    ) is not None
    return errors, [address for address, value in formulas.items() if zeros or not value]
