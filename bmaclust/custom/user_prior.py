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
from bmaclust.model.family import family_of
from bmaclust.model.points import Points
from bmaclust.model.target import Target
from bmaclust.support.arrays import Floats
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.proposal import Proposal, fit_proposal
from bmaclust.weighting.jobs import ViewData

if TYPE_CHECKING:
    from bmaclust.custom.user_model import UserModel, Values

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


def _features(points: Points, own: bool) -> Floats:
    """What hyperparameters tend to govern: a row for each mixture, or for each component if `own`.

    They treat all components alike, so no law built on them depends on the labels.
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
        return shared
    each = np.concatenate([linear, np.log(positive + RIDGE)], axis=2)
    return np.hstack([each.reshape(-1, each.shape[2]), shared.repeat(means.shape[1], axis=0)])


class HyperProposal:
    """q(h | θ), fitted to `points` and the `values` of the hyperparameters that go with them."""

    def __init__(self, user: "UserModel", points: Points, values: "Values") -> None:
        self._shapes = {name: values[name].shape[1:] for name in user.hyperparameters}
        shared = [name for name in user.hyperparameters if name not in user.own]
        self._blocks = {own: names for own, names in ((False, shared), (True, user.own)) if names}
        self._laws = {
            own: fit_regression(_features(points, own), self._pack(values, own))
            for own in self._blocks
        }

    def _pack(self, values: "Values", own: bool) -> Floats:
        parts = [values[name] for name in self._blocks[own]]
        return np.hstack([v.reshape(math.prod(v.shape[: 1 + own]), -1) for v in parts])

    def draw(self, points: Points, rng: np.random.Generator) -> "Values":
        """Hyperparameters for each point."""
        values = {}
        for own, law in self._laws.items():
            means = law.mean(_features(points, own))
            drawn, start = means + law.residuals.draw(len(means), rng), 0
            for name in self._blocks[own]:
                size = math.prod(self._shapes[name][own:])
                values[name] = drawn[:, start : start + size].reshape(-1, *self._shapes[name])
                start += size
        return values

    def log_density(self, points: Points, values: "Values") -> Floats:
        """Log q(h | θ) for each point, which is 0 if there are no hyperparameters."""
        total = np.zeros(points.size)
        for own, law in self._laws.items():
            residuals = self._pack(values, own) - law.mean(_features(points, own))
            total += law.residuals.log_density(residuals).reshape(points.size, -1).sum(axis=1)
        return total


def values_at(target: Target, points: Points) -> "Values":
    """The free variables of the PyMC model at each point."""
    return free_values(target.model, points.to_parameters(target.data.centre))


class UserPosterior:
    """The posterior of a caller's model, as a factor on the built-in prior."""

    def __init__(
        self, plain: ViewData, user: "UserModel", proposal: HyperProposal, rng: np.random.Generator
    ) -> None:
        prior = plain.prior._replace(separation=user.separation)
        self._target = family_of(user.model).target(plain.data, user.model, prior, None)
        self._user, self._proposal, self._rng = user, proposal, rng
        self.density = Density(self._target, plain.floor, self._log_factor)

    def log_factor_at(self, points: Points, values: "Values") -> Floats:
        """Log L, plus the log ratio of the priors, less log q(h | θ), at hyperparameters h."""
        ratios = self._user.log_ratio(values) - self._proposal.log_density(points, values)
        if self._user.component is None:
            return self._target.log_likelihood(points) + ratios
        mixtures = self._user.own_mixtures(
            as_gaussian(points.to_parameters(self._target.data.centre)), values
        )
        return self._user.log_likelihood(mixtures) + ratios

    def _log_factor(self, points: Points) -> Floats:
        """The same at hyperparameters that are proposed afresh."""
        covariances = as_gaussian(points.to_parameters(self._target.data.centre)).covariances
        finite, totals = np.isfinite(covariances).all(axis=(1, 2, 3)), np.full(points.size, -np.inf)
        if finite.any():
            points = points.take(finite)
            values = values_at(self._target, points) | self._proposal.draw(points, self._rng)
            totals[finite] = self.log_factor_at(points, values)
        return totals
