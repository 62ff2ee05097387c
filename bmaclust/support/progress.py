"""A progress bar for terminals and notebooks that stays out of the way of short jobs."""

import html
import sys
import time
from typing import Any

# A job shorter than this ends before a bar could be read.
QUIET_SECONDS = 0.5
REDRAW_SECONDS = 0.2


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
        count = f"{done}/{total}"
        shown = {
            "text/html": f"{html.escape(stage)} {bar} {count}",
            "text/plain": f"{stage} {count}",
        }
        self._handle.update(shown, raw=True)

    def close(self) -> None:
        self._handle.update({"text/plain": ""}, raw=True)
