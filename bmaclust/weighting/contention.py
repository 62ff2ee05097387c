"""Which models might matter, and how the errors of log evidences reach the weights."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import softmax

from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.weighting.estimates import Estimate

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

Estimates: TypeAlias = Mapping[ModelSpec, Estimate]


def draw_weights(log_weights: Floats, errors: Floats) -> tuple[Floats, Floats]:
    """Weights (draw, model) as the errors move them, and the standard normals behind the draws."""
    normals = np.random.default_rng(0).standard_normal((ERROR_DRAWS, len(errors)))
    return softmax(log_weights + errors * normals, axis=1), normals


def is_far_behind(upper_bounds: Floats | float, best: float) -> Booleans:
    """Whether log weights that are below these bounds are too small to matter beside the best."""
    return np.asarray(upper_bounds) < best - MINOR_GAP


class Contention(NamedTuple):
    """What the evidence is for, which decides whom screening must keep.

    A model contends if it comes near the best of all, or of any of `groups` that it is in, once
    `offsets` (log prior probabilities) are added. `width` is the log of Occam's c.
    """

    offsets: Mapping[ModelSpec, float] = {}
    groups: Sequence[Sequence[ModelSpec]] = ()
    width: float = float(np.log(20))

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
            reliable = (model for model in members if not estimates[model].doubt)
            logs = {m: estimates[m].value + self.offsets.get(m, 0.0) for m in reliable}
            yield members, {m: log for m, log in logs.items() if log > -np.inf}  # Nor is NaN.

    def gaps(self, estimates: Estimates) -> dict[ModelSpec, float]:
        """How far each upper bound is behind the reliable estimates that it competes with."""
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
        """The most weight that each reliable estimate has among any that it competes with."""
        shares = dict.fromkeys(estimates, 0.0)
        for _, logs in self._rivals(estimates):
            total = np.logaddexp.reduce(list(logs.values()))
            shares |= {m: max(shares[m], float(np.exp(log - total))) for m, log in logs.items()}
        return shares

    def variance_parts(self, estimates: Estimates) -> Iterator[dict[ModelSpec, float]]:
        """For each weight and each P(G), the part of its variance that each estimate causes."""
        for logs in (logs for _, logs in self._rivals(estimates) if logs):
            errors, G = [estimates[m].mcse for m in logs], [m.n_components for m in logs]
            weights, normals = draw_weights(np.array([*logs.values()]), np.nan_to_num(errors))
            totals = np.hstack([weights, weights @ (np.unique(G)[:, None] == G).T])
            for slopes in (totals - totals.mean(axis=0)).T @ normals / ERROR_DRAWS:
                yield dict(zip(logs, np.square(slopes).tolist(), strict=True))

    def unresolved(self, estimates: Estimates, statuses: Mapping[ModelSpec, str]) -> set[ModelSpec]:
        """The models that lack a reliable estimate, and whose upper bound is not far behind.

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
            and not (estimate.final and estimate.upper_bound == np.inf and is_past_peak(model))
        }
