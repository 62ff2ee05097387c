"""From a file's bytes to rows of text cells."""

import codecs
import csv
import io
import re
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bmaclust.data.files.archives import EXTRA
from bmaclust.data.files.numbers import common_unit
from bmaclust.support.alerts import listing, warn

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

WORKBOOKS = {b"PK\x03\x04": "openpyxl", b"\xd0\xcf\x11\xe0": "xlrd"}

# A few accented names cannot tell code pages apart, so the commonest wins whenever it is plausible.
COMMONEST_CODE_PAGE = "cp1252"
MOST_CHAOS = 0.1

# In order of preference: a comma may be a decimal mark, and a space part of a name.
SEPARATORS = ("\t", ";", "|", ",", " ")

# A separator must give the same number of cells on this share of the first lines.
SNIFFED_LINES, LEAST_AGREEMENT = 200, 0.6

PADDING = " \t\u00a0\u202f\u200b\ufeff\x1a"


class Sheet(NamedTuple):
    """The rows that are not blank, the line on which each ends, and the separator if any."""

    rows: list[list[str]]
    lines: list[int]
    separator: str | None


def read_cells(
    content: bytes, path: Path, sheet: Any, encoding: str | None, separator: str | None
) -> Sheet:
    """Read a workbook or a text file, whichever its content says that it is."""
    engine = next((name for start, name in WORKBOOKS.items() if content.startswith(start)), None)
    if engine is not None:
        numbered, separator = _read_workbook(content, path, sheet, engine), None
    elif sheet is not None:
        raise ValueError(f"{path} is a text file, so it has no sheets. Leave sheet out.")
    else:
        numbered, separator = _read_text(_decode(content, path, encoding), separator)
    trimmed = ((line, [cell.strip(PADDING) for cell in row]) for line, row in numbered)
    kept = [(line, row) for line, row in trimmed if any(row)]
    if not kept:
        raise ValueError(f"{path} is empty. Check that it was saved in full.")
    return Sheet([row for _, row in kept], [line for line, _ in kept], separator)


def _read_workbook(
    content: bytes, path: Path, sheet: Any, engine: Any
) -> list[tuple[int, list[str]]]:
    # xlrd would print its remarks on standard output.
    options = {"logfile": io.StringIO()} if engine == "xlrd" else {}
    try:
        as_written = {"header": None, "dtype": object, "na_filter": False}
        frames = pd.read_excel(
            io.BytesIO(content), None, engine=engine, engine_kwargs=options, **as_written
        )
    except ImportError as error:
        raise ImportError(f"The workbook {path} needs {engine}. {EXTRA}") from error
    except Exception as error:  # zipfile, the XML parser and each engine raise their own.
        raise ValueError(
            f"{path} is not a readable Excel workbook: it is damaged, protected, or another "
            "program's. Save it again as .xlsx or CSV."
        ) from error
    names = [name for name, frame in frames.items() if frame.size] or list(frames)
    if sheet is None and len(names) > 1:
        warn(
            f"The workbook has the sheets {listing(map(repr, names))}; the first was read. "
            "Choose with sheet=."
        )
    if isinstance(sheet, int) and 0 <= sheet < len(frames):
        sheet = list(frames)[sheet]
    if sheet is not None and sheet not in frames:
        raise ValueError(
            f"There is no sheet {sheet!r}. The sheets are {listing(map(repr, frames))}."
        )
    cells = frames[names[0] if sheet is None else sheet].to_numpy().tolist()
    # pandas turns an error such as #DIV/0! into NaN, and leaves an empty cell as "".
    return [(k + 1, ["#ERROR" if c != c else str(c) for c in row]) for k, row in enumerate(cells)]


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
        f"The file is not UTF-8, and was read as {name}: {example!r}. If that looks wrong, name "
        "the code page with encoding=."
    )
    return content.decode(name, errors="replace")


def _split(text: str, separator: str, strict: bool) -> Any:
    if separator == " ":
        text = re.sub(r"(?m)^ +| +(?=\r?$)", "", text)
    source = io.StringIO(text, newline=None)
    return csv.reader(source, delimiter=separator, skipinitialspace=True, strict=strict)


def _read_text(text: str, separator: str | None) -> tuple[list[tuple[int, list[str]]], str]:
    if declared := re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text):
        separator, text = separator or declared[1], text[declared.end() :]
    if separator is not None and len(separator) != 1:
        raise ValueError(f'separator must be one character, such as ";", not {separator!r}.')
    separator = separator or _find_separator(text)
    if separator != " ":
        text = re.sub(rf'" +(?={re.escape(separator)}|\r?$)', '"', text, flags=re.M)
    reader, numbered = _split(text, separator, strict=True), []
    try:
        for row in reader:
            numbered.append((reader.line_num, row))
    except csv.Error as error:
        line = numbered[-1][0] + 1 if numbered else 1
        raise ValueError(
            f"Line {line} cannot be split into cells ({error}). Look for a stray quotation mark."
        ) from error
    return numbered, separator


def _find_separator(text: str) -> str:
    head = text[: 2**20]
    lines = [line.strip(PADDING) for line in head.splitlines()[:SNIFFED_LINES] if line.strip()]
    if _is_one_column_with_commas(lines) or _is_one_column_with_units(lines):
        return "\t"
    for separator in SEPARATORS:
        try:
            rows = list(islice(filter(any, _split(head, separator, strict=False)), SNIFFED_LINES))
        except csv.Error:
            continue
        wide = [len(row) for row in rows if len(row) > 1]
        if wide and len(wide) >= LEAST_AGREEMENT * len(rows):
            # A space splits titles and names as readily as a table, so it must split evenly.
            steady = Counter(wide).most_common(1)[0][1] >= LEAST_AGREEMENT * len(wide)
            if separator != " " or steady:
                return separator
    return "\t"


def _is_one_column_with_commas(lines: list[str]) -> bool:
    """Whether a lone name heads numbers like 5,1. Two columns would have two names."""
    if len(lines) < 2 or re.search(r"[,;\t]", lines[0]):
        return False
    numbers = all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?|NA", line) for line in lines[1:])
    return numbers and not all(line.startswith(f"{k},") for k, line in enumerate(lines[1:], 1))


def _is_one_column_with_units(lines: list[str]) -> bool:
    """Whether a lone name heads numbers like 5 cm, which a space would split."""
    return len(lines) > 1 and not re.search(r"[,;|\s]", lines[0]) and bool(common_unit(lines[1:]))
