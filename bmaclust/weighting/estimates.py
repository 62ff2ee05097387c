"""What is known of a model's evidence: one estimate, one attempt, and the record of them all."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from bmaclust.model.parameters import Points
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats

# The evidence is taken to lie within this many errors of its estimate.
ERRORS_TO_BOUND = 3.0


class Diagnostics(NamedTuple):
    """The checks of one bridge, as `Evidence.diagnostics` describes them."""

    r_hat: float
    ess: float
    overlap: float
    n_modes: int
    n_draws: int


class Estimate(NamedTuple):
    """A log evidence and its Monte Carlo error, which is NaN if nothing was sampled.

    It is unlikely to lie outside `lower_bound` and `upper_bound`, even if the estimate is not to be
    trusted; each is infinite if none is known. `doubt` is empty, or says why the estimate is not to
    be trusted; `note` is any other remark. `final` says that more effort would not help, and
    `multimodal` that modes may be missing.
    """

    value: float
    mcse: float
    upper_bound: float
    doubt: str = ""
    note: str = ""
    final: bool = False
    multimodal: bool = False
    lower_bound: float = -np.inf
    diagnostics: Diagnostics | None = None

    @classmethod
    def within(cls, value: float, error: float, doubt: str = "", note: str = "") -> "Estimate":
        """An estimate whose bounds are `ERRORS_TO_BOUND` errors away, or at it if there is none."""
        reach = ERRORS_TO_BOUND * float(np.nan_to_num(error))
        return cls(value, error, value + reach, doubt, note, lower_bound=value - reach)

    def shifted(self, offset: float, error: float = 0.0) -> "Estimate":
        """With a term added, such as a view's log Jacobian, that has an independent `error`."""
        moved = self._replace(
            value=self.value + offset,
            lower_bound=self.lower_bound + offset,
            upper_bound=self.upper_bound + offset,
        )
        if not error:
            return moved
        below, above = self.value - self.lower_bound, self.upper_bound - self.value
        return moved._replace(
            mcse=float(np.hypot(np.nan_to_num(self.mcse), error)),
            lower_bound=moved.value - float(np.hypot(below, ERRORS_TO_BOUND * error)),
            upper_bound=moved.value + float(np.hypot(above, ERRORS_TO_BOUND * error)),
        )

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

    `sample` are the posterior draws behind that attempt, if it made any.
    """

    level: int = -1
    estimate: Estimate = NOT_REACHED
    sample: Points | None = None

    def noting(self, remark: str) -> "Progress":
        """With a further sentence in its estimate's note."""
        return self._replace(estimate=self.estimate.noting(remark))


# The record of an evidence in the making. It is never changed: each round of jobs makes a new one.
Known: TypeAlias = Mapping[ModelSpec, Progress]


def estimates_of(known: Known) -> dict[ModelSpec, Estimate]:
    """The latest estimate of each model."""
    return {model: progress.estimate for model, progress in known.items()}
