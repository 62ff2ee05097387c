"""Find the table in a sheet: its title, its header, its body and its footnotes."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from bmaclust.data.files.cells import Sheet
from bmaclust.data.files.numbers import is_missing, mostly_numbers, readings
from bmaclust.support.alerts import listing, warn

# Rows from the end of the sheet that show which columns hold numbers.
PROBED_ROWS = 200

SUMMARY_WORDS = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)


class Grid(NamedTuple):
    """A name (None throughout if there is no header) and cells for each column, and the lines."""

    names: list[str | None]
    columns: list[tuple[str, ...]]
    lines: list[int]


def find_table(sheet: Sheet, header: bool | None) -> Grid:
    """Cut the table out; `header` is the caller's word on whether it has one."""
    rows, lines = sheet.rows, sheet.lines
    probe = rows[len(rows) // 2 :][-PROBED_ROWS:]
    width = Counter(map(len, probe)).most_common(1)[0][0]
    probe = [row for row in probe if len(row) == width]
    filled = [j for j in range(width) if any(row[j] for row in probe)]
    numeric = [j for j in filled if mostly_numbers([row[j] for row in probe])]
    if not numeric:
        raise ValueError(
            f"No column of numbers was found; line {lines[-1]} reads {rows[-1][:6]}. If the cells "
            "are split wrongly, name the separator with separator=."
        )

    def is_prose(row: list[str]) -> bool:
        """A title or a footnote: it leaves most of the table's columns empty, and has a word."""
        cells = [cell for cell in row if cell]
        short = 2 * len(cells) <= len(filled) and len(filled) > 1 and not _is_value(cells[0])
        return (short and not any(map(readings, cells[2:]))) or cells[0].startswith("# ")

    def is_data(row: list[str]) -> bool:
        return len(row) >= width and any(row[j] and _is_value(row[j]) for j in numeric)

    start = next(
        k
        for k, row in enumerate(rows)
        if is_data(row) and not _is_caption(row, rows[k + 1 : k + 4], width, numeric)
    )
    end = len(rows)
    while end > start + 1 and is_prose(rows[end - 1]) and not is_data(rows[end - 1]):
        end -= 1
    if end < len(rows):
        warn(f"Line {listing(lines[end:])} below the table was left out: {rows[end][0][:50]!r}.")
    top = _find_header(rows, lines, start, width, numeric, header)
    names = [] if top is None else rows[top]
    # R's write.table leaves the column of row names without a header cell.
    names = ["", *names] if len(names) == width - 1 else names
    body = range(start if top is None else top + 1, end)
    kept = [k for k in body if top is None or rows[k] != rows[top] or is_data(rows[k])]
    kept = [k for k in kept if not (rows[k][0].startswith("#") and is_prose(rows[k]))]
    _check_widths(sheet, kept, width, names)
    if kept and any(SUMMARY_WORDS.fullmatch(cell) for cell in rows[kept[-1]]):
        words = {cell for k in kept[:-1] for cell in rows[k] if SUMMARY_WORDS.fullmatch(cell)}
        if not words:
            warn(
                f"Line {lines[kept.pop()]} is a total or a mean, not an observation, and was left out."
            )
    if not kept:
        raise ValueError("The file has a header but no rows. Check that it was saved in full.")
    columns = list(zip(*(rows[k][:width] for k in kept), strict=True))
    return Grid([*names[:width]] or [None] * width, columns, [lines[k] for k in kept])


def _is_value(cell: str) -> bool:
    return is_missing(cell) or bool(readings(cell))


def _is_names(row: list[str], numeric: list[int]) -> bool:
    """Whether at least half of the numeric columns hold a word here."""
    return 2 * sum(j < len(row) and not _is_value(row[j]) for j in numeric) >= len(numeric)


def _is_caption(row: list[str], below: list[list[str]], width: int, numeric: list[int]) -> bool:
    """Whether a row with a number in it, such as "Year, 2024", still lies above the header."""
    sparse = 2 * sum(map(bool, row)) <= width + 1
    return (
        sparse
        and any(
            len(r) >= width - 1 and all(r[1:width]) and not any(map(readings, r)) for r in below
        )
        and width > 2
    )


def _find_header(
    rows: list[list[str]],
    lines: list[int],
    start: int,
    width: int,
    numeric: list[int],
    header: bool | None,
) -> int | None:
    if header is False:
        if any(
            len(row) >= width and _is_names(row, numeric) and all(row[j] for j in numeric)
            for row in rows[:start]
        ):
            warn(f"The text above line {lines[start]} was left out, as header=False asks.")
        return None
    counts = [
        min(sum(map(bool, row)), width) if len(row) >= width - 1 else 0 for row in rows[:start]
    ]
    if counts and 2 * max(counts) >= len(numeric) + (len(numeric) > 1):
        # With one column, a title looks like a header; with more, a row of units does.
        top = (
            start - 1
            if width == 1
            else max(range(start), key=lambda k: (counts[k], len(rows[k]) == width, -k))
        )
        if top and width == 1:
            warn(
                f"Line {lines[top]}, {rows[top][0]!r}, was taken as the header, and the lines above as a title."
            )
        return top
    first = rows[start]
    if (
        header
        or _is_names(first, numeric)
        or (not first[0] and all(first[1:width]) and all(r[0] for r in rows[start + 1 :]))
    ):
        return start
    if any(not _is_value(first[j]) for j in numeric) or _is_sequence([first[j] for j in numeric]):
        raise ValueError(
            f"Line {lines[start]}, {first[:6]}, could be a header or the first observation. Say "
            "which with header=True or header=False."
        )
    warn(
        f"No header was found, so line {lines[start]} is the first observation. If not, pass header=True."
    )
    return None


def _is_sequence(cells: list[str]) -> bool:
    """Whether the cells count up evenly, as years and default column numbers do."""
    if len(cells) < 3 or not all(cell.isdecimal() for cell in cells):
        return False
    steps = np.diff([float(cell) for cell in cells])
    return bool(steps[0] > 0 and (steps == steps[0]).all())


def _check_widths(sheet: Sheet, body: list[int], width: int, names: list[str]) -> None:
    if any(names[width:]) or 0 < len(names) < width:
        raise ValueError(
            f"The header has {len(names)} names, but the rows have {width} cells. If commas serve "
            "as both separator and decimal mark, save the file again with semicolons or tabs."
        )
    for k in body:
        row = sheet.rows[k]
        if len(row) < width or any(row[width:]):
            raise ValueError(
                f"Line {sheet.lines[k]} has {len(row)} cells where the others have {width}: "
                f"{row[:8]}. Mend or remove that line."
            )
