"""Files that declare their columns' names, types and missing codes, which pandas reads."""

import io
import re
import tempfile
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from bmaclust.data.files.archives import EXTRA
from bmaclust.support.arrays import Floats


class Format(NamedTuple):
    """A format's name, its first bytes, the package that pandas needs for it, and its reader."""

    name: str
    start: bytes
    package: str
    read: Callable[[bytes], pd.DataFrame]


def _read_spss(content: bytes) -> pd.DataFrame:
    with tempfile.TemporaryDirectory("-bmaclust") as folder:  # This reader takes only a path.
        (file := Path(folder, "table.sav")).write_bytes(content)
        return pd.read_spss(file, convert_categoricals=False)


# A coded answer is read as its code, not as its label: a rating of 1 to 5 is often all labelled.
FORMATS = (
    Format("Parquet", rb"PAR1\x15", "pyarrow", lambda raw: pd.read_parquet(io.BytesIO(raw))),
    Format("Feather", rb"ARROW1\0", "pyarrow", lambda raw: pd.read_feather(io.BytesIO(raw))),
    Format("SPSS", rb"\$FL[23]@\(#\)", "pyreadstat", _read_spss),
    Format(
        "Stata",
        rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\0",
        "pandas",
        lambda raw: pd.read_stata(io.BytesIO(raw), convert_categoricals=False),
    ),
)


def find_format(content: bytes) -> Format | None:
    """The format that these bytes are in, if it is one of these."""
    return next((each for each in FORMATS if re.match(each.start, content)), None)


def read_typed(content: bytes, path: Path, kind: Format) -> pd.DataFrame:
    """The file's table, with NaN for every value that it declares to be missing."""
    try:
        frame = kind.read(content)
    except ImportError as error:
        raise ImportError(
            f"{path} is a {kind.name} file, and needs {kind.package}. {EXTRA}"
        ) from error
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
    return frame.set_axis(list(names), axis=1)


def as_numbers(column: pd.Series) -> Floats | None:
    """A column's values if it is declared numeric and has any; otherwise None."""
    present = column.dropna()
    is_decimal = column.dtype.kind == "O" and all(isinstance(cell, Decimal) for cell in present)
    if present.empty or not (column.dtype.kind in "iuf" or is_decimal):
        return None
    values = column.astype(object).fillna(np.nan) if is_decimal else column
    numbers: Floats = values.to_numpy(np.float64, copy=True, na_value=np.nan)
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:
        # Stata's usual type. Its 3.8 would widen to 3.79999995, which no missing code matches.
        return numbers.astype(np.float32).astype(str).astype(np.float64)
    return numbers


def as_cells(column: pd.Series) -> tuple[str, ...]:
    """A column as a text file would hold it."""
    whole = (int(c) if isinstance(c, float) and c.is_integer() else c for c in column.tolist())
    return tuple("" if pd.isna(cell) is True else str(cell).strip() for cell in whole)
