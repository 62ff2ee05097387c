"""The folded bridge on a caller's own prior.

Its density in the chart is the built-in prior's times the ratio of the two in PyMC's coordinates,
so that ratio joins the likelihood. Hyperparameters h are proposed given the mixture θ, and the
bridge from q(θ) q(h | θ) is the usual one with p(θ, h) / q(h | θ) in place of p(θ).
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bmaclust.families.gaussian.parameters import GaussianPoints
from bmaclust.families.gaussian.pymc.variables import free_values
from bmaclust.families.shared.parameters import as_gaussian
from bmaclust.model.definition import Values
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Points
from bmaclust.model.target import Target
from bmaclust.posterior.separation import separations
from bmaclust.support.arrays import Floats, Integers
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.proposal import Proposal, fit_proposal
from bmaclust.weighting.jobs import ViewData

if TYPE_CHECKING:
    from bmaclust.custom.checked_model import CheckedModel

# Keeps a regression on features that are constant, or nearly the same, well defined.
RIDGE = 1e-3


class Regression(NamedTuple):
    """A law of hyperparameters given features: linear, with Student t residuals."""

    centre: Floats
    slopes: Floats
    residuals: Proposal

    def mean(self, features: Floats) -> Floats:
        """The fitted hyperparameters, without the intercept, which is the mean of `residuals`."""
        return (features - self.centre) @ self.slopes


def fit_regression(features: Floats, responses: Floats) -> Regression:
    """Fit the slopes by ridge regression, and a Student t to what they leave."""
    centre = features.mean(axis=0)
    products = (features - centre).T @ (features - centre)
    products += np.diag(RIDGE * products.diagonal() + RIDGE)
    slopes = np.linalg.solve(products, (features - centre).T @ responses)
    return Regression(centre, slopes, fit_proposal(responses - (features - centre) @ slopes))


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
            own: fit_regression(features[own], self._pack(values, orders, own)) for own in features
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


class UserPosterior:
    """The posterior of a caller's model, as a factor on the built-in prior.

    Mixtures less than `least` apart have no density, as befits draws that obey a separation.
    """

    def __init__(
        self,
        plain: ViewData,
        user: "CheckedModel",
        proposal: HyperProposal,
        least: float,
        rng: np.random.Generator,
    ) -> None:
        prior = plain.prior._replace(separation=user.separation)
        self._target = family_of(user.model).target(plain.data, user.model, prior, None)
        self._user, self._proposal, self._least, self._rng = user, proposal, least, rng
        self.density = Density(self._target, plain.floor, self._log_factor)

    def log_factor_at(self, points: Points, values: Values) -> Floats:
        """Log L, plus the log ratio of the priors, less log q(h | θ), at hyperparameters h."""
        ratios = self._user.log_ratio(values) - self._proposal.log_density(points, values)
        return self._user.log_likelihood_at(self._target, points, values) + ratios

    def _log_factor(self, points: Points) -> Floats:
        """The same at hyperparameters that are proposed afresh."""
        covariances = as_gaussian(points.to_parameters(self._target.data.centre)).covariances
        finite = np.asarray(np.isfinite(covariances).all(axis=(1, 2, 3)))
        totals = np.full(points.size, -np.inf)
        if self._least:
            finite[finite] = separations(points.take(finite)) >= self._least
        if finite.any():
            points = points.take(finite)
            values = values_at(self._target, points) | self._proposal.draw(points, self._rng)
            totals[finite] = self.log_factor_at(points, values)
        return totals
