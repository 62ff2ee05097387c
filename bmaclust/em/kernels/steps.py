"""The compiled steps of EM, which each family implements for its own record, the `problem`.

The bodies here are those of an absent part, as latent classes have no numeric part.
"""

from typing import Any

from bmaclust.model.runs import STATUS
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import generic


@generic
def select(problem: Any, m: int) -> Any:
    """The problem of the m-th model in a batch."""
    return problem


@generic
def maximize(problem: Any, flat: Floats) -> bool:
    """Take the M-step, and `prepare`. Returns False if a variance has collapsed."""
    return True


@generic
def prepare(problem: Any, flat: Floats) -> None:
    """Compute what scoring the rows needs of the state's parameters."""


@generic
def expect(problem: Any, flat: Floats, last: bool) -> None:
    """Take the E-step, and leave the log-likelihood in the state.

    The `last` one is the winner's, and gathers all that a start for another model needs.
    """


@generic
def conclude(problem: Any, flat: Floats) -> float:
    """End an iteration. Returns the log prior density that MAP adds to the objective, or 0."""
    return 0.0


@generic
def has_rows(problem: Any, flat: Floats, least: float) -> bool:
    """Whether every component holds at least so many distinct rows."""
    return True


@generic
def check_floors(problem: Any, flat: Floats) -> float:
    """The status of a run that has ended: unchanged, or the floor on variance that it breaks."""
    return flat[STATUS]  # type: ignore[no-any-return]
