"""Files that declare their columns' names, types and missing codes."""

import io
import re
import tempfile
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.support.alerts import Kind, warn
from bmaclust.support.arrays import Floats
from bmaclust.support.files import import_extra

# SPSS stores dates and times as seconds; only a column's display format tells them from numbers.
SPSS_DATE = re.compile(r"[AEJS]?DATE|D?TIME|YMDHMS|MOYR|QYR|WKYR")

# Up to Stata 13, a file does not say how its text is encoded.
OLD_STATA = rb"<stata_dta><header><release>117|[\x66-\x73][\x01\x02]\x01\0"

# What the readers raise for a date that the calendar cannot hold.
OUT_OF_RANGE = (ValueError, OverflowError)


class Declared(NamedTuple):
    """A file's table, its columns of dates that were left as numbers, and its value labels."""

    frame: pd.DataFrame
    dates: list[str]
    value_labels: Callable[[], dict[str, dict[Any, Any]]]


class Format(NamedTuple):
    """A format's name, its first bytes, the package that it needs, and its reader.

    A reader takes the file's bytes, the columns that name rows or classes, and any encoding.
    """

    name: str
    start: bytes
    package: str
    read: Callable[[bytes, list[str], str | None], Declared]
    takes_encoding: bool = False


def _read_arrow(content: bytes, labels: list[str], encoding: str | None) -> Declared:
    import pyarrow
    from pyarrow import feather, parquet

    # Until pandas has told Arrow of its periods, a column of them would be read as integers.
    pyarrow.array(pd.array([], "period[D]"))
    source = pyarrow.BufferReader(content)
    is_parquet = content.startswith(b"PAR1")
    table = parquet.ParquetFile(source).read() if is_parquet else feather.read_table(source)
    # Integers with a null would be rounded to floats, and a date out of range would be an error.
    kinds = (pyarrow.int64(), pyarrow.uint64(), pyarrow.date32(), pyarrow.date64())
    types = {kind: pd.ArrowDtype(kind) for kind in kinds}

    def to_dtype(kind: Any) -> Any:
        is_pandas = getattr(kind, "extension_name", "").startswith("pandas.")
        return kind.to_pandas_dtype() if is_pandas else types.get(kind)

    frame = table.to_pandas(types_mapper=to_dtype)
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    usual = [
        pd.Index(level.tolist(), name=level.name) if type(level.dtype) is pd.ArrowDtype else level
        for level in levels
    ]
    frame.index = usual[0] if len(usual) == 1 else pd.MultiIndex.from_arrays(usual)
    # Parquet holds categories of numbers as numbers, so each of their values is its own label.
    about = (table.schema.pandas_metadata or {}).get("columns", [])
    coded = {own["field_name"] for own in about if own["pandas_type"] == "categorical"}
    coded &= {field.name for field in table.schema if pyarrow.types.is_primitive(field.type)}
    return Declared(frame, [], lambda: {n: {x: x for x in table[n].to_pylist()} for n in coded})


def _spss(content: bytes, **options: Any) -> Any:
    import pyreadstat

    with tempfile.TemporaryDirectory("-bmaclust") as folder:  # This reader takes only a path.
        (file := Path(folder, "table.sav")).write_bytes(content)
        return pyreadstat.read_sav(str(file), **options)


def _read_spss(content: bytes, labels: list[str], encoding: str | None) -> Declared:
    frame, about = _spss(content, disable_datetime_conversion=True, encoding=encoding)
    formats = about.original_variable_types
    dates = [name for name in formats if SPSS_DATE.match(formats[name] or "")]
    for name in {*labels} & {*dates}:
        with suppress(*OUT_OF_RANGE):
            frame[name] = _spss(content, usecols=[name], encoding=encoding)[0][name]
    return Declared(frame, dates, lambda: about.variable_value_labels)


def _read_stata(content: bytes, labels: list[str], encoding: str | None) -> Declared:
    def read(rows: int | None = None, **options: Any) -> pd.DataFrame:
        source = io.BytesIO(content)
        with pd.read_stata(source, iterator=True, convert_categoricals=False, **options) as file:
            return file.read(rows)

    def decode(text: Any) -> Any:
        """Pandas reads a file that names no encoding as Latin-1, which keeps every byte."""
        is_encoded = encoding and isinstance(text, str)
        return text.encode("latin-1").decode(encoding) if is_encoded else text

    def find_dates(names: list[str]) -> list[str]:
        """The columns whose first cell pandas turns into a date, or fails to."""
        try:
            return [n for n, cells in read(1, columns=names).items() if cells.dtype.kind in "MO"]
        except OUT_OF_RANGE:
            half = len(names) // 2
            return find_dates(names[:half]) + find_dates(names[half:]) if half else names

    frame = read(convert_dates=False)
    numeric = frame.select_dtypes("number").columns.tolist()
    dates = find_dates(numeric) if numeric and len(frame) else []
    for name in {*labels} & {*dates}:
        with suppress(*OUT_OF_RANGE):
            frame[name] = read(columns=[name])[name]
    texts = frame.columns.difference(numeric)
    if encoding:
        frame = frame.assign(**{name: frame[name].map(decode) for name in texts})
    elif re.match(OLD_STATA, content) and (
        odd := [x for n in texts for x in frame[n].unique() if not x.isascii()]
    ):
        warn(
            Kind.ENCODING,
            f"The file names no encoding, and was read as Latin-1: {odd[0]!r}. If that looks "
            "wrong, name the code page with encoding=.",
        )
    return Declared(frame.rename(columns=decode), dates, lambda: _stata_labels(content, decode))


def _stata_labels(content: bytes, decode: Callable[[str], str]) -> dict[str, dict[Any, str]]:
    """Each column's value labels. Pandas tells whose they are only by applying them.

    It refuses to apply a label that repeats, so each is first replaced by its set's name and code.
    """
    with pd.read_stata(io.BytesIO(content), iterator=True, convert_dates=False) as file:
        sets = {}
        for name, own in file.value_labels().items():
            sets[name] = {code: decode(label) for code, label in own.items()}
            own.update({code: f"{name} {code}" for code in own})
        labelled = file.read().select_dtypes("category")
    return {
        decode(str(name)): sets[label.rpartition(" ")[0]]
        for name, cells in labelled.items()
        for label in cells.cat.categories
        if isinstance(label, str)
    }


# Unless it is categorical, a coded answer is read as its code: a rating is often all labelled.
FORMATS = (
    Format("Parquet", rb"PAR1\x15", "pyarrow", _read_arrow),
    Format("Feather", rb"ARROW1\0", "pyarrow", _read_arrow),
    Format("SPSS", rb"\$FL[23]@\(#\)", "pyreadstat", _read_spss, takes_encoding=True),
    Format("Stata", OLD_STATA, "pandas", _read_stata, takes_encoding=True),
    Format("Stata", rb"<stata_dta>", "pandas", _read_stata),
)


def find_format(content: bytes) -> Format | None:
    """The format that these bytes are in, if it is one of these."""
    return next((each for each in FORMATS if re.match(each.start, content)), None)


def read_typed(
    content: bytes, path: Path, kind: Format, labels: list[str], encoding: str | None
) -> Declared:
    """The file's table, with NaN for every value that it declares missing, and its dates."""
    import_extra(kind.package, path)
    try:
        frame, dates, value_labels = kind.read(content, labels, encoding)
    except MemoryError:
        raise
    except Exception as error:  # Each reader raises its own.
        other_cause = f" Or encoding={encoding!r} is wrong." if encoding else ""
        raise ValueError(
            f"{path} is a {kind.name} file that cannot be read ({error}). It is damaged or cut "
            f"short: copy or save it again.{other_cause}"
        ) from error
    if frame.empty:
        raise ValueError(f"{path} is empty. Check that it was saved in full.")
    names = (" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns)
    frame = frame.set_axis(list(names), axis=1)
    dates += [str(name) for name, column in frame.items() if column.dtype.kind in "mM"]
    return Declared(frame, dates, value_labels)


def as_numbers(column: pd.Series) -> Floats | None:
    """A column's values if it is declared numeric and has any; otherwise None."""
    is_decimal = column.dtype.kind == "O" and all(isinstance(c, Decimal) for c in column.dropna())
    if not (column.dtype.kind in "iuf" or is_decimal) or column.isna().all():
        return None
    values = column.astype(object).where(column.notna(), np.nan) if is_decimal else column
    numbers: Floats = values.to_numpy(np.float64, copy=True, na_value=np.nan)
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:
        # Stata's usual type. Its 3.8 would widen to 3.79999995.
        return numbers.astype(np.float32).astype(str).astype(np.float64)
    if column.dtype.kind != "f" and np.nanmax(np.abs(numbers)) >= 2**53:
        warn(
            Kind.NUMBERS_ROUNDED,
            f"Column {column.name!r} has numbers too long to be held exactly, which were rounded. "
            f"If they are identifiers, pass id_column={column.name!r}, which keeps every digit.",
        )
    return numbers


def as_cells(column: pd.Series) -> tuple[str, ...]:
    """A column as a text file would hold it."""
    whole = (int(c) if isinstance(c, float) and c.is_integer() else c for c in column.tolist())
    return tuple("" if pd.isna(cell) is True else str(cell).strip() for cell in whole)
