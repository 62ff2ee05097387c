"""Which attempts come next, as a pure function of what is known, the goal and the budget."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from bmaclust.model.spec import ModelSpec
from bmaclust.weighting.bounds import Bounds
from bmaclust.weighting.contention import NOTABLE_SHARE, SCREEN_GAP, Contention, Estimates
from bmaclust.weighting.estimates import ERRORS_TO_BOUND, Estimate, Known, Progress

# The error to which a model that is asked for by name is brought.
TARGET_MCSE = 0.05

# Unless an error is asked for, effort ends when every weight and P(G) has this standard error.
WEIGHT_ERROR = 0.02

# It also ends when this much work has been done. The unit is `Ladder.cost` times the rows, plus
# `OVERHEAD_ROWS` for the updates of the parameters, and takes about a microsecond. The first level
# is never refused, and counts for `LARGEST_PART` of the limit at most. Nor may one later attempt,
# which cannot be shared between workers, take more. Tables with more than `ORDINARY_ROWS` or
# `ORDINARY_COLUMNS` get a higher limit, in proportion to their cost.
WORK_LIMIT, OVERHEAD_ROWS, LARGEST_PART = 2.6e7, 500, 0.5
ORDINARY_ROWS, ORDINARY_COLUMNS = 1000, 10

# By default, a doubtful estimate gets a fourth level only if the third cut its error to this share,
# or left no more than this error.
IMPROVED_SHARE, SMALL_ERROR = 0.6, 0.5

# It gets a third only if its error is below the first of these, where longer chains and more cells
# often rescue it, or below the second if it would lead.
PROMISING_ERROR, LEADING_ERROR = 3.5, 8.0

# Estimates with more than `PROMISING_ERROR` wait for the others, and then go so many at a time.
LONG_SHOTS = 4

# A weight's error is about the weight times its log evidence's. So below this share, an error that
# was asked for is relaxed in proportion, and every weight is as precise as this one.
LEADING_SHARE = 0.25

# A model with less of the weight may rest on a quick estimate, if that passed its checks.
QUICK_SHARE = 0.05

# An estimate with this much error is not rescued by the last level, and is spared it.
HOPELESS_ERROR = 3.0

CUT_SHORT = "The time limit came before its error was brought down."
STOPPED = "The default effort ended here. To spend more, pass target_mcse or models to bc.evidence."


class Ladder(NamedTuple):
    """An estimator's levels of effort: the relative cost of each, and the first to trust.

    The error wanted of it is `error_factor` times the caller's. Its last level is slow, and is
    kept for estimates with `slack` times that.
    """

    costs: Sequence[float]
    first_trusted: int = 0
    error_factor: float = 1.0
    slack: float = 2.0

    def cost(self, model: ModelSpec, level: int) -> float:
        """The cost of one attempt for each row, in arbitrary units."""
        return self.costs[level] * (model.n_parameters + 10 * model.n_components)

    def has_next(self, progress: Progress) -> bool:
        """Whether there is a further level that could improve this estimate."""
        left = len(self.costs) - 1 - progress.level
        is_hopeless = left == 1 and progress.estimate.mcse > HOPELESS_ERROR
        return bool(left) and not progress.estimate.final and not is_hopeless

    def misses(self, progress: Progress, error: float) -> bool:
        """Whether an estimate is in doubt, or has more than the error that a caller asked for."""
        slack = self.slack if progress.level == len(self.costs) - 2 else 1
        estimate = progress.estimate
        return bool(estimate.doubt) or estimate.mcse > error * self.error_factor * slack


def default_budget(n_rows: float, n_columns: int) -> float:
    """The limit on the sum of `Ladder.cost`, which is `WORK_LIMIT` for an ordinary table."""
    rows = min(n_rows, ORDINARY_ROWS) + OVERHEAD_ROWS
    return WORK_LIMIT / rows * max(n_columns / ORDINARY_COLUMNS, 1) ** 2


class Goal(Protocol):
    """What the attempts are for."""

    def wanting(self, known: Known, ladder: Ladder) -> list[ModelSpec]:
        """The models of which more must be known, and which have a level left."""

    def first_of(self, wanting: list[ModelSpec], known: Known, ladder: Ladder) -> list[ModelSpec]:
        """The models that go next, the most promising first. The others wait for the results."""

    def to_bound(self, wanting: list[ModelSpec], known: Known) -> list[ModelSpec]:
        """The models that a bound by their likelihood may spare any attempt."""
        return []

    def keep(self, progress: Progress, later: Estimate, ladder: Ladder) -> Estimate:
        """The estimate that stands after a further attempt."""
        return later


def _lowest(models: list[ModelSpec], known: Known) -> list[ModelSpec]:
    lowest = min(known[model].level for model in models)
    return [model for model in models if known[model].level == lowest]


@dataclass(frozen=True)
class EachError(Goal):
    """Bring every model to one error."""

    error: float = TARGET_MCSE

    def wanting(self, known: Known, ladder: Ladder) -> list[ModelSpec]:
        """Each is also brought to the first level that is trusted."""
        return [
            model
            for model, own in known.items()
            if ladder.has_next(own)
            and (own.level < ladder.first_trusted or ladder.misses(own, self.error))
        ]

    def first_of(self, wanting: list[ModelSpec], known: Known, ladder: Ladder) -> list[ModelSpec]:
        """Those at the lowest level."""
        return _lowest(wanting, known)


@dataclass(frozen=True)
class Modes(Goal):
    """Draw from each mode by its mass, as precisely as a model's share of the weight needs."""

    shares: Mapping[ModelSpec, float]

    def wanting(self, known: Known, ladder: Ladder) -> list[ModelSpec]:
        """A quick bridge serves a light model, and any other unless it may have missed a mode."""
        return [
            model
            for model, (level, estimate, *_) in known.items()
            if level < 0
            or (
                self.shares[model] >= NOTABLE_SHARE
                and not estimate.final
                and level < len(ladder.costs) - 2
                and (estimate.doubt or (estimate.multimodal and level == 0))
            )
        ]

    def first_of(self, wanting: list[ModelSpec], known: Known, ladder: Ladder) -> list[ModelSpec]:
        """Those at the lowest level."""
        return _lowest(wanting, known)


@dataclass(frozen=True)
class Weights(Goal):
    """Make every weight and every P(G) precise, and screen out the models that cannot take weight.

    With `every_model`, even one that `bounds` screen out gets a quick estimate.
    """

    contention: Contention
    bounds: Bounds
    every_model: bool = False

    def wanting(self, known: Known, ladder: Ladder) -> list[ModelSpec]:
        """An unseen model unless it is bounded, and a contender unless it is precise enough."""
        estimates, contention = self.bounds.apply(known), self.contention
        in_view, shares = contention.in_view(estimates), contention.shares(estimates)
        near, in_window = (contention.contenders(estimates, wide) for wide in (False, True))
        imprecise = self.imprecise(known, estimates, ladder)

        def wants(model: ModelSpec, own: Progress) -> bool:
            if own.level < 0:
                return model in in_view or estimates[model].upper_bound == np.inf
            is_quick = own.level < ladder.first_trusted
            if is_quick and (own.estimate.doubt or shares[model] > QUICK_SHARE):
                return model in in_window
            return model in near and (bool(own.estimate.doubt) or model in imprecise)

        wanting = [m for m, own in known.items() if ladder.has_next(own) and wants(m, own)]
        return wanting + [m for m in self.unseen(known) if m not in wanting]

    def unseen(self, known: Known) -> list[ModelSpec]:
        """The models that are owed a quick estimate whatever their bounds."""
        return [model for model, own in known.items() if own.level < 0 and self.every_model]

    def imprecise(self, known: Known, estimates: Estimates, ladder: Ladder) -> set[ModelSpec]:
        """The fewest models whose errors keep a weight or a P(G) above `WEIGHT_ERROR`."""
        imprecise = set()
        for parts in self.contention.variance_parts(estimates):
            excess = sum(parts.values()) - WEIGHT_ERROR**2
            for model in sorted(parts, key=parts.__getitem__, reverse=True):
                if excess <= 0:
                    break
                imprecise.add(model)
                excess -= parts[model]
        return imprecise

    def to_bound(self, wanting: list[ModelSpec], known: Known) -> list[ModelSpec]:
        """The unseen models whose fits suggest that the bound will screen them out."""
        mark, in_view = _best_reliable(known), self.contention.in_view(self.bounds.apply(known))
        return [
            model
            for model in (wanting if self.bounds.smaller else [])
            if known[model].level < 0
            and known[model].by_likelihood is None
            and model in in_view
            and self.bounds.expected_by_likelihood(model) < mark - SCREEN_GAP
        ]

    def first_of(self, wanting: list[ModelSpec], known: Known, ladder: Ladder) -> list[ModelSpec]:
        """If an unreliable estimate leads by a wide margin, it goes first.

        It may make the others irrelevant. So may the same structure with fewer components.
        """
        estimates, mark = self.bounds.apply(known), _best_reliable(known)
        hoped = {
            m: e._replace(value=e.value - e.mcse, doubt="")
            for m in wanting
            if (e := estimates[m]).doubt and e.value > -np.inf
        }
        in_view = self.contention.in_view(estimates | hoped)
        wanting = self.worthwhile(wanting, known, ladder)
        wanting = [m for m in wanting if known[m].level < 0 or m in in_view] or wanting
        leads = {m: estimates[m].value - estimates[m].mcse - mark for m in wanting}
        wanting = [m for m in wanting if known[m].level == 0 and leads[m] > SCREEN_GAP] or wanting
        if not (wanting := self.likely(wanting, known)):
            return []
        level, gaps = _lowest(wanting, known), self.contention.gaps(estimates)
        open_ = {m for m in level if estimates[m].doubt and gaps[m] <= SCREEN_GAP}
        ready = [m for m in level if m not in open_ or self.bounds.smaller.get(m) not in open_]
        return sorted(ready, key=lambda m: gaps[m] if known[m].level >= 0 else 0)

    def worthwhile(self, wanting: list[ModelSpec], known: Known, ladder: Ladder) -> list[ModelSpec]:
        """All but the doubtful estimates that are not improving."""

        def is_promising(level: int, estimate: Estimate, earlier: Estimate) -> bool:
            if level < ladder.first_trusted or not estimate.doubt:
                return True
            if level > ladder.first_trusted:
                return estimate.mcse < max(IMPROVED_SHARE * earlier.mcse, SMALL_ERROR)
            leads = estimate.value > _best_reliable(known)
            return not estimate.mcse > (LEADING_ERROR if leads else PROMISING_ERROR)

        return [model for model in wanting if is_promising(*known[model][:3])]

    def likely(self, wanting: list[ModelSpec], known: Known) -> list[ModelSpec]:
        """The work is limited, so it goes first to the estimates that it is likely to rescue."""
        likely = [m for m in wanting if not known[m].estimate.mcse > PROMISING_ERROR]
        return likely or sorted(wanting, key=lambda m: known[m].estimate.mcse)[:LONG_SHOTS]

    def keep(self, progress: Progress, later: Estimate, ladder: Ladder) -> Estimate:
        """A reliable estimate is kept if a later, doubtful one only confirms it.

        Finer cells can fail a check by chance, and the budget may allow no further level.
        """
        earlier = progress.estimate
        if progress.level < ladder.first_trusted or earlier.doubt or not later.doubt:
            return later
        agrees = abs(later.value - earlier.value) < ERRORS_TO_BOUND * earlier.mcse
        is_tight = later.upper_bound - later.value < ERRORS_TO_BOUND * SMALL_ERROR
        return earlier if agrees and is_tight else later

    def screened(self, known: Known, ladder: Ladder) -> list[ModelSpec]:
        """The models that were left with a rough estimate or none, being too far behind."""
        estimates = self.bounds.apply(known)
        in_view, in_window = (
            self.contention.in_view(estimates),
            self.contention.contenders(estimates),
        )
        return [
            model
            for model, estimate in estimates.items()
            if not estimate.final
            and (estimate.doubt or known[model].level < ladder.first_trusted)
            and model not in (in_window if estimate.doubt else in_view)
        ]


@dataclass(frozen=True)
class WeightsToError(Weights):
    """The same, to an error that the caller asked for. No estimate is given up."""

    error: float = TARGET_MCSE

    def imprecise(self, known: Known, estimates: Estimates, ladder: Ladder) -> set[ModelSpec]:
        """A model with less than `LEADING_SHARE` is allowed more error, in proportion."""
        shares = self.contention.shares(estimates)
        return {
            model
            for model, share in shares.items()
            if share and ladder.misses(known[model], self.error / min(share / LEADING_SHARE, 1))
        }

    def worthwhile(self, wanting: list[ModelSpec], known: Known, ladder: Ladder) -> list[ModelSpec]:
        """All of them."""
        return wanting

    def likely(self, wanting: list[ModelSpec], known: Known) -> list[ModelSpec]:
        """All of them."""
        return wanting

    def keep(self, progress: Progress, later: Estimate, ladder: Ladder) -> Estimate:
        """The later one."""
        return later


def _best_reliable(known: Known) -> float:
    reliable = (own.estimate.value for own in known.values() if not own.estimate.doubt)
    return max(reliable, default=-np.inf)


class Jobs(NamedTuple):
    """The models to bound by their likelihood, or else those to raise by one level.

    `wanting` are all the models that the budget would still let go on.
    """

    to_bound: list[ModelSpec]
    to_raise: list[ModelSpec]
    wanting: list[ModelSpec]


def next_jobs(known: Known, goal: Goal, ladder: Ladder, budget: float = np.inf) -> Jobs:
    """What to do next. There is nothing to raise once the goal is met or the budget is spent.

    `budget` limits the sum of `Ladder.cost`. An attempt that is remembered counts like a new one,
    so that recalling it changes no answer.
    """
    first = sum(ladder.cost(m, 0) for m, own in known.items() if own.level >= 0)
    later = sum(ladder.cost(m, k) for m, own in known.items() for k in range(1, own.level + 1))
    most = LARGEST_PART * budget
    left = budget - min(first, most) - later

    def affordable(models: list[ModelSpec]) -> list[ModelSpec]:
        costs = [ladder.cost(model, known[model].level + 1) for model in models]
        return [
            model
            for model, cost, total in zip(models, costs, accumulate(costs), strict=True)
            if known[model].level < 0 or (cost <= most and total <= left)
        ]

    wanting = [model for model in goal.wanting(known, ladder) if affordable([model])]
    if not wanting:
        return Jobs([], [], [])
    return Jobs(
        goal.to_bound(wanting, known), affordable(goal.first_of(wanting, known, ladder)), wanting
    )
