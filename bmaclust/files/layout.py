"""Find the table in a sheet: its title, its header, its body and its footnotes."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise
from typing import NamedTuple

from bmaclust.data.numbers import (
    UNIT_NAME,
    UNITS,
    common_unit,
    is_censored,
    is_missing,
    mostly_numbers,
    readings,
    split_unit,
)
from bmaclust.support.alerts import Kind, listing, warn

# Rows from the lower half of the sheet that show its width and which columns hold numbers.
PROBED_ROWS = 200

# A caption is looked for this many rows above the header.
CAPTION_REACH = 3

# How a row of units says that a column has none.
NO_UNIT = ("-", "–", "—")

UNIT = re.compile(rf"[(\[].*[)\]]|[{UNITS}#].{{0,15}}|(1|[x×]?10\S*?)?\s?{UNIT_NAME}")

SUMMARY_WORDS = re.compile(r"(?i)((grand |sub-?)?totals?|sum|mean|average|median|overall):?")

# A question, or a label of several words, as survey tools write under a column's name.
QUESTION = re.compile(r"\w\s*\?|[^\W\d_]{2}\S*\s+\S+\s+\S")

# If so many columns of levels start with a cell that never recurs, that row is not an observation.
LEAST_HEADINGS = 3

NO_ROWS = "The file has a header but no rows. Check that it was saved in full."

PADDING = " \t\u00a0\u202f\u200b\ufeff\x1a"


class Sheet(NamedTuple):
    """The rows that are not blank, and the line on which each ends.

    A text file also has a separator, and may have lines that start with an unquoted #.
    """

    rows: list[list[str]]
    lines: list[int]
    separator: str | None = None
    hashed: frozenset[int] = frozenset()

    def without(self, lines: Collection[int]) -> "Sheet":
        """The sheet less these lines."""
        kept = [k for k, line in enumerate(self.lines) if line not in lines]
        return self._replace(rows=[self.rows[k] for k in kept], lines=[self.lines[k] for k in kept])


class Grid(NamedTuple):
    """Each column's name (None throughout if there is no header) and cells, and each row's line."""

    names: list[str | None]
    columns: list[tuple[str, ...]]
    lines: list[int]


def _is_value(cell: str) -> bool:
    return is_missing(cell) or bool(readings(cell))


class _Shape(NamedTuple):
    """The table's number of columns, how many of them are not empty, and which hold numbers."""

    width: int
    in_use: int
    numeric: list[int]

    def is_data(self, row: list[str]) -> bool:
        if not self.numeric:
            return len(row) >= self.width and sum(map(bool, row)) >= min(self.in_use - 1, 2)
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

    def could_be_header(self, row: list[str]) -> bool:
        """Whether a row above the data is wide enough to name the columns, and is not a title."""
        return len(row) >= self.width - 1 and not self.is_note(row)


def holds_numbers(sheet: Sheet) -> bool:
    """Whether the sheet has a column of numbers, as a cover note has not."""
    columns = _probe(_undress(sheet, set()).rows) if len(sheet.rows) > 1 else []
    return any(map(mostly_numbers, columns))


def find_table(
    written: Sheet, header: bool | None, missing: set[str], named: set[str], takes_text: bool
) -> Grid:
    """Cut the table out.

    `header` is the caller's word on whether it has one, `missing` their words for no value, and
    `named` the columns that they refer to. With `takes_text`, a table need have no numbers.
    """
    if written.hashed:
        written = _drop_comments(written, header, missing, named, takes_text)
    sheet = _undress(written, missing)
    rows, lines, shape = sheet.rows, sheet.lines, _measure(sheet, takes_text)
    start = _first_data_row(rows, shape)
    top = None if header is False else _find_header(sheet, start, shape, header)
    names = [] if top is None else written.rows[top]
    body = _trim_body(sheet, start if top is None else top + 1, names, shape)
    if len(names) == shape.width - 1 > 0:
        # Either each row ends in a separator, or R's write.table gave the row names no header.
        names = ["", *names] if any(rows[k][-1] for k in body) else [*names, ""]
    _check_widths(written, body, shape.width, names)
    columns = list(zip(*(written.rows[k][: shape.width] for k in body), strict=True))
    headings: list[str | None] = [*names[: shape.width]] or [None] * shape.width
    return Grid(headings, columns, [lines[k] for k in body])


def _drop_comments(
    sheet: Sheet, header: bool | None, missing: set[str], named: set[str], takes_text: bool
) -> Sheet:
    """The sheet without the lines that start with #, except for one that is the header."""
    rows = dict(zip(sheet.lines, sheet.rows, strict=True))
    plain = sheet.without(sheet.hashed)
    if len(plain.rows) < 2:
        return sheet
    plain = _undress(plain, missing)
    hashed = sum(n > plain.lines[0] and any(map(readings, rows[n][1:])) for n in sheet.hashed)
    others = sum(any(map(readings, row)) for row in plain.rows)
    if hashed > others or not others:  # They are identifiers, such as #12, or colours.
        if others:
            warn(
                Kind.COMMENT_LINES,
                "Most rows start with '#', so they were read as data. Delete any comments.",
            )
        return sheet

    shape = _measure(plain, takes_text)
    start = _first_data_row(plain.rows, shape)
    headers = [plain.lines[k] for k in range(start) if shape.could_be_header(plain.rows[k])]
    wants_names = header is not False and not headers and not shape.is_names(plain.rows[start])
    table_start = min([*headers, plain.lines[start]])
    dropped, reported = set(sheet.hashed), []
    for line in sorted(sheet.hashed, reverse=True):
        row = rows[line]
        bare = [row[0].lstrip("# "), *row[1:]]
        bare = bare[1:] if not bare[0] and len(row) > shape.width else bare
        fits = shape.in_use <= len(bare) and not any(bare[shape.width :])
        is_data = fits and shape.is_data(bare) and not shape.is_names(bare)
        # NumPy writes "# " before the header. In "#id" and "# of eggs" it is part of a name.
        is_prefix = row[0].startswith("# ") or (row[0] == "#" and sheet.separator == " ")
        is_name = row[0] in named or row[0].startswith("# of ") or "#" in "".join(row[1:])
        is_late = line > (table_start if is_prefix or not fits else plain.lines[start])
        if is_late or (is_data and not (header and wants_names)):
            reported.append(line)
        elif re.search(r"\w", "".join(bare)):  # A rule of dashes may lie below the header.
            if fits and (wants_names or not is_prefix):
                dropped.remove(line)
                if len(bare) < len(row) or (is_prefix and bare[0] and not is_name):
                    row[:] = bare
            wants_names = False
    if reported:
        warn(
            Kind.COMMENT_LINES,
            f"Line {listing(sorted(reported))} starts with '#', and was left out as a note: "
            f"{' '.join(rows[min(reported)])[:50]!r}. If it is data, remove the '#' or quote "
            "the cell.",
        )
    return sheet.without(dropped)


def _probe(rows: list[list[str]]) -> list[tuple[str, ...]]:
    """The columns of some rows from the sheet's lower half, which surely belong to the table."""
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


def _measure(sheet: Sheet, takes_text: bool) -> _Shape:
    if len(sheet.rows) == 1:
        raise ValueError(
            f"The file has only one line, {sheet.rows[0][:6]}. Check that it was saved in full."
        )
    columns = _probe(sheet.rows)
    numeric = [j for j, cells in enumerate(columns) if mostly_numbers(cells)]
    if not numeric and not takes_text:
        raise ValueError(
            f"No column of numbers was found; line {sheet.lines[-1]} reads {sheet.rows[-1][:6]}. "
            "If the cells are split wrongly, name the separator with separator=. To read text as "
            "levels, pass categorical=True."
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
    raise ValueError(NO_ROWS)


def _find_header(sheet: Sheet, start: int, shape: _Shape, header: bool | None) -> int | None:
    rows, lines, width = sheet.rows, sheet.lines, shape.width
    if width == 1 and start:
        if start > 1:
            name = rows[start - 1][0]
            warn(
                Kind.HEADER, f"{name!r} was taken as the header, and the lines above it as a title."
            )
        return start - 1
    above = [k for k in range(start) if shape.could_be_header(rows[k])]
    if above:
        # The fullest row; of equals the first, so that a row of units below it is noticed.
        fullness = [(min(sum(map(bool, rows[k])), width), len(rows[k]) == width) for k in above]
        return above[fullness.index(max(fullness))]
    first = rows[start]
    over_row_names = not first[0] and all(first[1:width]) and all(r[0] for r in rows[start + 1 :])
    # Among words, only their coming again below tells an observation from a header.
    below = (any(row[j : j + 1] == [c] for row in rows[start + 1 :]) for j, c in enumerate(first))
    is_names = shape.is_names(first) and (bool(shape.numeric) or 2 * sum(below) <= len(first))
    if header or is_names or over_row_names:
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
        Kind.HEADER,
        f"No header was found, so line {lines[start]} is the first observation. If it holds names, "
        "pass header=True.",
    )
    return None


def _is_sequence(cells: list[str]) -> bool:
    """Whether the cells count up evenly, as years and default column numbers do."""
    numbers = [float(cell) for cell in cells if cell.isdecimal()]
    steps = {after - before for before, after in pairwise(numbers)}
    return len(numbers) == len(cells) > 2 and len(steps) == 1 and min(steps) > 0


def _trim_body(sheet: Sheet, start: int, names: list[str], shape: _Shape) -> list[int]:
    """The rows from `start`, less repeats of the header, comments, footnotes, units and a total."""
    rows = sheet.rows
    body = [k for k in range(start, len(rows)) if rows[k] != names or shape.is_data(rows[k])]
    notes = {k for k in body if rows[k][0].startswith("# ") and not shape.is_data(rows[k])}
    while body and shape.is_note(rows[body[-1]]) and not shape.is_data(rows[body[-1]]):
        notes.add(body.pop())

    def leave_out(positions: Collection[int], why: str) -> None:
        warn(Kind.LINE_LEFT_OUT, f"Line {listing(sheet.lines[k] for k in sorted(positions))}{why}.")
        body[:] = [k for k in body if k not in positions]

    def is_summary(k: int) -> bool:
        """Whether its first word says so, and is not a level that recurs in its column."""
        j, word = next(((j, c) for j, c in enumerate(rows[k]) if not _is_value(c)), (0, ""))
        above = (rows[i][j : j + 1] == [word] for i in body if i != k)
        return bool(SUMMARY_WORDS.fullmatch(word)) and not any(above)

    if notes:
        leave_out(notes, f" was left out as a note: {max(rows[min(notes)], key=len)[:50]!r}")
    if not body:
        raise ValueError(NO_ROWS)
    if len(body) > 1 and {*rows[body[0]]} <= {"", *NO_UNIT}:
        leave_out(body[:1], ", which holds only dashes, was left out")
    for count, k in enumerate(body[:2] if len(body) > 2 else [], 1):
        if any(cell.startswith('{"ImportId"') for cell in rows[k]):
            why = " was left out, as a survey's question text and import identifiers"
            leave_out(body[:count], why)
    if names and (kind := _subheading([rows[k] for k in body], shape)):
        words = rows[body[0]]
        shown = [repr(words[j][:40]) for j in shape.numeric or range(shape.width) if words[j]]
        leave_out(body[:1], f" was taken as a row of {kind}, and left out: {listing(shown, 12)}")
        body[:] = [k for k in body if rows[k] != words]
    while len(body) > 1 and is_summary(body[-1]):
        leave_out(body[-1:], " is a total or a mean, and was left out")
    return body


def _subheading(body: list[list[str]], shape: _Shape) -> str | None:
    """Say "units" or "question text" if the first row holds those, and otherwise give None."""
    first = body[0]
    if len(first) < shape.width:
        return None
    words = {j: first[j] for j in shape.numeric if not is_missing(first[j])}
    if any(readings(word) or is_censored(word) for word in words.values()):
        return None
    rest = [row for row in body if row != first and len(row) >= shape.width]
    if not rest or any(row[j] == word for row in rest for j, word in words.items()):
        return None
    if words and all(map(UNIT.fullmatch, words.values())):
        return "units"
    # An observation would share an answer with other rows in some column of repeated levels.
    levelled = [j for j, c in enumerate(_probe(rest)[: shape.width]) if 2 * len({*c}) <= len(c)]
    heads = {j: first[j] for j in levelled if j not in shape.numeric and not is_missing(first[j])}
    if not any(row[j : j + 1] == [word] for row in body[1:] for j, word in heads.items()):
        words |= heads
        if len({*heads.values()}) >= LEAST_HEADINGS:
            return "question text"
    # Each column has a question of its own, whereas "not measured" would fill them all alike.
    is_varied = len({*words.values()}) > 1 or any("?" in word for word in words.values())
    return "question text" if is_varied and any(map(QUESTION.search, words.values())) else None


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
