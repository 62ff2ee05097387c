"""The steps that a numeric family supplies, so that a mixed model can have it as a part.

With those of `em.kernels.steps`, they are all that the pass over a mixed table knows of it. `part`
is the family's record, and `own` its flat state. The bodies here are those of an absent part.
"""

from typing import Any

from bmaclust.model.rows import BLOCK_ROWS
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import generic


@generic
def begin(part: Any, own: Floats, shares: Floats) -> tuple[Floats, int]:
    """Clear the sums. Returns the space (G, ·) that `score` fills, and the rows in a block."""
    return shares, BLOCK_ROWS


@generic
def score(part: Any, own: Floats, start: int, size: int) -> None:
    """Shares ← log π_g plus the log density of the numeric cells, for `size` rows from `start`."""


@generic
def gather(part: Any, own: Floats, start: int, size: int, last: bool, rng: Any, mode: int) -> None:
    """Add those rows to the sums, by their shares. `rng` is None in EM."""


@generic
def finish(part: Any, own: Floats, last: bool) -> None:
    """Complete the sums."""


@generic
def load(part: Any, chains: Any, t: int, own: Floats) -> None:
    """Set the state to the start of chain t, and prepare it for scoring."""


@generic
def draw(part: Any, chains: Any, own: Floats, rng: Any) -> None:
    """Draw the proportions and the numeric parameters, and prepare them for scoring."""


@generic
def keep(part: Any, chains: Any, t: int, own: Floats, mode: int) -> None:
    """Store draw t, or what the family's chart needs of an E-step."""
