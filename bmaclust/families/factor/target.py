"""The posterior of one factor model, as Python sees the compiled kernels."""

from functools import cached_property

import numpy as np

from bmaclust.families.factor.kernels.runs import run_passes
from bmaclust.families.factor.kernels.state import Shape, Tiles, Work, new_work
from bmaclust.families.factor.parameters import FactorParameters, letters_of, without_factors
from bmaclust.families.factor.prior import (
    FactorPoints,
    add_loadings,
    encode_law,
    loading_deviations,
)
from bmaclust.families.factor.starts import Sketches
from bmaclust.families.shared.kernels.memberships import DRAWING, EXPECTING, SCORING
from bmaclust.model.mixture import evaluate
from bmaclust.model.parameters import Parameters
from bmaclust.model.points import Points, join_points
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Rows
from bmaclust.model.runs import LOG_LIKELIHOOD
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import SETTLING_SWEEPS, Centred, Target
from bmaclust.posterior.floor import HEADROOM, draw_prior_above
from bmaclust.support.arrays import CHUNK_FLOATS, LOG_TWO_PI, Booleans, Floats, Integers
from bmaclust.support.lanes import aligned_zeros
from bmaclust.support.parallel.interrupt import check_stop

# Woodbury's identity subtracts large numbers, and would lose its digits to a uniqueness below this
# share of its column's variance.
RESOLVED_UNIQUENESS = 1e-7


class FactorTarget(Target):
    """A `Target` whose uniquenesses must exceed the diagonal of the floor."""

    def __init__(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None = None
    ) -> None:
        super().__init__(data, model, prior, floor)
        self.floor = self.floor + np.diag(RESOLVED_UNIQUENESS * data.values.var(axis=0))
        self.least = self.floor.diagonal().copy()
        if letters_of(model).isotropic:
            self.least[:] = self.least.max()
        self.shape, self.diagonal = Shape.of(model), without_factors(model)
        self.deviations = loading_deviations(self.prior, model.n_factors)
        self.law = encode_law(self.prior, model.n_factors, self.least)
        self._work = new_work(self.shape, Tiles.of(data.rows), self.law)
        self._unused_rng = np.random.default_rng(0)

    def _on(self, rows: Rows | None) -> Work:
        return self._work if rows is None else new_work(self.shape, Tiles.of(rows), self.law)

    def pack(self, points: Points) -> Floats:
        """As the flat states that kernels take."""
        with np.errstate(all="ignore"):
            return self.shape.pack(FactorPoints(*points).to_parameters(np.zeros(1)))

    def _score(self, points: Points, work: Work, mode: int, width: int) -> tuple[Floats, Floats]:
        """Log-likelihoods, and what `run_passes` gives in this `mode`, of shape (N, width)."""
        totals, out = np.zeros(points.size), aligned_zeros(points.size, 1, width)
        for start in range(0, points.size, size := 1 + CHUNK_FLOATS // self.shape.size):
            states = self.pack(points.take(some := slice(start, start + size)))
            run_passes(self._unused_rng, work, states, mode, 0, 1, out[some])
            totals[some] = states[:, LOG_LIKELIHOOD]
            check_stop()
        return np.where(np.isfinite(totals), totals, -np.inf), out[:, 0]

    def log_likelihood(self, points: Points) -> Floats:
        """Of each point; −∞ where it overflows."""
        return self._score(points, self._work, SCORING, 0)[0]

    def slopes(
        self, points: Points, expected: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Log-likelihoods, their slopes laid out as `State.table`, and the components' masses."""
        if expected is not None:
            return expected[:, LOG_LIKELIHOOD], *self.shape.parts(expected)
        totals, gradients = self._score(points, self._work, EXPECTING, self.shape.size)
        return totals, *self.shape.parts(gradients)

    def pointwise(self, points: Points, rows: Rows | None = None) -> Floats:
        """Log f(x_i) for each point and each of `rows`, by default all: shape (N, n)."""
        present = (self.data.rows if rows is None else rows).present
        return self._score(points, self._on(rows), SCORING, len(present))[1][:, present > 0]

    @cached_property
    def _log_constant(self) -> float:
        return self.prior.log_constant(self.diagonal)

    def log_prior(self, points: Points) -> Floats:
        """The density of the loadings, times that of the rest as in the model without factors."""
        prior, count = self.prior, self.diagonal.copies.volumes
        logs, volumes = np.log(self.model.proportions(points.weights)), points.volumes[:, :count]
        value = logs.sum(axis=1) + (prior.concentration - 1) * logs[:, : self.shape.G].sum(axis=1)
        value -= 0.5 * np.square((points.means - prior.mean) / prior.mean_sd).sum(axis=(1, 2))
        value -= (prior.volume_shape * np.log(volumes) + prior.volume_scale / volumes).sum(axis=1)
        value -= 0.5 * np.square(points.log_shapes[:, :count] / prior.shape_sd).sum(axis=(1, 2))
        deviations = self.deviations[:, None]
        terms = np.square(points.orientations / deviations) + LOG_TWO_PI + 2 * np.log(deviations)
        return value - 0.5 * terms.sum(axis=(1, 2, 3)) + self._log_constant

    def exceeds(self, points: Points, floor: Floats) -> Booleans:
        """Whether all the uniquenesses of each point exceed the diagonal of a matrix (p, p)."""
        return np.asarray((FactorPoints(*points).uniquenesses > floor.diagonal()).all(axis=(1, 2)))

    def draw_prior_above(self, count: int, rng: np.random.Generator) -> tuple[Points, Floats]:
        """Weighted draws from the prior above the floor, and the logarithms of their weights."""
        points, logs = draw_prior_above(self.diagonal, self.prior, np.diag(self.least), count, rng)
        return add_loadings(points, self.model, self.prior, rng), logs

    def gibbs(
        self,
        starts: Points,
        rng: np.random.Generator,
        *,
        draws: int,
        burn: int = 0,
        thin: int = 1,
        rows: Rows | None = None,
    ) -> tuple[Points, Floats]:
        """`draws` from each start, chain after chain, and their log-likelihoods."""
        work, parts, totals = self._on(rows), [], []
        size = 1 + CHUNK_FLOATS // (draws * self.shape.size)
        for start in range(0, max(starts.size, 1), size):
            states = self.pack(starts.take(slice(start, start + size)))
            kept = aligned_zeros(len(states), draws, self.shape.size)
            run_passes(rng, work, states, DRAWING, burn, thin, kept)
            check_stop()
            kept = kept.reshape(-1, self.shape.size)
            parts.append(FactorPoints.of(self.model, self.shape.unpack(kept)))
            totals.append(kept[:, LOG_LIKELIHOOD].copy())
        return join_points(parts), np.concatenate(totals)

    def _suits(self, mixture: Parameters) -> bool:
        """Whether a mixture has this model's structure and number of factors."""
        if not isinstance(mixture, FactorParameters) or mixture.loadings.shape[2] != self.shape.q:
            return False
        own = mixture.uniquenesses
        pairs = (mixture.loadings, mixture.loadings[0]), (own, own[0]), (own, own[:, :1])
        letters = zip(letters_of(self.model), pairs, strict=True)
        return all(np.allclose(*pair, rtol=1e-9, atol=0) for wanted, pair in letters if wanted)

    def start_at(self, centred: Parameters) -> Points:
        """A point at a mixture of the centred data, or else at one that has its partition."""
        if not self._suits(centred):
            memberships, log_density = evaluate(self.data.values, centred)
            # The rows that fit worst are those that the mixture leaves to its noise.
            kept = log_density >= np.quantile(log_density, max(1 - centred.weights.sum(), 0))
            return self.start_from_memberships(memberships * kept[:, None])
        mixture = FactorParameters(*(np.array(array[None]) for array in centred))
        mixture.uniquenesses[:] = np.maximum(mixture.uniquenesses, HEADROOM * self.least)
        return FactorPoints.of(self.model, mixture)

    def start_from_memberships(self, memberships: Floats) -> Points:
        """A point that suits memberships (n, G), with no sweeps."""
        form = Sketches.of(self.data.values, self.model.n_factors)
        # One row's worth of the whole table gives an empty component a mean and a spread.
        start = form.of_memberships(self.data.observed, memberships + 1 / self.n_rows)
        mixture = form.mixtures(start[None], self.model, HEADROOM * self.least)
        return FactorPoints.of(self.model, mixture)

    def start_from_labels(self, labels: Integers, rng: np.random.Generator) -> Points:
        """A point that suits a partition of the rows."""
        start = self.start_from_memberships(np.eye(self.shape.G)[self.match_classes(labels)])
        return self.gibbs(start, rng, draws=1, burn=SETTLING_SWEEPS)[0]

    def start_from_mixture(self, parameters: Parameters, rng: np.random.Generator) -> Points:
        """A point that suits a mixture of any structure with this G."""
        start = self.start_at(parameters._replace(means=parameters.means - self.data.centre))
        return self.gibbs(start, rng, draws=1, burn=SETTLING_SWEEPS)[0]

    def align(self, points: Points, fit: Parameters) -> Points:
        """Turn each draw's factors to be nearest to the fit's, which changes no density."""
        wanted = FactorParameters(*fit).loadings[: points.orientations.shape[1]]
        left, _, right = np.linalg.svd(points.orientations.mT @ wanted)
        return points._replace(orientations=points.orientations @ left @ right)
