"""Draws from the posterior under a caller's prior, by reweighting Gibbs draws under the default.

The two posteriors share their likelihood, so a draw's importance weight is the ratio of the priors.
Hyperparameters h are proposed given each mixture θ, and the weight is p(θ, h) / (p₀(θ) q(h | θ)).
Resampling by those weights needs no gradient, so nothing is compiled.
"""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import softmax

from bmaclust.custom.user_prior import HyperProposal, values_at
from bmaclust.model.definition import Values
from bmaclust.model.parameters import Points, join_points, point_bytes
from bmaclust.model.target import Target
from bmaclust.posterior.sampling import systematic_choices
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.interrupt import check_stop

if TYPE_CHECKING:
    from bmaclust.custom.checked_model import CheckedModel

BURN_SWEEPS, THIN = 500, 3

# A pilot run of this many draws a chain fits q(h | θ), and shows how many draws are needed.
PILOT_DRAWS = 400

# The fit of q(h | θ) ends when so many rounds have not raised the mean log density of h, or after
# the most rounds. A poor fit gives poor weights, which are then turned down.
PATIENCE, MOST_ROUNDS = 4, 60

# Weights serve if every chain keeps this effective share of its draws, and if the Pareto shape of
# their tail is below a half, so that they have a variance.
LEAST_EFFECTIVE_SHARE, MOST_TAIL_SHAPE = 0.05, 0.5

# One chain's draws may take this much memory before they are resampled.
MOST_CHAIN_BYTES = 100e6


def reweighted_draws(
    user: "CheckedModel", default: Target, starts: Points, length: int, rng: np.random.Generator
) -> tuple[Points, Values] | None:
    """`length` draws from each start, chain after chain, or None if the weights are poor."""
    pilot = default.gibbs(starts, rng, draws=PILOT_DRAWS, burn=BURN_SWEEPS, thin=THIN)[0]
    proposal = _adapt_proposal(user, default, pilot, rng)

    def weigh(points: Points) -> tuple[Values, Floats]:
        values = values_at(default, points) | proposal.draw(points, rng)
        return values, user.log_ratio(values) - proposal.log_density(points, values)

    shares = [_effective_share(chain) for chain in np.split(weigh(pilot)[1], starts.size)]
    if min(shares) < LEAST_EFFECTIVE_SHARE:
        return None
    room = max(int(MOST_CHAIN_BYTES / point_bytes(user.model)), length)
    chains, parts, weights = [], [], []
    for chain, share in enumerate(shares):
        # As many effective draws as are kept, so that few are repeated.
        last, count = pilot.take([(chain + 1) * PILOT_DRAWS - 1]), min(int(length / share), room)
        points = default.gibbs(last, rng, draws=count, thin=THIN)[0]
        values, log_weights = weigh(points)
        if _effective_share(log_weights) < LEAST_EFFECTIVE_SHARE:
            return None
        weights.append(count * softmax(log_weights))
        kept = systematic_choices(weights[-1], length, rng)
        chains.append(points.take(kept))
        parts.append({name: array[kept] for name, array in values.items()})
    if tail_shape(np.concatenate(weights)) > MOST_TAIL_SHAPE:
        return None
    return join_points(chains), {name: np.concatenate([v[name] for v in parts]) for name in values}


def _effective_share(log_weights: Floats) -> float:
    """Kish's effective sample size, over the number of draws."""
    if not np.isfinite(log_weights.max()):
        return 0.0
    return float(1 / np.square(softmax(log_weights)).sum() / len(log_weights))


def tail_shape(weights: Floats) -> float:
    """Hill's estimate of the Pareto shape k, from the largest 3√N weights."""
    tail = np.log(np.sort(weights)[-int(3 * math.sqrt(len(weights))) - 1 :])
    return float(tail[1:].mean() - tail[0])


def _adapt_proposal(
    user: "CheckedModel", default: Target, points: Points, rng: np.random.Generator
) -> HyperProposal:
    """Fit q(h | θ) by turns with independence Metropolis steps of h, which start from the prior."""
    values, rows = values_at(default, points), np.arange(points.size)
    for name in user.hyperparameters:
        drawn = user.drawn[name][rows % len(user.drawn[name])]
        values[name] = np.where(np.isfinite(drawn), drawn, 0.0)
    proposal, densities, history = HyperProposal(user, points, values), user.log_ratio(values), []
    for _ in range(MOST_ROUNDS if user.hyperparameters else 0):
        proposed = values | proposal.draw(points, rng)
        at_proposed = user.log_ratio(proposed)
        before = densities - proposal.log_density(points, values)
        after = at_proposed - proposal.log_density(points, proposed)
        accepted = after + rng.exponential(size=points.size) > before
        for name in user.hyperparameters:
            values[name][accepted] = proposed[name][accepted]
        densities[accepted] = at_proposed[accepted]
        proposal = HyperProposal(user, points, values)
        history.append(np.arcsinh(np.nan_to_num(densities)).mean())
        if len(history) - np.argmax(history) > PATIENCE:
            break
        check_stop()
    return proposal
