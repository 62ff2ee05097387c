"""Which attempts come next, as a pure function of what is known, the goal and the budget."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from bmaclust.model.spec import ModelSpec
from bmaclust.weighting.contention import NOTABLE_SHARE, Contention
from bmaclust.weighting.estimates import Known, Progress, estimates_of

# The error to which a model that is asked for by name is brought.
TARGET_MCSE = 0.05

# Unless an error is asked for, effort ends when every weight and P(G) has this standard error.
WEIGHT_ERROR = 0.02

# It also ends when this much work has been done after the quick estimates. The unit is
# `Ladder.cost` times the rows, plus `OVERHEAD_ROWS` for the updates of the parameters, and 3e9 take
# about a second. Tables beyond `ORDINARY_ROWS` or `ORDINARY_COLUMNS` get more, as they cost more.
WORK_LIMIT, OVERHEAD_ROWS = 3e10, 500
ORDINARY_ROWS, ORDINARY_COLUMNS = 1000, 10

# A weight's error is about the weight times its log evidence's. So below this share, an error that
# was asked for is relaxed in proportion, and every weight is as precise as this one.
LEADING_SHARE = 0.25

# A model with less of the weight may rest on a quick estimate.
QUICK_SHARE = 0.05

# The first round of quick estimates takes so many models, and each later one doubles the count.
FIRST_ROUND = 6

CUT_SHORT = "The time limit came before its error was brought down."
STOPPED = "The limit on work came first. To spend more, pass effort=4."


class Ladder(NamedTuple):
    """An estimator's levels of effort, and the `sweeps` of Gibbs that an attempt at each costs.

    Below the level `quick` there is only a bound, and from the level `trusted` an estimate may
    stand for a leading model. The error wanted of it is `error_factor` times the caller's. Its last
    level is slow, and is kept for estimates with `slack` times that.
    """

    n_levels: int
    sweeps: Callable[[ModelSpec, int], float]
    quick: int = 0
    trusted: int = 0
    error_factor: float = 1.0
    slack: float = 2.0

    def cost(self, model: ModelSpec, level: int) -> float:
        """The cost of one attempt for each row. Its fixed part is about that of four components."""
        return self.sweeps(model, level) * (model.n_parameters + 10 * (model.n_components + 4))

    def charge(self, model: ModelSpec, level: int) -> float:
        """What the budget is charged for reaching a level. A quick estimate is never refused."""
        return sum(self.cost(model, k) for k in range(self.quick + 1, level + 1))

    def has_next(self, progress: Progress) -> bool:
        """Whether there is a further level that could improve this estimate."""
        return progress.level + 1 < self.n_levels and not progress.estimate.final

    def misses(self, progress: Progress, error: float) -> bool:
        """Whether its error exceeds one that was asked for by enough to need its next level."""
        slack = self.slack if progress.level == self.n_levels - 2 else 1
        return progress.estimate.mcse > error * self.error_factor * slack


def default_budget(n_rows: float, n_columns: int) -> float:
    """The limit on the sum of `Ladder.charge`, which is `WORK_LIMIT` for an ordinary table."""
    rows = min(n_rows, ORDINARY_ROWS) + OVERHEAD_ROWS
    return WORK_LIMIT / rows * max(n_columns / ORDINARY_COLUMNS, 1) ** 2


class Goal(Protocol):
    """What the attempts are for."""

    def wanting(self, known: Known, ladder: Ladder) -> list[ModelSpec]:
        """The models of which more must be known, the most useful first."""

    def together(self, wanting: list[ModelSpec], known: Known, ladder: Ladder) -> list[ModelSpec]:
        """Those of them that go in the next round. The others wait for its results."""
        lowest = min(known[model].level for model in wanting)
        return [model for model in wanting if known[model].level == lowest]


@dataclass(frozen=True)
class EachError(Goal):
    """Bring every model to one error, and past its checks."""

    error: float = TARGET_MCSE

    def wanting(self, known: Known, ladder: Ladder) -> list[ModelSpec]:
        """Each is also brought to the level that is trusted."""
        return [
            model
            for model, own in known.items()
            if own.level < ladder.trusted or own.estimate.doubt or ladder.misses(own, self.error)
        ]


@dataclass(frozen=True)
class Modes(Goal):
    """Draw from each mode by its mass, as precisely as a model's share of the weight needs."""

    shares: Mapping[ModelSpec, float]

    def wanting(self, known: Known, ladder: Ladder) -> list[ModelSpec]:
        """A quick bridge serves a light model, and any other unless it may have missed a mode."""

        def level_wanted(model: ModelSpec, own: Progress) -> int:
            if self.shares[model] < NOTABLE_SHARE:
                return ladder.quick
            if own.estimate.doubt:
                return ladder.trusted + 1
            return ladder.trusted if own.estimate.multimodal else ladder.quick

        return [model for model, own in known.items() if own.level < level_wanted(model, own)]


@dataclass(frozen=True)
class Weights(Goal):
    """Make every weight and every P(G) precise, and screen out the models that cannot take weight.

    With `every_model`, even one that its bound screens out gets a quick estimate. `effort` divides
    the variance that a weight may have, and each factor of 4 in it gives the leaders a level more.
    """

    contention: Contention
    every_model: bool = False
    effort: float = 1.0

    def wanting(self, known: Known, ladder: Ladder) -> list[ModelSpec]:
        """Those with no estimate unless a bound rules them out, and then the imprecise ones."""
        estimates, contention = estimates_of(known), self.contention
        contenders, shares = contention.contenders(estimates), contention.shares(estimates)
        unestimated = [
            model
            for model, own in known.items()
            if own.level < ladder.quick and (self.every_model or model in contenders)
        ]
        unestimated.sort(key=lambda m: -estimates[m].upper_bound - contention.offsets.get(m, 0.0))
        needs = self.imprecise(known, ladder)
        leaders_level = ladder.trusted + max(int(np.log2(self.effort) / 2), 0)
        for model in (m for m in known if m in contenders and known[m].level >= ladder.quick):
            is_leader = shares[model] > QUICK_SHARE and known[model].level < leaders_level
            if is_leader or contention.value_of(estimates[model]) == -np.inf:
                needs[model] = max(needs.get(model, 0.0), shares[model] * QUICK_SHARE)
        return unestimated + sorted(needs, key=lambda m: (-needs[m], -estimates[m].upper_bound))

    def imprecise(self, known: Known, ladder: Ladder) -> dict[ModelSpec, float]:
        """The models whose errors keep some weight or P(G) imprecise, and how far they move it."""
        error = WEIGHT_ERROR / np.sqrt(self.effort)
        effects = self.contention.effects(estimates_of(known), error)
        return {model: effect for model, effect in effects.items() if effect > error / 2}

    def together(self, wanting: list[ModelSpec], known: Known, ladder: Ladder) -> list[ModelSpec]:
        """Every bound; then quick estimates, highest bound first; then the rest, a few at a time.

        A model waits for a quick estimate while it would be screened out if the imprecise estimates
        proved right, since refining those may spare it.
        """
        if unseen := [model for model in wanting if known[model].level < 0]:
            return unseen
        estimates = estimates_of(known)
        hoped = {model: own._replace(lower_bound=own.value) for model, own in estimates.items()}
        in_view = self.contention.contenders(hoped)
        unestimated = [model for model in wanting if known[model].level < ladder.quick]
        others = [model for model in wanting if model not in unestimated]
        if urgent := [m for m in unestimated if self.every_model or m in in_view or not others]:
            done = sum(own.level >= ladder.quick for own in known.values())
            return urgent if self.every_model else urgent[: max(FIRST_ROUND, done)]
        return super().together(others[:FIRST_ROUND], known, ladder)

    def screened(self, known: Known, ladder: Ladder) -> list[ModelSpec]:
        """The models that were left with a rough estimate or none, being too far behind."""
        estimates, contention = estimates_of(known), self.contention
        in_view, contenders = contention.in_view(estimates), contention.contenders(estimates)
        return [
            model
            for model, estimate in estimates.items()
            if not estimate.final
            and (estimate.doubt or known[model].level < ladder.trusted)
            and model not in (contenders if estimate.doubt else in_view)
        ]


@dataclass(frozen=True)
class WeightsToError(Weights):
    """The same, to an error that the caller asked for."""

    error: float = TARGET_MCSE

    def allowed_errors(self, known: Known) -> dict[ModelSpec, float]:
        """A model with less than `LEADING_SHARE` is allowed more error, in proportion."""
        shares = self.contention.shares(estimates_of(known))
        return {m: self.error / min(own / LEADING_SHARE, 1) for m, own in shares.items() if own}

    def imprecise(self, known: Known, ladder: Ladder) -> dict[ModelSpec, float]:
        """Those that miss their errors, and the doubtful ones that could move a weight."""
        allowed, effects = self.allowed_errors(known), super().imprecise(known, ladder)
        doubted = {model: own for model, own in effects.items() if known[model].estimate.doubt}
        return doubted | {m: 1 / e for m, e in allowed.items() if ladder.misses(known[m], e)}


class Jobs(NamedTuple):
    """The models to raise by one level now, and all that the budget would still let go on."""

    now: list[ModelSpec]
    wanting: list[ModelSpec]


def next_jobs(known: Known, goal: Goal, ladder: Ladder, budget: float = np.inf) -> Jobs:
    """What to do next. There is nothing once the goal is met or the budget is spent.

    `budget` limits the sum of `Ladder.charge`, and one attempt may take half of it, since it
    cannot be shared between workers. An attempt that is remembered counts like a new one, so that
    recalling it changes no answer.
    """
    left = budget - sum(ladder.charge(model, own.level) for model, own in known.items())
    charges = {
        model: ladder.charge(model, known[model].level + 1)
        - ladder.charge(model, known[model].level)
        for model in goal.wanting(known, ladder)
        if ladder.has_next(known[model])
    }
    wanting = [m for m, charge in charges.items() if charge <= max(min(left, budget / 2), 0)]
    chosen = goal.together(wanting, known, ladder) if wanting else []
    totals = accumulate(charges[model] for model in chosen)
    affordable = [m for m, total in zip(chosen, totals, strict=True) if total <= max(left, 0)]
    return Jobs(affordable, wanting)
