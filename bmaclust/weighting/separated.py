"""The evidence under a separated prior, from draws under the plain one.

evidence(δ) = evidence(0) × P(separated | data) / P(separated)
"""

import numpy as np

from bmaclust.model.parameters import Points
from bmaclust.model.target import Target
from bmaclust.posterior.separation import separations
from bmaclust.support.arrays import Floats
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.meng_wong import MOST_ERROR, sum_variance
from bmaclust.weighting.estimates import ERRORS_TO_BOUND, Estimate, Separations, no_estimate

# So many draws in a row may all miss a region by chance: three independent ones, ten sweeps apart.
UNSEEN_DRAWS = 30


def separate(estimate: Estimate, drawn: Separations | None, separation: float) -> Estimate:
    """The estimate under a separation, with the errors of both probabilities."""
    if not separation:
        return estimate
    if np.isnan(estimate.value):  # A separation can raise the evidence above any bound without it.
        return estimate._replace(upper_bound=np.inf)
    if drawn is None:
        return no_estimate("The bridge gave no draws with which to measure the separation.")
    inside, weights = drawn.posterior >= separation, drawn.weights / drawn.weights.sum()
    posterior, count = float(weights[inside].sum()), int((drawn.prior >= separation).sum())
    spread = float(np.sqrt(sum_variance(weights * (inside - posterior))))
    prior = max(count, 1) / len(drawn.prior)
    prior_variance = (1 - prior) / max(count, 1)
    most = min(posterior + ERRORS_TO_BOUND * spread + UNSEEN_DRAWS / inside.size, 1)
    bound = estimate.upper_bound + np.log(most / prior) + ERRORS_TO_BOUND * np.sqrt(prior_variance)
    doubt = (
        f"Too few draws have components {separation:g} apart: {inside.sum():,} of {inside.size:,} "
        f"from the posterior, and {count:,} of {len(drawn.prior):,} from the prior."
    )
    if not posterior or not count:
        unknown = estimate._replace(value=np.nan, mcse=np.nan, lower_bound=-np.inf)
        return unknown._replace(upper_bound=bound, doubt=estimate.doubt or doubt)
    error = float(np.sqrt((spread / posterior) ** 2 + prior_variance))
    shifted = estimate.shifted(float(np.log(posterior / prior)), error)
    doubted = error > MOST_ERROR
    upper_bound = max(bound, shifted.value) if doubted else shifted.upper_bound
    return shifted._replace(upper_bound=upper_bound, doubt=estimate.doubt or doubt * doubted)


def separated_density(target: Target, floor: Floats) -> Density:
    """The posterior cut down to the separated mixtures, for a bridge on draws that all are."""

    def log_factor(points: Points) -> Floats:
        inside = separations(points) >= target.prior.separation
        return np.where(inside, target.log_likelihood(points), -np.inf)

    return Density(target, floor, log_factor)
