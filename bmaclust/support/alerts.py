"""Warnings, and the wording that messages share."""

import sys
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType
from typing import NamedTuple

import pandas as pd

from bmaclust.support.kinds import Kind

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
