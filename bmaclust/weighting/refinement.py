"""Spend effort on each model's evidence by its effect on the weights, within any time limit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise
from time import monotonic

import numpy as np

from bmaclust.model.prior import Prior
from bmaclust.model.spec import ModelSpec
from bmaclust.weighting.attempts import ERRORS_TO_BOUND, Estimate
from bmaclust.weighting.screening import (
    BOUND,
    ESTIMATORS,
    MINOR_GAP,
    SCREEN_GAP,
    TARGET_MCSE,
    Contention,
    Screening,
)

# Unless an error is asked for, effort ends when every weight and P(G) has this standard error.
WEIGHT_ERROR = 0.02

# It also ends when this much work has been done. The unit is `_cost` times the rows, plus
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

# A smaller grid takes a second or two, and is not worth bounds in place of estimates.
LEAST_BOUNDED_MODELS = 30

# So many of BIC's best go first, to set the mark that the rest must approach.
FIRST_MODELS = 4

# A further component must pay at least this share of BIC's penalty out of its gain in log L.
PENALTY_SHARE = 0.5

# A bound by the likelihood costs about this share of a quick estimate.
BOUND_COST = 0.1

NOT_REACHED = Estimate(np.nan, np.nan, np.inf, doubt="The time limit came before any estimate.")
CUT_SHORT = "The time limit came before its error was brought down."
STOPPED = "The default effort ended here. To spend more, pass target_mcse or models to bc.evidence."


class Refinement:
    """One method's estimates of some models, each at the lowest level that serves.

    Without a `contention` every model is brought to `error`. With one, the models that cannot
    take weight are screened out: by a quick estimate, or unseen by a bound from their likelihood or
    from fewer components. Then `error` may be None, which asks only for weights that are precise
    enough, within a limit on the work.
    """

    def __init__(
        self,
        screening: Screening,
        method: str,
        models: Sequence[ModelSpec],
        error: float | None,
        contention: Contention | None,
    ) -> None:
        self._screening, self._method, self._estimator = screening, method, ESTIMATORS[method]
        self._error = TARGET_MCSE if error is None and contention is None else error
        self._contention, data = contention, screening.grid.data
        self._rows = data.size + OVERHEAD_ROWS
        self._work_limit = np.inf if self._error is not None else WORK_LIMIT
        self._work_limit *= max(self._rows / (ORDINARY_ROWS + OVERHEAD_ROWS), 1)
        self._work_limit *= max(data.n_columns / ORDINARY_COLUMNS, 1) ** 2
        self._first_work = self._later_work = 0.0
        self._widening = contention.widening if contention else 0.0
        self._levels = dict.fromkeys(models, -1)
        self._own = dict.fromkeys(models, NOT_REACHED)
        self._before = dict(self._own)
        self._smaller: dict[ModelSpec, ModelSpec] = {}
        # The bound rests on the likelihood, which a prior in conflict with the data can overrule.
        if contention and screening.prior == Prior() and len(models) >= LEAST_BOUNDED_MODELS:
            ordered = sorted(models, key=lambda m: (m.seed[0], m.seed[2:], m.n_components))
            self._smaller = {
                larger: smaller
                for smaller, larger in pairwise(ordered)
                if replace(smaller, n_components=larger.n_components) == larger
            }
        self._likelihood_bounds: dict[ModelSpec, Estimate] = {}
        self._timings: list[tuple[float, float]] = []
        self._update()

    def run(self, deadline: float = np.inf, every_model: bool = False) -> None:
        """Raise levels until none needs it. `every_model` gives even the bounded an estimate."""
        fitted = [model for model in self._screening.grid.fitted if model in self._levels]
        if self._smaller or np.isfinite(deadline):
            self._raise(fitted[:FIRST_MODELS], [])
        while pending := self._pending() or [m for m in self._unseen() if every_model]:
            if self._bound_by_likelihood(deadline - monotonic()):
                continue
            ready = self._affordable(
                self._within_work(self._ready(pending)), deadline - monotonic()
            )
            if not ready:
                break
            self._raise(ready, pending)
        for model in (model for model, level in self._levels.items() if level >= 0):
            if self._falls_short(model):
                why = CUT_SHORT if self._can_go_on(model) else STOPPED
                note = f"{self.estimates[model].note} {why}".strip()
                self.estimates[model] = self.estimates[model]._replace(note=note)

    @property
    def screened(self) -> list[ModelSpec]:
        """The models that were left with a rough estimate or none, being too far behind."""
        return [
            model
            for model, estimate in self.estimates.items()
            if not estimate.final
            and (estimate.doubt or self._levels[model] < self._estimator.first_trusted)
            and self._gaps[model] > (MINOR_GAP if estimate.doubt else SCREEN_GAP) + self._widening
        ]

    def _best_reliable(self) -> float:
        return max((e.value for e in self._own.values() if not e.doubt), default=-np.inf)

    def _unseen(self) -> list[ModelSpec]:
        return [model for model, level in self._levels.items() if level < 0]

    def _pending(self) -> list[ModelSpec]:
        return [
            model for model in self._levels if self._falls_short(model) and self._can_go_on(model)
        ]

    def _bound_by_likelihood(self, seconds: float) -> bool:
        """Bound the unseen models whose fits suggest that it will do. Returns whether any were."""
        outcomes, mark = self._screening.grid.outcomes, self._best_reliable()
        price = self._screening.shared.price_of_powers
        behind = [
            model
            for model in (self._unseen() if self._smaller else [])
            if model not in self._likelihood_bounds
            and self._falls_short(model)
            and outcomes[model].log_likelihood - model.n_parameters / 2 - price(model)
            < mark - SCREEN_GAP
        ]
        behind = self._affordable(behind, seconds / BOUND_COST)
        if not behind:
            return False
        attempts = self._screening.attempt(BOUND, dict.fromkeys(behind, 0), "Screening")
        self._likelihood_bounds |= {model: a.estimate for model, a in attempts.items()}
        self._update()
        return True

    def _falls_short(self, model: ModelSpec) -> bool:
        """Whether the weights need more of this model than is known, and a level is left."""
        estimator, estimate, level = self._estimator, self.estimates[model], self._levels[model]
        gap, share, last = self._gaps[model], self._shares[model], len(estimator.costs) - 1
        if level < 0:
            return gap <= SCREEN_GAP + self._widening or estimate.upper_bound == np.inf
        if estimate.final or level == last:
            return False
        if level < estimator.first_trusted and (estimate.doubt or share > QUICK_SHARE):
            return gap <= MINOR_GAP + self._widening
        if gap > MINOR_GAP or (level + 1 == last and estimate.mcse > HOPELESS_ERROR):
            return False
        if self._error is None:
            return bool(estimate.doubt) or model in self._imprecise
        error = self._error * estimator.error_factor * (estimator.slack if level + 1 == last else 1)
        return bool(estimate.doubt) or estimate.mcse * min(share / LEADING_SHARE, 1) > error

    def _can_go_on(self, model: ModelSpec) -> bool:
        """Whether its next level is within the default effort, if that is what limits it."""
        estimate, level = self._own[model], self._levels[model]
        if self._error is not None or level < 0:
            return True
        if level == len(self._estimator.costs) - 1 or not self._within_work([model]):
            return False
        if not estimate.doubt or level < self._estimator.first_trusted:
            return True
        if level > self._estimator.first_trusted:
            return estimate.mcse < max(IMPROVED_SHARE * self._before[model].mcse, SMALL_ERROR)
        leads = estimate.value > self._best_reliable()
        return not estimate.mcse > (LEADING_ERROR if leads else PROMISING_ERROR)

    def _find_imprecise(self, contention: Contention) -> set[ModelSpec]:
        """The fewest models whose errors keep a weight or a P(G) above `WEIGHT_ERROR`."""
        imprecise = set()
        for parts in contention.variance_parts(self.estimates):
            excess = sum(parts.values()) - WEIGHT_ERROR**2
            for model in sorted(parts, key=parts.__getitem__, reverse=True):
                if excess <= 0:
                    break
                imprecise.add(model)
                excess -= parts[model]
        return imprecise

    def _ready(self, pending: list[ModelSpec]) -> list[ModelSpec]:
        """Those whose need no other pending attempt may remove, the most promising first."""
        pending = self._not_outclassed(pending)
        # Until a doubtful estimate far ahead is settled, the weight lies with the wrong models.
        mark = self._best_reliable()
        leads = {m: self.estimates[m].value - self.estimates[m].mcse - mark for m in pending}
        ahead = [m for m in pending if self._levels[m] == 0 and leads[m] > SCREEN_GAP]
        pending = ahead if ahead and self._contention else pending
        if self._error is None:  # The work is limited, so it goes first where it is likely to tell.
            likely = [m for m in pending if not self._own[m].mcse > PROMISING_ERROR]
            pending = likely or sorted(pending, key=lambda m: self._own[m].mcse)[:LONG_SHOTS]
        lowest = min(self._levels[model] for model in pending)
        level = [model for model in pending if self._levels[model] == lowest]
        open_ = {m for m in level if self.estimates[m].doubt and self._gaps[m] <= SCREEN_GAP}
        ready = [m for m in level if m not in open_ or self._smaller.get(m) not in open_]
        ranks = {model: rank for rank, model in enumerate(self._screening.grid.outcomes)}
        return sorted(ready, key=lambda m: (self._gaps[m] * (lowest >= 0), ranks.get(m, 0)))

    def _not_outclassed(self, pending: list[ModelSpec]) -> list[ModelSpec]:
        """Those that would contend even if the best of the doubtful estimates proved right."""
        if self._contention is None:
            return pending
        hoped = {
            m: e._replace(value=e.value - e.mcse, doubt="")
            for m in pending
            if (e := self.estimates[m]).doubt and e.value > -np.inf
        }
        gaps = self._contention.gaps(self.estimates | hoped)
        reach = SCREEN_GAP + self._widening
        return [m for m in pending if self._levels[m] < 0 or gaps[m] <= reach] or pending

    def _cost(self, model: ModelSpec) -> float:
        """Of its next attempt, in arbitrary units."""
        size = model.n_parameters + 10 * model.n_components
        return self._estimator.costs[self._levels[model] + 1] * size

    def _new_cost(self, model: ModelSpec) -> float:
        """`_cost`, or nothing if that attempt is remembered."""
        known = self._screening.is_known((self._method, model, self._levels[model] + 1))
        return 0.0 if known else self._cost(model)

    def _within_work(self, models: list[ModelSpec]) -> list[ModelSpec]:
        """The first whose next attempts the limit on work allows.

        A remembered attempt counts like a new one, so that recalling it changes no answer.
        """
        most = LARGEST_PART * self._work_limit
        left = self._work_limit - min(self._first_work, most) - self._later_work
        works = [self._cost(model) * self._rows for model in models]
        return [
            model
            for model, work, total in zip(models, works, accumulate(works), strict=True)
            if self._levels[model] < 0 or (work <= most and total <= left)
        ]

    def _seconds(self, cost: float) -> float:
        """At the pace so far, leaving out the first attempts, which may have had to compile."""
        seconds, spent = np.sum(self._timings[1:] or self._timings or [(0.0, 1.0)], axis=0)
        return float(cost * seconds / spent)

    def _affordable(self, models: list[ModelSpec], seconds: float) -> list[ModelSpec]:
        """The first that fit in half the time left, so that the pace is checked; or else one."""
        totals = accumulate(self._seconds(self._new_cost(model)) for model in models)
        chosen = [m for m, total in zip(models, totals, strict=True) if total <= seconds / 2]
        return (
            chosen or [m for m in models if self._seconds(self._new_cost(m)) <= max(seconds, 0)][:1]
        )

    def _raise(self, models: list[ModelSpec], pending: list[ModelSpec]) -> None:
        cost, began = sum(map(self._new_cost, models)), monotonic()
        for model in models:
            work, is_first = self._cost(model) * self._rows, self._levels[model] < 0
            self._first_work += work * is_first
            self._later_work += work * (not is_first)
        stage = f"Evidence by {self._method}"
        if left := round(self._seconds(sum(map(self._new_cost, pending)))):
            stage += f", {left} s or more to go"
        raised = {model: self._levels[model] + 1 for model in models}
        for model, attempt in self._screening.attempt(self._method, raised, stage).items():
            self._before[model] = self._own[model]
            if not self._still_stands(model, attempt.estimate):
                self._own[model] = attempt.estimate
        self._levels |= raised
        if cost:
            self._timings.append((monotonic() - began, cost))
        self._update()

    def _still_stands(self, model: ModelSpec, later: Estimate) -> bool:
        """Whether a reliable estimate is kept, because a later, doubtful one only confirms it.

        Finer cells can fail a check by chance, and the default effort may allow no further level.
        """
        earlier, trusted = self._own[model], self._levels[model] >= self._estimator.first_trusted
        if self._error is not None or not trusted or earlier.doubt or not later.doubt:
            return False
        agrees = abs(later.value - earlier.value) < ERRORS_TO_BOUND * earlier.mcse
        return agrees and later.upper_bound - later.value < ERRORS_TO_BOUND * SMALL_ERROR

    def _update(self) -> None:
        self.estimates = dict(self._own)
        bounds = {model: estimate.upper_bound for model, estimate in self._own.items()}
        for model in self._smaller:
            own = self._own[model]
            if own.doubt and (bound := self._bound(model, bounds)) < own.upper_bound:
                self.estimates[model], bounds[model] = own._replace(upper_bound=bound), bound
        for model, by_likelihood in self._likelihood_bounds.items():
            own, bound = self._own[model], by_likelihood.upper_bound
            if np.isnan(own.value) and bound < bounds[model]:
                unseen = self._levels[model] < 0
                self.estimates[model] = by_likelihood if unseen else own._replace(upper_bound=bound)
        if self._contention is None:
            self._gaps, self._shares = dict.fromkeys(self._own, 0.0), dict.fromkeys(self._own, 1.0)
        else:
            self._gaps = self._contention.gaps(self.estimates)
            self._shares = self._contention.shares(self.estimates)
            self._imprecise = self._find_imprecise(self._contention)

    def _bound(self, model: ModelSpec, bounds: Mapping[ModelSpec, float]) -> float:
        """What its evidence is unlikely to exceed, given the same structure with fewer components.

        The step up is the larger of the last step, and of the gain in log L less half of BIC's
        penalty. Either alone could be too small: EM may miss an optimum, or a cluster come late.
        """
        grid, smaller = self._screening.grid, self._smaller[model]
        if (smallest := self._smaller.get(smaller)) is None:
            return np.inf
        base, before = bounds[smaller], bounds[smallest]
        if not np.isfinite([base, before]).all():
            return np.inf
        slope = (base - before) / (smaller.n_components - smallest.n_components)
        steps = [0.0, slope * (model.n_components - smaller.n_components)]
        last_fit: ModelSpec | None = smaller
        while last_fit is not None and last_fit not in grid.fitted:
            last_fit = self._smaller.get(last_fit)
        if model in grid.fitted and last_fit is not None:
            penalty = np.log(grid.data.size) * (model.n_parameters - last_fit.n_parameters)
            gain = grid.bic(last_fit) - grid.bic(model) + (1 - PENALTY_SHARE) * penalty
            steps.append(gain / 2)
        return base + max(steps)
