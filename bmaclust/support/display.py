"""How objects and progress are shown: as HTML in a notebook, and as text elsewhere."""

import html
import math
import sys
import textwrap
import time
from collections.abc import Callable
from typing import Any, TypeAlias

import pandas as pd

Block: TypeAlias = str | pd.DataFrame

TEXT_WIDTH = 96

# A weight with more error than this is printed with its interval.
LARGE_ERROR = 0.05

# These classes tell the typesetters of JupyterLab and nbconvert that "$" is text.
NO_MATHS = "tex2jax_ignore mathjax_ignore"

# A job shorter than this ends before a bar could be read.
QUIET_SECONDS = 0.5
REDRAW_SECONDS = 0.2


class Displayable:
    """Base for objects that describe themselves as a title, sentences and tables of strings.

    The HTML sets no colours, so it follows a light or a dark theme.
    """

    def _blocks(self) -> list[Block]:
        """The title, then sentences and tables. A table's index is not shown."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        title, *rest = self._blocks()
        body = "".join(map(_as_html, rest))
        return f'<div class="{NO_MATHS}"><p><strong>{_escape(str(title))}</strong></p>{body}</div>'


def blocks_of(shown: Displayable) -> list[Block]:
    """An object's title, and then its sentences and tables."""
    return shown._blocks()


def as_text(shown: Displayable, reword: Callable[[str], str] = str) -> str:
    """The plain text, with each sentence passed through `reword`."""
    blocks = (reword(block) if isinstance(block, str) else block for block in shown._blocks())
    return "\n\n".join(map(_as_text, blocks))


def _as_text(block: Block) -> str:
    if isinstance(block, str):
        return "\n\n".join(textwrap.fill(_printable(p), TEXT_WIDTH) for p in block.split("\n\n"))
    table = block.map(_printable).rename(columns=_printable).to_string(index=False)
    return "\n".join(line.rstrip() for line in table.splitlines())


def _printable(cell: Any) -> Any:
    """Text that standard output can encode; what it lacks is spelled out or escaped.

    Our own symbols are always kept within cp1252, in which Windows writes files and pipes.
    """
    if not isinstance(cell, str):
        return cell
    text = cell.replace("−", "-").replace("ΔBIC", "delta BIC")
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace("±", "+/-")
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _as_html(block: Block) -> str:
    if isinstance(block, str):
        return "".join(f"<p>{_escape(paragraph)}</p>" for paragraph in block.split("\n\n"))
    return _split_dollars(block.to_html(index=False, border=0, escape=True))


def _escape(text: str) -> str:
    return _split_dollars(html.escape(text))


def _split_dollars(markup: str) -> str:
    """Put each "$" in an element of its own: typesetters never pair delimiters across elements."""
    return markup.replace("$", "<span>$</span>")


def short_count(total: float) -> str:
    """A number of rows, which has one decimal if their weights are not whole."""
    return f"{total:,.1f}".removesuffix(".0")


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" and "1,200 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def with_error(value: float, error: float, decimals: int = 2) -> str:
    """Write ``value ± error`` down to the error's leading digit, and `decimals` places at most.

    An error too small for those places is written as a bound: ``0.500 ± <0.001``.
    """
    if not math.isfinite(value):
        return ""
    if not math.isfinite(error) or error <= 0:
        return f"{value:.{decimals}f}"
    places = min(max(-math.floor(math.log10(error)), 0), decimals)
    least = 10.0**-places
    return f"{value:.{places}f} ± {'<' * (error < least / 2)}{max(error, least):.{places}f}"


def with_limits(lower: float, upper: float, decimals: int = 1) -> str:
    """Write an interval, or nothing if neither limit is known."""
    is_known = math.isfinite(lower) or math.isfinite(upper)
    return f"{lower:.{decimals}f} to {upper:.{decimals}f}" if is_known else ""


def with_spread(weight: Any, error: Any, lower: Any, upper: Any) -> str:
    """Write a weight with its error, or with its limits if that is large."""
    if error > LARGE_ERROR:
        return f"{weight:.2f} ({with_limits(lower, upper, decimals=2)})"
    return with_error(weight, float(error), decimals=3)


def telling_digits(values: Any) -> list[str]:
    """Numbers with four significant digits, or as many more as show two digits of their range."""
    size, span = max(map(abs, values), default=0), max(values, default=0) - min(values, default=0)
    needed = math.floor(math.log10(size)) - math.floor(math.log10(span)) + 2 if span > 0 else 0
    digits = 4 if needed <= 4 else min(max(needed, math.floor(math.log10(size)) + 1), 15)
    return [f"{value:#.{digits}g}".removesuffix(".") for value in values]


class Progress:
    """Show how far the current stage is, and leave nothing behind on `close`."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._next_draw = time.monotonic() + QUIET_SECONDS
        self._bar: _TerminalBar | _NotebookBar | None = None

    def show(self, stage: str, done: int, total: int) -> None:
        """Redraw the bar, unless it was drawn a moment ago."""
        if not self._enabled or time.monotonic() < self._next_draw:
            return
        self._next_draw = time.monotonic() + REDRAW_SECONDS
        if self._bar is None:
            self._bar = _NotebookBar() if _in_notebook() else _TerminalBar()
        self._bar.draw(stage, done, total)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _TerminalBar:
    def __init__(self) -> None:
        from rich import console, progress

        screen = console.Console(stderr=True)
        self._bar = progress.Progress(
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
            console=screen,
            transient=True,
            auto_refresh=False,
            disable=not screen.is_terminal,
        )
        self._task = self._bar.add_task("")
        self._bar.start()

    def draw(self, stage: str, done: int, total: int) -> None:
        self._bar.update(self._task, description=stage, completed=done, total=total, refresh=True)

    def close(self) -> None:
        if not self._bar.disable:
            self._bar.stop()


class _NotebookBar:
    """A plain ``<progress>`` element: rich's own notebook bar needs ipywidgets."""

    def __init__(self) -> None:
        from IPython.display import display

        self._handle: Any = display({"text/plain": ""}, raw=True, display_id=True)

    def draw(self, stage: str, done: int, total: int) -> None:
        bar = f'<progress value="{done}" max="{total}"></progress>'
        markup, text = f"{html.escape(stage)} {bar} {done}/{total}", f"{stage} {done}/{total}"
        self._handle.update({"text/html": markup, "text/plain": text}, raw=True)

    def close(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)
