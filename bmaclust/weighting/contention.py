"""Which models might matter, and how intervals of log evidence become intervals of weights."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import softmax

from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.weighting.estimates import ERRORS_TO_BOUND, Estimate

# A model is screened out when even its upper bound is this far behind: under 1/2,900 of the weight.
SCREEN_GAP = 8.0

# Further behind than this a model has under 1% of the weight, and gets no more than a quick look.
MINOR_GAP = 5.0

# A model with less of the weight cannot move an average, whichever mode its draws are from.
NOTABLE_SHARE = 0.02

# A gap is measured from the total evidence, but never from more than this above the best model's.
# So a model that is `MINOR_GAP` behind is also outside the default Occam's window.
MOST_POOLED = 2.0

# Errors reach the weights through this many draws of the log evidences.
ERROR_DRAWS = 4000

# A statement is settled if this share of those draws gives it.
SETTLED = 0.95

Estimates: TypeAlias = Mapping[ModelSpec, Estimate]


def draw_weights(
    lower: Floats, values: Floats, upper: Floats, doubted: Booleans, seed: int = 0
) -> tuple[Floats, Floats]:
    """Weights (draw, model) from intervals of log weights, and the standard normals behind them.

    Each side of an interval spans `ERRORS_TO_BOUND` standard deviations. A `doubted` estimate says
    less about where in its interval the truth lies, so there a side spans two, and is not exceeded.
    Such estimates tend to be too high together, so a tenth of the draws has all at the lower end.
    An estimate that lacks a bound is taken as it stands on that side.
    """
    lower, upper = np.where(np.isfinite([lower, upper]), [lower, upper], values)
    normals = np.random.default_rng(seed).standard_normal((ERROR_DRAWS, len(values)))
    sides = np.where(doubted, np.clip(normals / 2, -1, 1), normals / ERRORS_TO_BOUND)
    sides[: ERROR_DRAWS // 10, doubted] = -1
    shifts = sides * np.where(sides > 0, upper - values, values - lower)
    return softmax(values + shifts, axis=1), normals


def weight_limits(draws: Floats, weights: Floats) -> Floats:
    """The limits (2, ·) that hold `SETTLED` of some draws (draw, ·), and the `weights` too."""
    lower, upper = np.quantile(draws, [(1 - SETTLED) / 2, (1 + SETTLED) / 2], axis=0)
    return np.array([np.minimum(lower, weights), np.maximum(upper, weights)])


def is_far_behind(upper_bounds: Floats | float, best: float) -> Booleans:
    """Whether log weights that are below these bounds are too small to matter beside the best."""
    return np.asarray(upper_bounds) < best - MINOR_GAP


class Contention(NamedTuple):
    """What the evidence is for, which decides whom screening must keep.

    A model contends if it comes near the best of all, or of any of `groups` that it is in, once
    `offsets` (log prior probabilities) are added. `width` is the log of Occam's c. An estimate
    that is in doubt takes weight at its lower bound, unless `drops_doubted`.
    """

    offsets: Mapping[ModelSpec, float] = {}
    groups: Sequence[Sequence[ModelSpec]] = ()
    width: float = float(np.log(20))
    drops_doubted: bool = False

    def value_of(self, estimate: Estimate) -> float:
        """The log evidence with which an estimate takes weight; −∞ if it takes none."""
        doubted = -np.inf if self.drops_doubted else estimate.lower_bound
        value = doubted if estimate.doubt else estimate.value
        return value if np.isfinite(value + estimate.value) else -np.inf

    @property
    def widening(self) -> float:
        """How much further behind than by default a model may be, and still be in the window."""
        return max(self.width - Contention().width, 0)

    def _rivals(
        self, estimates: Estimates
    ) -> Iterator[tuple[list[ModelSpec], dict[ModelSpec, float]]]:
        """For each set of rivals, its members and the log weights of those that take weight."""
        for group in (estimates, *self.groups):
            members = [model for model in group if model in estimates]
            logs = {m: self.value_of(estimates[m]) + self.offsets.get(m, 0.0) for m in members}
            yield members, {model: log for model, log in logs.items() if log > -np.inf}

    def gaps(self, estimates: Estimates) -> dict[ModelSpec, float]:
        """How far each upper bound is behind the log weights that it competes with."""
        gaps = dict.fromkeys(estimates, np.inf)
        for members, logs in self._rivals(estimates):
            best = max(logs.values(), default=-np.inf)
            mark = min(float(np.logaddexp.reduce(list(logs.values()))), best + MOST_POOLED)
            for model in members:
                if (upper := estimates[model].upper_bound + self.offsets.get(model, 0.0)) > -np.inf:
                    gaps[model] = min(gaps[model], mark - upper)
        return gaps

    def in_view(self, estimates: Estimates) -> set[ModelSpec]:
        """The models that screening must keep, since their bounds do not rule them out."""
        return {m for m, gap in self.gaps(estimates).items() if gap <= SCREEN_GAP + self.widening}

    def contenders(self, estimates: Estimates, widened: bool = True) -> set[ModelSpec]:
        """The models that might hold 1% of the weight or, if `widened`, be in a wider window."""
        reach = MINOR_GAP + self.widening * widened
        return {model for model, gap in self.gaps(estimates).items() if gap <= reach}

    def shares(self, estimates: Estimates) -> dict[ModelSpec, float]:
        """The most weight that each model has among any that it competes with."""
        shares = dict.fromkeys(estimates, 0.0)
        for _, logs in self._rivals(estimates):
            total = np.logaddexp.reduce(list(logs.values()))
            shares |= {m: max(shares[m], float(np.exp(log - total))) for m, log in logs.items()}
        return shares

    def effects(self, estimates: Estimates, error: float) -> dict[ModelSpec, float]:
        """How far each model's error moves the weights and P(G) whose own errors exceed `error`."""
        effects, contenders = dict[ModelSpec, float](), self.contenders(estimates)
        for _, logs in self._rivals(estimates):
            if not (models := [model for model in logs if model in contenders]):
                continue
            weights, normals = self.draw({model: estimates[model] for model in models})
            G = np.array([model.n_components for model in models])
            totals = np.hstack([weights, weights @ (G[:, None] == np.unique(G))])
            totals = (totals - totals.mean(axis=0))[:, totals.std(axis=0) > error]
            largest = np.abs(totals.T @ normals / ERROR_DRAWS).max(axis=0, initial=0)
            for model, effect in zip(models, largest, strict=True):
                effects[model] = max(effects.get(model, 0), effect)
        return effects

    def draw(self, estimates: Estimates) -> tuple[Floats, Floats]:
        """`draw_weights` for estimates that all take weight."""
        bounds = np.array([(e.lower_bound, e.value, e.upper_bound) for e in estimates.values()])
        lower, values, upper = bounds.T + [self.offsets.get(model, 0.0) for model in estimates]
        doubted = np.array([bool(estimate.doubt) for estimate in estimates.values()])
        return draw_weights(lower, values, upper, doubted)

    def unresolved(self, estimates: Estimates, statuses: Mapping[ModelSpec, str]) -> set[ModelSpec]:
        """The models that take no weight for want of an estimate, and may not be far behind.

        If more effort would give neither an estimate nor a bound, a model is excused only where its
        structure was already falling, and far behind, with fewer components.
        """
        near, in_window = self.contenders(estimates, widened=False), self.contenders(estimates)

        def is_past_peak(model: ModelSpec) -> bool:
            fewer = (replace(model, n_components=G) for G in range(1, model.n_components))
            smaller = [m for m in fewer if m in estimates and np.isfinite(estimates[m].value)]
            values = [estimates[other].value for other in smaller]
            return bool(values) and values[-1] < max(values) and smaller[-1] not in near

        return {
            model
            for model, estimate in estimates.items()
            if model in {"unreliable": near, "screened": in_window}.get(statuses[model], ())
            and (statuses[model] == "screened" or self.value_of(estimate) == -np.inf)
            and not (estimate.final and estimate.upper_bound == np.inf and is_past_peak(model))
        }
