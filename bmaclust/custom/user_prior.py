"""The posterior under a caller's prior, as the built-in one times the ratio of the two priors.

Hyperparameters h are proposed given the mixture θ, by q(h | θ). The two posteriors share their
likelihood, so a Gibbs draw under the default prior p₀ has the importance weight
p(θ, h) / (p₀(θ) q(h | θ)). Resampling by those weights needs no gradient, so nothing is compiled.

In the chart, the caller's density is the built-in prior's times the ratio of the two in PyMC's
coordinates, so that ratio joins the likelihood. The folded bridge from q(θ) q(h | θ) is the usual
one with p(θ, h) / q(h | θ) in place of p(θ).
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import softmax

from bmaclust.families.gaussian.parameters import GaussianPoints
from bmaclust.families.gaussian.pymc.variables import free_values
from bmaclust.families.shared.parameters import as_gaussian
from bmaclust.model.definition import Values
from bmaclust.model.parameters import Points, join_points, point_bytes
from bmaclust.model.target import Target
from bmaclust.posterior.sampling import systematic_choices
from bmaclust.posterior.separation import separations
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop
from bmaclust.weighting.bridge.proposal import fit_proposal

if TYPE_CHECKING:
    from bmaclust.custom.checked_model import CheckedModel

# Keeps a regression on features that are constant, or nearly the same, well defined.
RIDGE = 1e-3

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


class Regression:
    """A law of hyperparameters given features: a ridge regression, with Student t residuals."""

    def __init__(self, features: Floats, responses: Floats) -> None:
        self._centre = features.mean(axis=0)
        products = (features - self._centre).T @ (features - self._centre)
        products += np.diag(RIDGE * products.diagonal() + RIDGE)
        self._slopes = np.linalg.solve(products, (features - self._centre).T @ responses)
        self.residuals = fit_proposal(responses - self.mean(features))

    def mean(self, features: Floats) -> Floats:
        """The fitted hyperparameters, without the intercept, which is the mean of `residuals`."""
        return (features - self._centre) @ self._slopes


def _features(points: Points, own: bool, in_order: bool) -> Floats:
    """What hyperparameters tend to govern: a row for each mixture, or for each component if `own`.

    They treat all components alike, so no law built on them depends on the labels. With `in_order`
    they also list each component's parameters in turn.
    """
    assert isinstance(points, GaussianPoints)  # Other families take no prior of the caller's.
    means, volumes = points.means, points.volumes[..., None]
    squares = np.square(means)
    shapes = np.square(points.log_shapes).sum(axis=2, keepdims=True)
    linear = np.concatenate([means, np.log(volumes), np.log(points.weights)[..., None]], axis=2)
    positive = np.concatenate([squares, squares.sum(2, keepdims=True), 1 / volumes, shapes], axis=2)
    parts = [linear.mean(axis=1), np.log(positive.mean(axis=1) + RIDGE)]
    shared = np.hstack([*parts, np.log(linear.var(axis=1) + RIDGE)])
    if not own:
        return np.hstack([shared, linear.reshape(points.size, -1)]) if in_order else shared
    each = np.concatenate([linear, np.log(positive + RIDGE)], axis=2)
    return np.hstack([each.reshape(-1, each.shape[2]), shared.repeat(means.shape[1], axis=0)])


class HyperProposal:
    """q(h | θ), fitted to `points` and the `values` of the hyperparameters that go with them.

    The bridge needs q to be the same under every labelling. Hyperparameters that are `tied` cannot
    be proposed for one component at a time, so the components are first sorted by a mean.
    """

    def __init__(self, user: "CheckedModel", points: Points, values: Values) -> None:
        self._user, self._tied = user, user.tied(values)
        self._shapes = {name: values[name].shape[1:] for name in user.hyperparameters}
        each = [name for name in user.own if name not in self._tied]
        shared = [name for name in user.hyperparameters if name not in each]
        self._blocks = {own: names for own, names in ((False, shared), (True, each)) if names}
        features, orders = self._describe(points)
        self._laws = {
            own: Regression(features[own], self._pack(values, orders, own)) for own in features
        }

    def _describe(self, points: Points) -> tuple[dict[bool, Floats], Integers]:
        """The features of each block, and the order of the components in them."""
        keys = points.means[..., 0] * bool(self._tied)
        keys[:, : self._user.model.n_known] = -np.inf
        points = points.reorder(orders := np.argsort(keys, axis=1, kind="stable"))
        return {own: _features(points, own, bool(self._tied)) for own in self._blocks}, orders

    def _pack(self, values: Values, orders: Integers, own: bool) -> Floats:
        values = self._user.reorder_own(values, orders)
        parts = [values[name] for name in self._blocks[own]]
        return np.hstack([v.reshape(math.prod(v.shape[: 1 + own]), -1) for v in parts])

    def draw(self, points: Points, rng: np.random.Generator) -> Values:
        """Hyperparameters for each point."""
        values, (features, orders) = {}, self._describe(points)
        for own, law in self._laws.items():
            means = law.mean(features[own])
            drawn, start = means + law.residuals.draw(len(means), rng), 0
            for name in self._blocks[own]:
                size = math.prod(self._shapes[name][own:])
                values[name] = drawn[:, start : start + size].reshape(-1, *self._shapes[name])
                start += size
        return self._user.reorder_own(values, np.argsort(orders, axis=1))

    def log_density(self, points: Points, values: Values) -> Floats:
        """Log q(h | θ) for each point, which is 0 if there are no hyperparameters."""
        total, (features, orders) = np.zeros(points.size), self._describe(points)
        for own, law in self._laws.items():
            residuals = self._pack(values, orders, own) - law.mean(features[own])
            total += law.residuals.log_density(residuals).reshape(points.size, -1).sum(axis=1)
        return total


def values_at(target: Target, points: Points) -> Values:
    """The free variables of the PyMC model at each point."""
    return free_values(target.model, points.to_parameters(target.data.centre))


class UserPosterior(NamedTuple):
    """The posterior of a caller's model, as a factor on the built-in prior of `target`.

    Mixtures less than `least` apart have no density, as befits draws that obey a separation.
    """

    target: Target
    user: "CheckedModel"
    proposal: HyperProposal
    least: float
    rng: np.random.Generator

    def log_factor_at(self, points: Points, values: Values) -> Floats:
        """Log L, plus the log ratio of the priors, less log q(h | θ), at hyperparameters h."""
        ratios = self.user.log_ratio(values) - self.proposal.log_density(points, values)
        return self.user.log_likelihood_at(self.target, points, values) + ratios

    def log_factor(self, points: Points) -> Floats:
        """The same at hyperparameters that are proposed afresh."""
        covariances = as_gaussian(points.to_parameters(self.target.data.centre)).covariances
        finite = np.asarray(np.isfinite(covariances).all(axis=(1, 2, 3)))
        totals = np.full(points.size, -np.inf)
        if self.least:
            finite[finite] = separations(points.take(finite)) >= self.least
        if finite.any():
            points = points.take(finite)
            values = values_at(self.target, points) | self.proposal.draw(points, self.rng)
            totals[finite] = self.log_factor_at(points, values)
        return totals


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
