"""Find the table in a sheet: its title, its header, its body and its footnotes."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from bmaclust.data.files.cells import Sheet
from bmaclust.data.files.numbers import (
    UNIT_NAME,
    UNITS,
    common_unit,
    is_missing,
    mostly_numbers,
    readings,
    split_unit,
)
from bmaclust.support.alerts import listing, warn

# Rows from the lower half of the sheet that show its width and which columns hold numbers.
PROBED_ROWS = 200

# A caption is looked for this many rows above the header.
CAPTION_REACH = 3

# How a row of units says that a column has none.
NO_UNIT = ("-", "–", "—")

UNIT = re.compile(rf"[(\[].*[)\]]|[{UNITS}#].{{0,15}}|(1|[x×]?10\S*?)?\s?{UNIT_NAME}")

SUMMARY_WORDS = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class Grid(NamedTuple):
    """Each column's name (None throughout if there is no header) and cells; the rest as `Sheet`."""

    names: list[str | None]
    columns: list[tuple[str, ...]]
    lines: list[int]
    separator: str | None


def _is_value(cell: str) -> bool:
    return is_missing(cell) or bool(readings(cell))


class _Shape(NamedTuple):
    """The cells in a row of the table, how many columns are in use, and which hold numbers."""

    width: int
    in_use: int
    numeric: list[int]

    def is_data(self, row: list[str]) -> bool:
        return len(row) >= self.width and any(row[j] and _is_value(row[j]) for j in self.numeric)

    def is_sparse(self, row: list[str]) -> bool:
        return 2 * sum(map(bool, row)) <= self.in_use + 1 and self.in_use > 2

    def is_names(self, row: list[str]) -> bool:
        """Whether at least half of the numeric columns hold a word here."""
        words = sum(j < len(row) and not _is_value(row[j]) for j in self.numeric)
        return 2 * words >= len(self.numeric)

    def is_note(self, row: list[str]) -> bool:
        """Whether the row is a comment, or words that leave most of the columns empty."""
        cells = [cell for cell in row if cell]
        words = 2 * len(cells) <= self.in_use and not any(map(_is_value, cells))
        return words or cells[0].startswith("# ")


def find_table(written: Sheet, header: bool | None, missing: set[str]) -> Grid:
    """Cut the table out.

    `header` is the caller's word on whether it has one, and `missing` their words for no value.
    """
    sheet = _undress(written, missing)
    rows, lines, shape = sheet.rows, sheet.lines, _measure(sheet)
    start = _first_data_row(rows, shape)
    top = None if header is False else _find_header(sheet, start, shape, header)
    names = [] if top is None else written.rows[top]
    # R's write.table leaves the column of row names without a header cell.
    names = ["", *names] if len(names) == shape.width - 1 > 0 else names
    body = _trim_body(sheet, start if top is None else top + 1, names, shape)
    _check_widths(written, body, shape.width, names)
    columns = list(zip(*(written.rows[k][: shape.width] for k in body), strict=True))
    headings: list[str | None] = [*names[: shape.width]] or [None] * shape.width
    return Grid(headings, columns, [lines[k] for k in body], sheet.separator)


def _probe(rows: list[list[str]]) -> list[tuple[str, ...]]:
    """The columns of some rows that are surely the table's."""
    probe = rows[len(rows) // 2 :][-PROBED_ROWS:]
    width = Counter(map(len, probe)).most_common(1)[0][0]
    return list(zip(*(row for row in probe if len(row) == width), strict=True))


def _undress(sheet: Sheet, missing: set[str]) -> Sheet:
    """The sheet with the caller's missing codes as NA, and without the units after numbers."""
    rows = sheet.rows
    if missing:
        rows = [["NA" if cell in missing else cell for cell in row] for row in rows]
    if dressed := {j for j, cells in enumerate(_probe(rows)) if common_unit(cells)}:
        rows = [[split_unit(c)[0] if j in dressed else c for j, c in enumerate(r)] for r in rows]
    return sheet._replace(rows=rows)


def _measure(sheet: Sheet) -> _Shape:
    if len(sheet.rows) == 1:
        raise ValueError(
            f"The file has only one line, {sheet.rows[0][:6]}. Check that it was saved in full."
        )
    columns = _probe(sheet.rows)
    numeric = [j for j, cells in enumerate(columns) if mostly_numbers(cells)]
    if not numeric:
        raise ValueError(
            f"No column of numbers was found; line {sheet.lines[-1]} reads {sheet.rows[-1][:6]}. "
            "If the cells are split wrongly, name the separator with separator=."
        )
    return _Shape(len(columns), sum(map(any, columns)), numeric)


def _first_data_row(rows: list[list[str]], shape: _Shape) -> int:
    """The first row with a value, passing over a caption such as "Year, 2024" above the header."""

    def is_header(row: list[str]) -> bool:
        return not shape.is_sparse(row) and shape.is_names(row) and not shape.is_data(row)

    for k, row in enumerate(rows):
        below = rows[k + 1 : k + 1 + CAPTION_REACH]
        if shape.is_data(row) and not (shape.is_sparse(row) and any(map(is_header, below))):
            return k
    raise ValueError("The file has a header but no rows. Check that it was saved in full.")


def _find_header(sheet: Sheet, start: int, shape: _Shape, header: bool | None) -> int | None:
    rows, lines, width = sheet.rows, sheet.lines, shape.width
    if width == 1 and start:
        if start > 1:
            name = rows[start - 1][0]
            warn(f"{name!r} was taken as the header, and the lines above it as a title.")
        return start - 1
    above = [k for k in range(start) if len(rows[k]) >= width - 1 and not shape.is_note(rows[k])]
    if above:
        # The fullest row; of equals the first, so that a row of units below it is noticed.
        return max(
            above, key=lambda k: (min(sum(map(bool, rows[k])), width), len(rows[k]) == width)
        )
    first = rows[start]
    over_row_names = not first[0] and all(first[1:width]) and all(r[0] for r in rows[start + 1 :])
    if header or shape.is_names(first) or over_row_names:
        return start
    if start and sum(map(bool, rows[start - 1])) > 1:
        return start - 1  # Too short for the table, which `_check_widths` will say.
    values = [first[j] for j in shape.numeric]
    if not all(map(_is_value, values)) or _is_sequence(values):
        raise ValueError(
            f"Line {lines[start]}, {first[:6]}, could be a header or the first observation. Say "
            "which with header=True or header=False."
        )
    warn(
        f"No header was found, so line {lines[start]} is the first observation. If it holds names, "
        "pass header=True."
    )
    return None


def _is_sequence(cells: list[str]) -> bool:
    """Whether the cells count up evenly, as years and default column numbers do."""
    if len(cells) < 3 or not all(cell.isdecimal() for cell in cells):
        return False
    steps = np.diff([float(cell) for cell in cells])
    return bool(steps[0] > 0 and (steps == steps[0]).all())


def _trim_body(sheet: Sheet, start: int, names: list[str], shape: _Shape) -> list[int]:
    """The rows from `start`, less repeats of the header, comments, footnotes, units and a total."""
    rows = sheet.rows
    body = [k for k in range(start, len(rows)) if rows[k] != names or shape.is_data(rows[k])]
    notes = {k for k in body if rows[k][0].startswith("# ") and not shape.is_data(rows[k])}
    while body and shape.is_note(rows[body[-1]]) and not shape.is_data(rows[body[-1]]):
        notes.add(body.pop())
    if notes:
        where = listing(sheet.lines[k] for k in sorted(notes))
        warn(f"Line {where} was left out as a note: {max(rows[min(notes)], key=len)[:50]!r}.")
    body = [k for k in body if k not in notes]
    if not body:
        raise ValueError("The file has a header but no rows. Check that it was saved in full.")

    def is_summary(k: int) -> bool:
        return any(map(SUMMARY_WORDS.fullmatch, rows[k]))

    if len(body) > 1 and {*rows[body[0]]} <= {"", *NO_UNIT}:
        warn(f"Line {sheet.lines[body.pop(0)]}, which holds only dashes, was left out.")
    if names and _holds_units([rows[k] for k in body], shape):
        units = rows[body[0]]
        shown = listing((repr(units[j]) for j in shape.numeric if units[j]), most=12)
        warn(f"Line {sheet.lines[body[0]]} was taken as a row of units, and left out: {shown}.")
        body = [k for k in body if rows[k] != units]
    if len(body) > 1 and is_summary(body[-1]) and not any(map(is_summary, body[:-1])):
        warn(f"Line {sheet.lines[body.pop()]} is a total or a mean, and was left out.")
    return body


def _holds_units(body: list[list[str]], shape: _Shape) -> bool:
    """Whether the first row has no number, and only words that could be units and never recur."""
    first = body[0]
    if len(first) < shape.width:
        return False
    words = {j: first[j] for j in shape.numeric if not is_missing(first[j])}
    if not words or not all(UNIT.fullmatch(w) and not readings(w) for w in words.values()):
        return False
    rest = [row for row in body if row != first and len(row) >= shape.width]
    return bool(rest) and not any(row[j] == word for row in rest for j, word in words.items())


def _check_widths(sheet: Sheet, body: list[int], width: int, names: list[str]) -> None:
    if any(names[width:]) or 0 < len(names) < width:
        raise ValueError(
            f"The header has {len(names)} names, but the rows have {width} cells. If commas serve "
            "as both separator and decimal mark, save the file again with semicolons or tabs; if "
            "that line is a title, pass header=False."
        )
    for k in body:
        row = sheet.rows[k]
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"Line {sheet.lines[k]} has {len(row)} cells where the others have {width}: "
                f"{row[:8]}. Mend or remove that line."
            )
