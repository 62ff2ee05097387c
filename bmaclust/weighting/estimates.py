"""What is known of a model's evidence: one estimate, one attempt, and the record of them all."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from bmaclust.model.points import Points
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats

# The evidence is taken to lie below its estimate plus this many errors.
ERRORS_TO_BOUND = 3.0


class Estimate(NamedTuple):
    """A log evidence and its Monte Carlo error, which is NaN if nothing was sampled.

    `upper_bound` is a value that the log evidence is unlikely to exceed, even if the estimate is
    not to be trusted; it is ∞ if none is known. `doubt` is empty, or says why the estimate is not
    to be trusted; `note` is any other remark. `final` says that more effort would not help, and
    `multimodal` that modes may be missing.
    """

    value: float
    mcse: float
    upper_bound: float
    doubt: str = ""
    note: str = ""
    final: bool = False
    multimodal: bool = False

    def shifted(self, offset: float) -> "Estimate":
        """With a constant, such as a view's log Jacobian, added to the log evidence."""
        return self._replace(value=self.value + offset, upper_bound=self.upper_bound + offset)

    def noting(self, remark: str) -> "Estimate":
        """With a further sentence in its note."""
        return self._replace(note=f"{self.note} {remark}".strip())


def no_estimate(doubt: str) -> Estimate:
    """What stands for an evidence that more effort would not give."""
    return Estimate(value=np.nan, mcse=np.nan, upper_bound=np.inf, doubt=doubt, final=True)


class Separations(NamedTuple):
    """Those of posterior draws (chain, draw), which have these `weights`, and of prior draws."""

    posterior: Floats
    weights: Floats
    prior: Floats


class Attempt(NamedTuple):
    """An estimate, points for the next level to resume from, and a sample of the posterior.

    All are under the plain prior. If a separated one was asked for, `separations` lead to it.
    """

    estimate: Estimate
    resume: Points | None = None
    sample: Points | None = None
    separations: Separations | None = None


def relative_variance(terms: Floats) -> float:
    """The variance of the log of the mean of independent terms, to first order."""
    return float(terms.var(ddof=1) / len(terms) / terms.mean() ** 2)


NOT_REACHED = Estimate(np.nan, np.nan, np.inf, doubt="The time limit came before any estimate.")


class Progress(NamedTuple):
    """How far one model has come. Its `level` is that of its last attempt, and −1 before any.

    `earlier` is the estimate that stood before that attempt. `by_likelihood` is the bound that its
    likelihood gives, if that has been measured.
    """

    level: int = -1
    estimate: Estimate = NOT_REACHED
    earlier: Estimate = NOT_REACHED
    by_likelihood: Estimate | None = None


# The record of an evidence in the making. It is never changed: each round of jobs makes a new one.
Known: TypeAlias = Mapping[ModelSpec, Progress]
