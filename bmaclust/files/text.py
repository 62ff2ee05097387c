"""From the bytes of a text file to its cells: the encoding, the separator and the quoting."""

import codecs
import csv
import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from bmaclust.data.numbers import common_unit, mostly_numbers, readings, split_unit
from bmaclust.files.layout import PADDING, Sheet
from bmaclust.support.alerts import Kind, warn
from bmaclust.support.limits import require_memory

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

# A few accented names cannot tell code pages apart, so the commonest wins whenever it is plausible.
COMMONEST_CODE_PAGE = "cp1252"
MOST_CHAOS = 0.1

# In order of preference: a comma may be a decimal mark, and a space part of a name.
SEPARATORS = ("\t", ";", "|", ",", " ")

# A separator must give the same number of cells on this share of the first lines.
SNIFFED_LINES, LEAST_AGREEMENT = 200, 0.6

QUOTED = re.compile(r'(?<![^\t;|, \r\n])"[^"]*(?:""[^"]*)*"(?![^\t;|, \r\n])')

# A line that starts with #, unless that begins a spreadsheet's error, such as #N/A or #DIV/0!.
COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")


def read_text(content: bytes, path: Path, encoding: str | None, separator: str | None) -> Sheet:
    """Decode the file and split it into cells."""
    text = _decode(content, path, encoding)
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text):
        separator, text = separator or declared[1], text[declared.end() :]
    if separator is not None and len(separator) != 1:
        raise ValueError(f'separator must be one character, such as ";", not {separator!r}.')
    separator = separator or _find_separator(text[: 2**20])
    n_cells = re.subn(" +", "", text)[1] if separator == " " else text.count(separator)
    n_bytes = 80 * n_cells + 250 * text.count("\n") + 6 * len(text)  # Cells are Python strings.
    require_memory(n_bytes, f"Reading {path}", "Export fewer rows or columns, or use Parquet.")
    if separator != " ":
        text = re.sub(rf'" +(?={re.escape(separator)}|\r?$)', '"', text, flags=re.M)
    split = list(_split(text, separator, strict=True))
    hashed = frozenset(line for line, _, is_hashed in split if is_hashed)
    return Sheet([row for _, row, _ in split], [line for line, _, _ in split], separator, hashed)


def _decode(content: bytes, path: Path, encoding: str | None) -> str:
    marked = next((name for mark, name in MARKS.items() if content.startswith(mark)), None)
    head = content[:4096]
    if marked is None and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except LookupError as error:
        raise ValueError(f'encoding={encoding!r} is not known. Try "utf-8" or "cp1252".') from error
    except UnicodeError as error:
        if encoding or marked:
            raise ValueError(
                f"{path} is not valid {encoding or marked} ({error}). Name its encoding with "
                "encoding=, or save it again as UTF-8."
            ) from error
        text = "\0" if 0 in content else _decode_legacy(content)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{path} is not text, nor in a format that can be read: line {line} holds a NUL byte. "
            "Export it again as CSV."
        )
    return text


def _decode_legacy(content: bytes) -> str:
    from charset_normalizer import from_bytes

    foreign = [line for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(foreign[:SNIFFED_LINES])
    guess = from_bytes(sample, cp_isolation=[COMMONEST_CODE_PAGE], threshold=MOST_CHAOS).best()
    # Western text has accents here and there; other scripts have them in runs.
    western = guess is not None or not re.search(rb"[\x80-\xff]{3}", sample)
    guess = None if western else from_bytes(sample).best()
    name = COMMONEST_CODE_PAGE if guess is None else guess.encoding
    example = foreign[0].decode(name, errors="replace")[:60]
    warn(
        Kind.ENCODING,
        f"The file is not UTF-8, and was read as {name}: {example!r}. If that looks wrong, name "
        "the code page with encoding=.",
    )
    return content.decode(name, errors="replace")


def _split(text: str, separator: str, strict: bool) -> Iterator[tuple[int, list[str], bool]]:
    """Each row that is not blank: its last line, its cells, and whether it starts with #."""
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    source, number = io.StringIO(text, newline=None), 0
    dialect = csv.reader((), delimiter=separator, skipinitialspace=True, strict=strict).dialect
    for line in source:
        if line.startswith("# "):  # A quotation mark in a comment need not be closed.
            reader = csv.reader([line], dialect, strict=False)
        else:
            reader = csv.reader(chain([line], source), dialect)
        try:
            row = [cell.strip(PADDING) for cell in next(reader)]
        except csv.Error as error:
            if not strict:
                return
            raise ValueError(
                f"Line {number + 1} cannot be split into cells ({error}). Look for a stray "
                "quotation mark."
            ) from error
        number += reader.line_num
        if any(row):
            yield number, row, bool(COMMENT.match(line))


def _find_separator(head: str) -> str:
    """The mark that splits the first lines most like a table; a tab if there is one column."""
    lines = [line for line in head.splitlines() if line.strip()]
    plain = [line for line in lines if not line.startswith("# ")]
    lines = (plain if len(plain) > 1 else lines)[: 10 * SNIFFED_LINES]
    first = [line.strip(PADDING) for line in lines[:SNIFFED_LINES]]
    if _is_one_column_with_commas(first) or _is_one_column_with_units(first):
        return "\t"
    # A mark between quotation marks separates nothing.
    head = QUOTED.sub(lambda cell: re.sub(r"[\s;|,]", "", cell[0]), "\n".join(lines))
    scores = {mark: score for mark in SEPARATORS if (score := _score(head, mark))}
    return max(scores, key=scores.__getitem__, default="\t")


def _score(head: str, separator: str) -> tuple[bool, float] | None:
    """Rank a mark: first by whether it puts names over numbers, then by the numeric columns.

    The result is None if the mark leaves too many lines whole.
    """
    rows = [row for _, row, _ in islice(_split(head, separator, strict=False), SNIFFED_LINES)]
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths or widths.total() < LEAST_AGREEMENT * len(rows):
        return None
    width, count = widths.most_common(1)[0]
    even = ([split_unit(cell)[0] for cell in row] for row in rows if len(row) == width)
    numeric = [cells for cells in zip(*even, strict=True) if mostly_numbers(cells[1:])]
    is_named = any(cells[0] and not readings(cells[0]) for cells in numeric)
    if separator in "\t;" and numeric:  # Beside these, commas are likely to be decimal marks.
        return is_named, math.inf
    if separator != " ":
        return is_named, len(numeric)
    # A space splits titles and names as readily as a table, so it must split evenly, and it
    # loses to any other mark that gives a header.
    return (is_named, -1) if count >= LEAST_AGREEMENT * widths.total() else None


def _is_one_column_with_commas(lines: list[str]) -> bool:
    """Whether a lone name heads numbers like 5,1. Two columns would have two names."""
    if len(lines) < 2 or re.search(r"[,;\t]", lines[0]):
        return False
    numbers = all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?|NA", line) for line in lines[1:])
    return numbers and not all(line.startswith(f"{k},") for k, line in enumerate(lines[1:], 1))


def _is_one_column_with_units(lines: list[str]) -> bool:
    """Whether a lone name heads numbers like 5 cm, which a space would split."""
    return len(lines) > 1 and not re.search(r"[,;|\s]", lines[0]) and bool(common_unit(lines[1:]))
