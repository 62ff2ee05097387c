"""What a run of EM is asked for and what it reports, in every family."""

from enum import Enum, auto
from typing import NamedTuple, TypeAlias

# A state is a flat vector that ends in these scores, so their positions are counted from the end.
# `TOTAL` is the weight of the rows behind the moments; what their masses leave of it is noise.
N_SCORES = 5
OBJECTIVE, LOG_LIKELIHOOD, LOG_CERTAINTY, TOTAL, STATUS = range(-N_SCORES, 0)

# The share of noise with which a partition starts.
FIRST_NOISE = 0.1

# The statuses of a run. From `COLLAPSED` on, it is rejected.
FRESH, RUNNING, ABANDONED, CONVERGED, COLLAPSED, TOO_FEW_ROWS, SPURIOUS = range(7)

# A component that plainly holds k rows still leaks a trace of them to its neighbours.
MASS_LEAK = 1e-4

# Half a row tells a component that holds one outlier from one that has emptied.
LEAST_MASS = 0.5

# A later start must beat an earlier one by this much, or it is the same optimum again.
DISTINCT_OBJECTIVE = 0.01


class Stopping(NamedTuple):
    """How long each run goes on.

    Attributes
    ----------
    short_iterations : int
        Every start first gets this many.
    long_runs : int
        The best this many that are not rejected then run on, each to at most `most_iterations`.
    tolerance : float
        A run has converged when an iteration gains less than tolerance · (1 + |objective|).
    target : float
        A run is abandoned when it is not on course for this objective, but only once an
        iteration gains less than `abandon_below` · (1 + |objective|).
    """

    short_iterations: int
    long_runs: int
    most_iterations: int
    tolerance: float
    target: float
    abandon_below: float


class Cause(Enum):
    """What the reason of a fit may report, so that no code has to match its words."""

    TOO_MANY_PARAMETERS = auto()
    UNIDENTIFIED = auto()
    TOO_FEW_ROWS = auto()
    COLLAPSED = auto()
    NOT_SETTLED = auto()
    AT_A_FLOOR = auto()
    NOT_UNIQUE = auto()
    ROUNDING_ADDED = auto()


# Causes, each with the sentences that tell the user of it.
Remarks: TypeAlias = dict[Cause, str]
