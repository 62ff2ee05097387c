"""Upper bounds on the evidence that need no bridge: by the likelihood, and by fewer components."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bmaclust.em.results import FittedGrid
from bmaclust.model.spec import ModelSpec
from bmaclust.weighting.estimates import Attempt, Estimate, Known
from bmaclust.weighting.jobs import EvidenceData, Job, price_of_powers, start_chains

STREAM = 5

CHAINS, BURN, DRAWS = 4, 30, 10

# A further component must pay at least this share of BIC's penalty out of its gain in log L.
PENALTY_SHARE = 0.5

BY_LIKELIHOOD = "It was only bounded, by its likelihood."


def likelihood_bound(shared: EvidenceData, job: Job) -> Attempt:
    """The mean of log L in the best of some short chains, as an upper bound with no estimate.

    The log evidence is the posterior mean of log L, less the divergence of the posterior from the
    prior. A divergence is never negative, and here is tens or hundreds of units.
    """
    target, rng = job.begin(shared, STREAM)
    starts = start_chains(target, job.optima, CHAINS, rng)
    means = target.gibbs(starts, rng, draws=DRAWS, burn=BURN)[1].reshape(CHAINS, DRAWS).mean(axis=1)
    bound = float(means.max()) if np.isfinite(means).all() else np.inf
    return Attempt(Estimate(np.nan, np.nan, bound, doubt=BY_LIKELIHOOD))


class Bounds:
    """What the fits of a grid say of the evidence of `models`, none of which need have a fit.

    `smaller` leads from a model to the one of its structure with the next fewer components.
    """

    def __init__(self, grid: FittedGrid, models: Sequence[ModelSpec]) -> None:
        self._grid = grid
        ordered = sorted(models, key=lambda m: (m.seed[0], m.seed[2:], m.n_components))
        self.smaller = {
            larger: smaller
            for smaller, larger in pairwise(ordered)
            if replace(smaller, n_components=larger.n_components) == larger
        }

    def expected_by_likelihood(self, model: ModelSpec) -> float:
        """What `likelihood_bound` should give, since log L lies about ρ/2 below its maximum."""
        fall = model.n_parameters / 2 + price_of_powers(model, self._grid.data.size)
        return self._grid.outcomes[model].log_likelihood - fall

    def apply(self, known: Known) -> dict[ModelSpec, Estimate]:
        """The estimates, where each that is in doubt has the least of its upper bounds."""
        estimates = {model: progress.estimate for model, progress in known.items()}
        for model in self.smaller:
            own = estimates[model]
            if own.doubt and (bound := self._by_fewer(model, estimates)) < own.upper_bound:
                estimates[model] = own._replace(upper_bound=bound)
        for model, (level, own, _, measured) in known.items():
            if (
                measured
                and np.isnan(own.value)
                and measured.upper_bound < estimates[model].upper_bound
            ):
                bounded = own._replace(upper_bound=measured.upper_bound)
                estimates[model] = measured if level < 0 else bounded
        return estimates

    def _by_fewer(self, model: ModelSpec, estimates: Mapping[ModelSpec, Estimate]) -> float:
        """What its evidence is unlikely to exceed, given the same structure with fewer components.

        The step up is the larger of the last step, and of the gain in log L less half of BIC's
        penalty. Either alone could be too small: EM may miss an optimum, or a cluster come late.
        """
        grid, smaller = self._grid, self.smaller[model]
        if (smallest := self.smaller.get(smaller)) is None:
            return np.inf
        base, before = estimates[smaller].upper_bound, estimates[smallest].upper_bound
        if not np.isfinite([base, before]).all():
            return np.inf
        slope = (base - before) / (smaller.n_components - smallest.n_components)
        steps = [0.0, slope * (model.n_components - smaller.n_components)]
        last_fit: ModelSpec | None = smaller
        while last_fit is not None and last_fit not in grid.fitted:
            last_fit = self.smaller.get(last_fit)
        if model in grid.fitted and last_fit is not None:
            penalty = np.log(grid.data.size) * (model.n_parameters - last_fit.n_parameters)
            gain = grid.bic(last_fit) - grid.bic(model) + (1 - PENALTY_SHARE) * penalty
            steps.append(gain / 2)
        return base + max(steps)
