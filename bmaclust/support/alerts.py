"""Warnings, the kinds that tell them apart, and the wording that messages share."""

import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import StrEnum
from pathlib import Path
from types import FrameType
from typing import NamedTuple

import pandas as pd


class Kind(StrEnum):
    """What a warning or a finding is about. Saved results hold the values, so never change one."""

    # Reading a file.
    ENCODING = "encoding"
    SHEET = "sheet"
    FORMULAS = "formulas"
    HEADER = "header"
    COMMENT_LINES = "comment lines"
    LINE_LEFT_OUT = "line left out"
    COLUMN_LEFT_OUT = "column left out"
    UNNAMED_COLUMN = "unnamed column"
    UNITS = "units"
    CENSORED_VALUES = "censored values"
    SPREADSHEET_DATES = "spreadsheet dates"
    VALUE_LABELS = "value labels"
    DOUBTFUL_LABEL = "doubtful label"
    NUMBERS_ROUNDED = "numbers rounded"

    # The table.
    FAR_VALUES = "far values"
    EMPTY_ROWS = "empty rows"
    CLASS_WITHOUT_WEIGHT = "class without weight"
    SURVEY_WEIGHTS = "survey weights"
    UNEVEN_WEIGHTS = "uneven weights"
    NO_CATEGORICAL_COLUMN = "no categorical column"
    SIMILAR_LEVELS = "similar levels"
    MANY_LEVELS = "many levels"
    NON_RESPONSE = "non-response"
    TIED_VALUES = "tied values"
    DEPENDENT_COLUMNS = "dependent columns"
    DERIVED_COLUMNS = "derived columns"
    SERIAL_NUMBER = "serial number"
    REPEATED_ROWS = "repeated rows"
    SKEW = "skew"

    # The fits.
    ONE_POPULATION = "one population"
    PERHAPS_ONE_POPULATION = "perhaps one population"
    FLOOR = "floor"
    AT_A_FLOOR = "at a floor"
    NOT_CONVERGED = "not converged"
    NOT_SETTLED = "not settled"
    NOT_IDENTIFIED = "not identified"
    ROUNDING_ADDED = "rounding added"
    LOCAL_DEPENDENCE = "local dependence"
    SPARSE_TABLE = "sparse table"
    NO_RIVALS = "no rivals"
    DEGENERATE_FIT = "degenerate fit"
    FEW_REPLICATES = "few replicates"

    # The prior, the evidence and the draws.
    UNEQUAL_SCALES = "unequal scales"
    PRIOR_FAR_FROM_DATA = "prior far from data"
    UNRELIABLE_EVIDENCE = "unreliable evidence"
    IMPRECISE_EVIDENCE = "imprecise evidence"
    TARGET_MISSED = "target missed"
    METHOD_FAILED = "method failed"
    SCREENED_OUT = "screened out"
    VIEW_NOT_FITTED = "view not fitted"
    PARETO_K = "pareto k"
    DIVERGENCES = "divergences"
    CHAINS_DISAGREE = "chains disagree"
    FEW_EFFECTIVE_DRAWS = "few effective draws"
    REPEATED_DRAWS = "repeated draws"
    UNCHECKED_DRAWS = "unchecked draws"
    MEMBERSHIPS_NOT_KEPT = "memberships not kept"

    # The average.
    FEW_ROWS = "few rows"
    UPPER_BOUNDS = "upper bounds"
    ONE_CLUSTER = "one cluster"
    WEIGHT_LEFT_OUT = "weight left out"
    TOP_OF_RANGE = "top of range"
    OUTVOTED = "outvoted"
    MODELS_DISAGREE = "models disagree"
    ONE_COLUMN = "one column"
    BELOW_ROUNDING = "below rounding"
    ON_ONE_VALUE = "on one value"
    CONSENSUS_SIZE = "consensus size"

    # Outside variables.
    ROWS_LEFT_OUT = "rows left out"
    CLUSTERED_VARIABLE = "clustered variable"
    COLLINEAR_COVARIATES = "collinear covariates"
    SEPARATION = "separation"
    DIRECT_EFFECT = "direct effect"
    NUMBERS_AS_TEXT = "numbers as text"
    ERROR_NOT_COUNTED = "error not counted"

    # Saving, and the call itself.
    FILE_NAME = "file name"
    NOT_SAVED = "not saved"
    SAVED_AS_TEXT = "saved as text"
    UNUSED_ARGUMENT = "unused argument"
    NUMBA_VERSION = "numba version"
    OTHER = "other"

    def __repr__(self) -> str:
        return repr(self.value)

    @classmethod
    def _missing_(cls, value: object) -> "Kind":
        """A file that a later version saved may hold a kind that this one lacks."""
        return cls.OTHER


PACKAGE_FOLDER = Path(__file__).parents[1]

_thread = threading.local()


class BMAWarning(UserWarning):
    """A result stands, but something about it needs the analyst's attention.

    Attributes
    ----------
    kind : str
        What the warning is about, such as ``"far values"``. The wording of a message may change
        between versions, but its kind does not. For a warning ``w`` that
        ``warnings.catch_warnings(record=True)`` recorded, it is ``w.message.kind``.
    """

    def __init__(self, *args: object, kind: Kind = Kind.OTHER) -> None:
        super().__init__(*args)
        self.kind = kind


def warn(kind: Kind, message: str) -> None:
    """Raise a `BMAWarning` that points at the caller's line, however deep the cause lies."""
    if (held := getattr(_thread, "held", None)) is not None:
        held.append(Finding(kind, message))
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(BMAWarning(message, kind=kind), stacklevel=level)


class Finding(NamedTuple):
    """A reason to doubt a clustering, which is warned of once and then kept with the result."""

    kind: Kind
    message: str


def findings_table(findings: Iterable[Finding]) -> pd.DataFrame:
    """A row for each finding, with its kind as plain text."""
    return pd.DataFrame([(str(kind), text) for kind, text in findings], columns=["kind", "message"])


def announce(findings: Iterable[Finding]) -> None:
    """Warn of each finding."""
    for finding in findings:
        warn(*finding)


@contextmanager
def holding_warnings(held: list[Finding]) -> Iterator[None]:
    """Put this thread's warnings in `held`, for the thread that has the caller's line."""
    _thread.held = held
    try:
        yield
    finally:
        _thread.held = None


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a sentence, cutting a long list short: ``a, b and 3 more``."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
