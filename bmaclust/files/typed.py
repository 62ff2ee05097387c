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

from bmaclust.support.alerts import warn
from bmaclust.support.arrays import Floats
from bmaclust.support.files import import_extra
from bmaclust.support.kinds import Kind

# SPSS stores dates and times as seconds; only a column's display format tells them from numbers.
SPSS_DATE = re.compile(r"[AEJS]?DATE|D?TIME|YMDHMS|MOYR|QYR|WKYR")

# What the readers raise for a date that the calendar cannot hold.
OUT_OF_RANGE = (ValueError, OverflowError)

# A reader takes the file's bytes and the columns that name rows or classes. It returns the table,
# and the columns of dates that it left as the numbers that the file stores.
Declared = tuple[pd.DataFrame, list[str]]


class Format(NamedTuple):
    """A format's name, its first bytes, the package that it needs, and its readers."""

    name: str
    start: bytes
    package: str
    read: Callable[[bytes, list[str]], Declared]
    value_labels: Callable[[bytes], dict[str, dict[Any, str]]] = lambda content: {}


def _read_arrow(content: bytes, labels: list[str]) -> Declared:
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
    return frame, []


def _spss(content: bytes, **options: Any) -> Any:
    import pyreadstat

    with tempfile.TemporaryDirectory("-bmaclust") as folder:  # This reader takes only a path.
        (file := Path(folder, "table.sav")).write_bytes(content)
        return pyreadstat.read_sav(str(file), **options)


def _read_spss(content: bytes, labels: list[str]) -> Declared:
    frame, about = _spss(content, disable_datetime_conversion=True)
    formats = about.original_variable_types
    dates = [name for name in formats if SPSS_DATE.match(formats[name] or "")]
    for name in {*labels} & {*dates}:
        with suppress(*OUT_OF_RANGE):
            frame[name] = _spss(content, usecols=[name])[0][name]
    return frame, dates


def _read_stata(content: bytes, labels: list[str]) -> Declared:
    def read(rows: int | None = None, **options: Any) -> pd.DataFrame:
        source = io.BytesIO(content)
        with pd.read_stata(source, iterator=True, convert_categoricals=False, **options) as file:
            return file.read(rows)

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
    return frame, dates


def _spss_labels(content: bytes) -> dict[str, dict[Any, str]]:
    return dict(_spss(content, metadataonly=True)[1].variable_value_labels)


def _stata_labels(content: bytes) -> dict[str, dict[Any, str]]:
    """Each column's value labels. Pandas tells whose they are only by applying them."""
    coded = pd.read_stata(io.BytesIO(content), convert_dates=False, convert_categoricals=False)
    try:
        labelled = pd.read_stata(io.BytesIO(content), convert_dates=False)
    except ValueError:
        warn(
            Kind.VALUE_LABELS,
            "Two values of some column have one label, so the file's value labels were not read.",
        )
        return {}
    return {
        name: {c: x for c, x in zip(coded[name], cells, strict=True) if isinstance(x, str)}
        for name, cells in labelled.select_dtypes("category").rename(columns=str).items()
    }


# Unless it is categorical, a coded answer is read as its code: a rating is often all labelled.
FORMATS = (
    Format("Parquet", rb"PAR1\x15", "pyarrow", _read_arrow),
    Format("Feather", rb"ARROW1\0", "pyarrow", _read_arrow),
    Format("SPSS", rb"\$FL[23]@\(#\)", "pyreadstat", _read_spss, _spss_labels),
    Format(
        "Stata", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0", "pandas", _read_stata, _stata_labels
    ),
)


def find_format(content: bytes) -> Format | None:
    """The format that these bytes are in, if it is one of these."""
    return next((each for each in FORMATS if re.match(each.start, content)), None)


def read_typed(content: bytes, path: Path, kind: Format, labels: list[str]) -> Declared:
    """The file's table, with NaN for every value that it declares missing, and its dates."""
    import_extra(kind.package, path)
    try:
        frame, dates = kind.read(content, labels)
    except MemoryError:
        raise
    except Exception as error:  # Each reader raises its own.
        raise ValueError(
            f"{path} is a {kind.name} file that cannot be read ({error}). It is damaged or cut "
            "short: copy or save it again."
        ) from error
    if frame.empty:
        raise ValueError(f"{path} is empty. Check that it was saved in full.")
    names = (" ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns)
    frame = frame.set_axis(list(names), axis=1)
    return frame, dates + [str(name) for name, column in frame.items() if column.dtype.kind in "mM"]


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
