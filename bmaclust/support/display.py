"""One description of an object, shown as HTML in a notebook and as plain text elsewhere."""

import html
import math
import textwrap
from typing import TypeAlias

import pandas as pd

Block: TypeAlias = str | pd.DataFrame

TEXT_WIDTH = 96

# These classes tell the typesetters of JupyterLab and nbconvert that "$" is text.
NO_MATHS = "tex2jax_ignore mathjax_ignore"


class Displayable:
    """Base for objects that describe themselves as a title, sentences and tables of strings.

    The HTML sets no colours, so it follows a light or a dark theme.
    """

    def _blocks(self) -> list[Block]:
        """The title, then sentences and tables. A table's index is not shown."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(map(_as_text, self._blocks()))

    def _repr_html_(self) -> str:
        title, *rest = self._blocks()
        body = "".join(map(_as_html, rest))
        return f'<div class="{NO_MATHS}"><p><strong>{_escape(str(title))}</strong></p>{body}</div>'


def _as_text(block: Block) -> str:
    if isinstance(block, str):
        return textwrap.fill(block, TEXT_WIDTH)
    return "\n".join(line.rstrip() for line in block.to_string(index=False).splitlines())


def _as_html(block: Block) -> str:
    if isinstance(block, str):
        return f"<p>{_escape(block)}</p>"
    return _split_dollars(block.to_html(index=False, border=0, escape=True))


def _escape(text: str) -> str:
    return _split_dollars(html.escape(text))


def _split_dollars(markup: str) -> str:
    """Put each "$" in an element of its own: typesetters never pair delimiters across elements."""
    return markup.replace("$", "<span>$</span>")


def with_error(value: float, error: float, decimals: int = 2) -> str:
    """Write ``value ± error`` down to the error's leading digit, and `decimals` places at most."""
    if not math.isfinite(value):
        return ""
    if not math.isfinite(error) or error <= 0:
        return f"{value:.{decimals}f}"
    places = min(max(-math.floor(math.log10(error)), 0), decimals)
    return f"{value:.{places}f} ± {max(error, 10.0**-places):.{places}f}"
