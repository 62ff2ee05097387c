"""Warnings, and the wording that messages share."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

PACKAGE_FOLDER = Path(__file__).parents[1]


class BMAWarning(UserWarning):
    """A result stands, but something about it needs the analyst's attention."""


def warn(message: str) -> None:
    """Raise a `BMAWarning` that points at the caller's line, however deep the cause lies."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and Path(frame.f_code.co_filename).is_relative_to(PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, BMAWarning, stacklevel=level)


def listing(items: Iterable[object], most: int = 6) -> str:
    """Join items for a sentence, cutting a long list short: ``a, b and 3 more``."""
    words = [str(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
