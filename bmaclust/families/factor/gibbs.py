"""The posterior of a factor model: its densities, its Gibbs sampler and its starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmaclust.families.factor.kernels.runs import run_passes
from bmaclust.families.factor.kernels.state import Shape, Tiles, Work, new_work
from bmaclust.families.factor.parameters import FactorParameters, FactorPoints
from bmaclust.families.factor.prior import add_loadings, encode_law, loading_deviations
from bmaclust.families.factor.starts import Sketches
from bmaclust.families.factor.structures import count_uniquenesses, letters_of
from bmaclust.families.shared.kernels.memberships import DRAWING, EXPECTING, SCORING
from bmaclust.families.shared.numeric_part import Passes
from bmaclust.families.shared.prior import HEADROOM, draw_diagonal, log_constant, redraw_volumes
from bmaclust.model.mixture import evaluate
from bmaclust.model.parameters import Parameters, join_points
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Rows
from bmaclust.model.runs import LOG_LIKELIHOOD
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import SETTLING_SWEEPS, Centred, Schedule, Target
from bmaclust.support.arrays import CHUNK_FLOATS, LOG_TWO_PI, Booleans, Floats, Integers
from bmaclust.support.lanes import aligned_zeros
from bmaclust.support.parallel.interrupt import check_stop

# Woodbury's identity subtracts large numbers, and would lose its digits to a uniqueness below this
# share of its column's variance.
RESOLVED_UNIQUENESS = 1e-7


class FactorChains(NamedTuple):
    """The starts and results of `Passes`, as flat states. After an E-step, `kept` has slopes."""

    starts: Floats
    kept: Floats


class FactorTarget(Target[FactorPoints]):
    """A `Target` whose uniquenesses must exceed the diagonal of the floor."""

    def __init__(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None = None
    ) -> None:
        super().__init__(data, model, prior, floor)
        self.floor = self.floor + np.diag(RESOLVED_UNIQUENESS * data.values.var(axis=0))
        self.least = self.floor.diagonal().copy()
        if letters_of(model).isotropic:
            self.least[:] = self.least.max()
        self.shape, (self.n_volumes, n_shapes) = Shape.of(model), count_uniquenesses(model)
        self.deviations = loading_deviations(self.prior, model.n_factors)
        self.law = encode_law(self.prior, model.n_factors, self.least)
        size = n_shapes * (self.n_columns - 1)
        self._log_constant = log_constant(model, self.prior, self.n_volumes, size, prior.shape_sd)
        self._tiles = Tiles.of(data.rows)
        self._work = new_work(self.shape, self._tiles, self.law)
        self._unused_rng = np.random.default_rng(0)

    def _on(self, rows: Rows | None) -> Work:
        return self._work if rows is None else new_work(self.shape, Tiles.of(rows), self.law)

    def pack(self, points: FactorPoints) -> Floats:
        """The points as the flat states that kernels take."""
        with np.errstate(all="ignore"):
            return self.shape.pack(points.to_parameters(np.zeros(1)))

    def _score(
        self, points: FactorPoints, work: Work, mode: int, width: int
    ) -> tuple[Floats, Floats]:
        """Log-likelihoods, and what `run_passes` gives in this `mode`, of shape (N, width)."""
        totals, out = np.zeros(points.size), aligned_zeros(points.size, 1, width)
        for start in range(0, points.size, size := 1 + CHUNK_FLOATS // self.shape.size):
            states = self.pack(points.take(some := slice(start, start + size)))
            run_passes(self._unused_rng, work, states, mode, Schedule(), out[some])
            totals[some] = states[:, LOG_LIKELIHOOD]
            check_stop()
        return np.where(np.isfinite(totals), totals, -np.inf), out[:, 0]

    def log_likelihood(self, points: FactorPoints) -> Floats:
        return self._score(points, self._work, SCORING, 0)[0]

    def slopes(
        self, points: FactorPoints, expected: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """Log-likelihoods, their slopes laid out as `State.table`, and the components' masses."""
        if expected is not None:
            return expected[:, LOG_LIKELIHOOD], *self.shape.parts(expected)
        totals, gradients = self._score(points, self._work, EXPECTING, self.shape.size)
        return totals, *self.shape.parts(gradients)

    def pointwise(self, points: FactorPoints, rows: Rows | None = None) -> Floats:
        present = (self.data.rows if rows is None else rows).present
        return self._score(points, self._on(rows), SCORING, len(present))[1][:, present > 0]

    def log_prior(self, points: FactorPoints) -> Floats:
        prior, count = self.prior, self.n_volumes
        logs, volumes = np.log(self.model.proportions(points.weights)), points.volumes[:, :count]
        value = logs.sum(axis=1) + (prior.concentration - 1) * logs[:, : self.shape.G].sum(axis=1)
        value -= 0.5 * np.square((points.means - prior.mean) / prior.mean_sd).sum(axis=(1, 2))
        value -= (prior.volume_shape * np.log(volumes) + prior.volume_scale / volumes).sum(axis=1)
        value -= 0.5 * np.square(points.log_shapes[:, :count] / prior.shape_sd).sum(axis=(1, 2))
        deviations = self.deviations[:, None]
        terms = np.square(points.loadings / deviations) + LOG_TWO_PI + 2 * np.log(deviations)
        return value - 0.5 * terms.sum(axis=(1, 2, 3)) + self._log_constant

    def exceeds(self, points: FactorPoints, floor: Floats) -> Booleans:
        """Whether all the uniquenesses of each point exceed the diagonal of a matrix (p, p)."""
        return np.asarray((points.diagonals > floor.diagonal()).all(axis=(1, 2)))

    def draw_prior_above(self, count: int, rng: np.random.Generator) -> tuple[FactorPoints, Floats]:
        points = draw_diagonal(self.model, self.prior, count_uniquenesses(self.model), count, rng)
        least = (self.least * np.exp(-points.log_shapes)).reshape(count, self.n_volumes, -1)
        logs = redraw_volumes(points, self.prior, least.max(axis=2), rng)
        return add_loadings(points, self.model, self.prior, rng), logs

    def run_chains(
        self, starts: FactorPoints, sweeps: Schedule, rng: np.random.Generator, rows: Rows | None
    ) -> tuple[FactorPoints, Floats]:
        work, parts, totals = self._on(rows), [], []
        size = 1 + CHUNK_FLOATS // (sweeps.draws * self.shape.size)
        for start in range(0, max(starts.size, 1), size):
            states = self.pack(starts.take(slice(start, start + size)))
            kept = aligned_zeros(len(states), sweeps.draws, self.shape.size)
            run_passes(rng, work, states, DRAWING, sweeps, kept)
            check_stop()
            kept = kept.reshape(-1, self.shape.size)
            parts.append(FactorPoints.of(self.model, self.shape.unpack(kept)))
            totals.append(kept[:, LOG_LIKELIHOOD].copy())
        return join_points(parts), np.concatenate(totals)

    def _suits(self, mixture: FactorParameters) -> bool:
        """Whether a mixture has this model's structure and number of factors."""
        if mixture.loadings.shape[2] != self.shape.q:
            return False
        own = mixture.uniquenesses
        pairs = (mixture.loadings, mixture.loadings[0]), (own, own[0]), (own, own[:, :1])
        letters = zip(letters_of(self.model), pairs, strict=True)
        return all(np.allclose(*pair, rtol=1e-9, atol=0) for wanted, pair in letters if wanted)

    def start_at(self, centred: Parameters) -> FactorPoints:
        """A point at a mixture of the centred data, or else at one that has its partition."""
        if not isinstance(centred, FactorParameters) or not self._suits(centred):
            memberships, log_density = evaluate(self.data.values, centred)
            # The rows that fit worst are those that the mixture leaves to its noise.
            kept = log_density >= np.quantile(log_density, max(1 - centred.weights.sum(), 0))
            return self.start_from_memberships(memberships * kept[:, None])
        mixture = centred.map(lambda array: np.array(array[None]))
        mixture.uniquenesses[:] = np.maximum(mixture.uniquenesses, HEADROOM * self.least)
        return FactorPoints.of(self.model, mixture)

    def start_from_memberships(self, memberships: Floats) -> FactorPoints:
        """A point that suits memberships (n, G), with no sweeps."""
        form = Sketches.of(self.data.values, self.model.n_factors)
        # One row's worth of the whole table gives an empty component a mean and a spread.
        start = form.of_memberships(self.data.observed, memberships + 1 / self.n_rows)
        mixture = form.mixtures(start[None], self.model, HEADROOM * self.least)
        return FactorPoints.of(self.model, mixture)

    def start_from_labels(self, labels: Integers, rng: np.random.Generator) -> FactorPoints:
        start = self.sketch(self.match_classes(labels), rng)[0]
        return self.gibbs(start, rng, draws=1, burn=SETTLING_SWEEPS)[0]

    def start_from_mixture(self, parameters: Parameters, rng: np.random.Generator) -> FactorPoints:
        start = self.start_at(parameters.shifted(-self.data.centre))
        return self.gibbs(start, rng, draws=1, burn=SETTLING_SWEEPS)[0]

    def align(self, points: FactorPoints, fit: Parameters) -> FactorPoints:
        """Turn each draw's factors to be nearest to the fit's, which changes no density."""
        assert isinstance(fit, FactorParameters)
        wanted = fit.loadings[: points.loadings.shape[1]]
        left, _, right = np.linalg.svd(points.loadings.mT @ wanted)
        return replace(points, loadings=points.loadings @ left @ right)

    def sketch(self, labels: Integers, rng: np.random.Generator) -> tuple[FactorPoints, bool]:
        """A point with the leading axes of each group. Those are rough, so sweeps must follow."""
        return self.start_from_memberships(np.eye(self.shape.G)[labels]), True

    def passes(self, rows: Rows, starts: FactorPoints, n_draws: int, n_expected: int) -> Passes:
        tiles = self._tiles if rows.values is self.data.rows.values else Tiles.of(rows)
        kept = aligned_zeros(n_draws + n_expected, self.shape.size)
        return Passes(
            work=new_work(self.shape, tiles, self.law),
            state=aligned_zeros(self.shape.size),
            chains=FactorChains(self.pack(starts), kept),
            expected=kept,
            draws=lambda _: FactorPoints.of(self.model, self.shape.unpack(kept)),
        )
