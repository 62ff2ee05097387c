"""The numeric part of latent classes, which has no columns and so holds only the proportions."""

import numpy as np
from scipy.special import softmax

from bmaclust.families.categorical.prior import draw_dirichlets, log_dirichlets
from bmaclust.families.shared.numeric_part import Passes
from bmaclust.families.shared.parameters import NormalPoints
from bmaclust.model.chart import Chart, DensityTerms, contrasts
from bmaclust.model.parameters import Parameters, Points
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Rows
from bmaclust.model.runs import N_SCORES
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Booleans, Floats, Integers
from bmaclust.support.lanes import padded


def only_proportions(weights: Floats) -> NormalPoints:
    """Points with these proportions (N, G), in no columns."""
    none = np.zeros((*weights.shape, 0))
    return NormalPoints(weights, none, np.ones(weights.shape), none)


def draw_proportions(
    model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
) -> NormalPoints:
    """`count` independent points from the Dirichlet prior."""
    weights = rng.dirichlet([prior.concentration] * model.n_components, count)
    return only_proportions(np.maximum(weights, TINY))


class Proportions:
    """The `NumericPart` of latent classes, whose proportions have a Dirichlet prior."""

    def __init__(self, model: ModelSpec, prior: Hyperparameters) -> None:
        self.model, self.prior, self.G = model, prior, model.n_components
        self.floor = np.zeros((0, 0))

    def log_prior(self, points: Points) -> Floats:
        """The prior's log density, in orthonormal coordinates of the log proportions."""
        jacobian = np.log(points.weights).sum(axis=1) + 0.5 * np.log(self.G)
        own = log_dirichlets(points.weights[:, None], (self.G,), self.prior.concentration)
        return np.asarray(own + jacobian)

    def exceeds(self, points: Points, floor: Floats) -> Booleans:
        """All points do, since proportions have no floor."""
        return np.ones(points.size, dtype=bool)

    def draw_prior_above(self, count: int, rng: np.random.Generator) -> tuple[Points, Floats]:
        """Draws from the whole prior, with log weights of zero."""
        return draw_proportions(self.model, self.prior, count, rng), np.zeros(count)

    def start_at(self, centred: Parameters) -> Points:
        return only_proportions(np.maximum(centred.weights[None], TINY))

    def align(self, points: Points, fit: Parameters) -> Points:
        return points

    def sketch(self, labels: Integers, rng: np.random.Generator) -> tuple[Points, bool]:
        """Proportions that are drawn given a partition, and so need no further sweeps."""
        counts = np.bincount(labels, minlength=self.G)[None] + self.prior.concentration
        return only_proportions(draw_dirichlets(counts.astype(float), (self.G,), rng)), False

    def passes(self, rows: Rows, starts: Points, n_draws: int, n_expected: int) -> Passes:
        """The kernels of the levels draw the proportions themselves, and need only the scores."""
        return Passes(None, np.zeros(padded(N_SCORES)), None, None, only_proportions)


class ProportionChart(Chart):
    """Contrasts of log π."""

    def __init__(self, part: Proportions) -> None:
        self._part, self._basis = part, contrasts(part.G) if part.G > 1 else np.zeros((0, 1))

    def encode(self, points: Points) -> Floats:
        return np.log(points.weights) @ self._basis.T

    def decode(self, vectors: Floats) -> Points:
        return only_proportions(softmax(vectors @ self._basis, axis=1))

    def log_prior(self, vectors: Floats, points: Points) -> Floats:
        return self._part.log_prior(points)

    def log_posterior(
        self, vectors: Floats, objective: DensityTerms, expected: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """A row of `expected` holds the classes' masses after an E-step, and the log-likelihood."""
        assert expected is not None
        points, masses = self.decode(vectors), expected[:, :-1] + self._part.prior.concentration
        slopes = (masses - masses.sum(axis=1, keepdims=True) * points.weights) @ self._basis.T
        return expected[:, -1] + self.log_prior(vectors, points), slopes, np.zeros(len(vectors))

    def rough_scales(self, point: Points) -> Floats:
        return np.ones(len(self._basis))
