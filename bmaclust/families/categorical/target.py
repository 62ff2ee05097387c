"""The posterior of one model with a categorical block, as Python sees the compiled kernels."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import gammaln

from bmaclust.data.categories import column_sums, level_totals, pattern_numbers
from bmaclust.families.categorical.kernels.state import table_shape
from bmaclust.families.categorical.parameters import only_proportions
from bmaclust.families.factor.kernels import state as factor_state
from bmaclust.families.factor.prior import FactorPoints
from bmaclust.families.factor.target import FactorTarget
from bmaclust.families.gaussian.gibbs import GaussianTarget
from bmaclust.families.mixed.kernels.runs import run_passes
from bmaclust.families.mixed.kernels.state import (
    Chains,
    FactorChains,
    GaussianChains,
    Work,
    new_work,
)
from bmaclust.families.mixed.starts import joint_coordinates, level_scores
from bmaclust.families.shared.kernels.memberships import DRAWING, EXPECTING, SCORING
from bmaclust.model.mixture import evaluate
from bmaclust.model.points import Points, contiguous, empty_points, join_points
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Rows, lay_out_rows
from bmaclust.model.runs import N_SCORES
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import SETTLING_SWEEPS, Centred, Target
from bmaclust.support.arrays import CHUNK_FLOATS, TINY, Booleans, Floats, Integers
from bmaclust.support.lanes import aligned_zeros, padded
from bmaclust.support.parallel.interrupt import check_stop


def draw_dirichlets(shapes: Floats, sizes: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """For concentrations (..., L), a draw for each column."""
    gammas = np.maximum(rng.standard_gamma(shapes), TINY**0.9)
    return gammas / column_sums(gammas, sizes)


def log_dirichlets(probabilities: Floats, sizes: Any, concentration: float) -> Floats:
    """The log density (N,) of probabilities (N, G, L) under symmetric Dirichlet laws."""
    constant = gammaln(concentration * np.array(sizes)).sum() - sum(sizes) * gammaln(concentration)
    logs = np.log(np.maximum(probabilities, TINY)).sum(axis=(1, 2)) if concentration != 1 else 0
    return (
        np.full(len(probabilities), probabilities.shape[1] * constant) + (concentration - 1) * logs
    )


class LatentClassTarget(Target):
    """Of latent classes. A mixed model replaces the methods for the numeric part."""

    def __init__(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None = None
    ) -> None:
        super().__init__(data, model, prior, floor)
        assert data.observed.codes is not None
        self.codes, self.sizes = data.observed.codes, model.view.categories.sizes
        self.shape = model.n_components, sum(self.sizes)
        self._table, self._unused_rng = (
            aligned_zeros(*table_shape(*self.shape)),
            np.random.default_rng(0),
        )

    def _join(self, numeric: Points, probabilities: Floats) -> Any:
        return self.model.family.points(*numeric, probabilities)

    def _run(
        self,
        points: Any,
        mode: int,
        rows: Rows | None = None,
        rng: np.random.Generator | None = None,
        schedule: tuple[int, int, int] = (1, 0, 1),
    ) -> tuple[Chains, Any]:
        """`run_passes`, with a `schedule` of draws, burn and thin. Given rows get their terms."""
        (draws, burn, thin), N = schedule, points.size
        n_terms = len(rows.weights) if rows is not None and mode == SCORING else 0
        count = N * draws * (mode != SCORING)
        given = (np.array(array, order="C") for array in (points.weights, points.probabilities))
        kept = np.zeros((count, self.shape[0])), np.zeros((count, *self.shape))
        chains = Chains._make([*given, *kept, np.zeros(N * draws), np.zeros((N, n_terms))])
        work, own, more = self.numeric_work(rows or self.distinct_rows, points.numeric, mode, count)
        run_passes(rng or self._unused_rng, work, self._table, own, chains, more, burn, thin)
        check_stop()
        chains.totals[~np.isfinite(chains.totals)] = -np.inf
        return chains, more

    def _parts(self, points: Any, draws: int = 1) -> list[Any]:
        """The points, a few at a time, so that the kernels' copies of them stay small."""
        size = 1 + CHUNK_FLOATS // (draws * self.model.family.point_size(self.model))
        return [points.take(slice(k, k + size)) for k in range(0, max(points.size, 1), size)]

    def log_likelihood(self, points: Any) -> Floats:
        """Of each point; −∞ where it overflows."""
        return np.hstack([self._run(part, SCORING)[0].totals for part in self._parts(points)])

    def pointwise(self, points: Any, rows: Rows | None = None) -> Floats:
        """Log f(x_i) for each point and each of `rows`, by default all: shape (N, n)."""
        rows = rows or self.data.rows
        return self._run(points, SCORING, rows)[0].terms[:, : int(rows.present.sum())]

    def expect(self, points: Any) -> tuple[Chains, Any]:
        """An E-step at each point: its masses and counts, and the numeric family's sums."""
        return self._run(points, EXPECTING)

    def gibbs(
        self,
        starts: Any,
        rng: np.random.Generator,
        *,
        draws: int,
        burn: int = 0,
        thin: int = 1,
        rows: Rows | None = None,
    ) -> tuple[Any, Floats]:
        """`draws` from each start, chain after chain, and their log-likelihoods."""
        parts, totals = [], []
        for part in self._parts(starts, draws):
            chains, more = self._run(part, DRAWING, rows, rng, (draws, burn, thin))
            drawn = chains.kept_probabilities
            drawn /= column_sums(drawn, self.sizes)
            parts.append(self._join(self.numeric_draws(chains, more), drawn))
            totals.append(chains.totals)
        return join_points(parts), np.concatenate(totals)

    def log_prior(self, points: Any) -> Floats:
        """The normalised density of each point."""
        own = log_dirichlets(points.probabilities, self.sizes, self.prior.level_concentration)
        return own + self.numeric_log_prior(points.numeric)

    def draw_prior_above(self, count: int, rng: np.random.Generator) -> tuple[Any, Floats]:
        """Weighted draws from the prior above the floor, and the logarithms of their weights."""
        return self.model.family.draw_prior(self.model, self.prior, count, rng), np.zeros(count)

    def exceeds(self, points: Any, floor: Floats) -> Booleans:
        """Levels have no floor."""
        return np.ones(points.size, dtype=bool)

    def start_at(self, centred: Any) -> Any:
        """With the probabilities that the posterior expects of such counts, none of which is 0."""
        counts = self.n_rows * centred.weights[:, None] * centred.probabilities
        counts = counts + self.prior.level_concentration
        probabilities = counts / column_sums(counts, self.sizes)
        return self._join(self.numeric_start_at(centred.numeric), probabilities[None])

    def start_from_labels(self, labels: Integers, rng: np.random.Generator) -> Any:
        """A point that suits a partition of the rows."""
        labels = self.match_classes(labels)
        counts = level_totals(self.codes, np.eye(self.shape[0])[labels], self.shape[1])
        drawn = draw_dirichlets(counts[None] + self.prior.level_concentration, self.sizes, rng)
        return self._join(self.numeric_start_from_labels(labels, rng), drawn)

    def start_from_mixture(self, parameters: Any, rng: np.random.Generator) -> Any:
        """From labels drawn under a mixture. The likeliest would overstate its differences."""
        centred = parameters._replace(means=parameters.means - self.data.centre)
        edges = evaluate(self.data.values, centred, self.codes)[0].cumsum(axis=1)[:, :-1]
        return self.start_from_labels((edges < rng.random((len(edges), 1))).sum(axis=1), rng)

    @cached_property
    def _coordinates(self) -> Floats:
        values = self.data.values / np.maximum(self.data.values.std(axis=0), TINY)
        return joint_coordinates(values, self.codes, level_scores(self.codes, self.sizes))

    def start_coordinates(self) -> Floats:
        """The numeric columns, and the principal scores of the levels."""
        return self._coordinates

    # The numeric part.

    @cached_property
    def distinct_rows(self) -> Rows:
        """The rows, with each pattern once and weighted by its count."""
        observed = self.data.observed
        cells = np.column_stack([k for k in (self.codes, observed.classes) if k is not None])
        _, first, counts = np.unique(pattern_numbers(cells), return_index=True, return_counts=True)
        return lay_out_rows(observed.take(first)._replace(weights=counts.astype(float)))

    def numeric_work(
        self, rows: Rows, starts: Points, mode: int, count: int
    ) -> tuple[Work, Floats, Any]:
        """The work, the numeric state, and the numeric chains with room for `count` results."""
        return new_work(rows, self.model, self.prior, mode), np.zeros(padded(N_SCORES)), None

    def numeric_draws(self, chains: Chains, more: Any) -> Points:
        """What the chains have kept."""
        return only_proportions(chains.kept_weights)

    def numeric_log_prior(self, points: Points) -> Floats:
        """Of the proportions, in orthonormal coordinates of their logarithms."""
        G, weights = self.shape[0], points.weights
        jacobian = np.log(weights).sum(axis=1) + 0.5 * np.log(G)
        return log_dirichlets(weights[:, None], (G,), self.prior.concentration) + jacobian  # type: ignore[no-any-return]

    def numeric_start_at(self, centred: Any) -> Points:
        """At a mixture's proportions."""
        return only_proportions(np.maximum(centred.weights[None], TINY))

    def numeric_start_from_labels(self, labels: Integers, rng: np.random.Generator) -> Points:
        """Proportions drawn given a partition."""
        counts = np.bincount(labels, minlength=self.shape[0])[None] + self.prior.concentration
        return only_proportions(draw_dirichlets(counts.astype(float), self.shape[:1], rng))


class MixedTarget(LatentClassTarget):
    """Beside a numeric family, whose own target has its prior, its floor and its starts."""

    numeric: Any
    numeric_target: Any

    def __init__(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None = None
    ) -> None:
        super().__init__(data, model, prior, floor)
        without = data._replace(rows=data.rows._replace(codes=None))
        self.numeric = self.numeric_target(without, model, prior, floor)
        self.floor, self.distinct_rows = self.numeric.floor, data.rows

    def draw_prior_above(self, count: int, rng: np.random.Generator) -> tuple[Any, Floats]:
        """Weighted draws from the prior above the floor, and the logarithms of their weights."""
        numeric, logs = self.numeric.draw_prior_above(count, rng)
        shapes = np.full((count, *self.shape), self.prior.level_concentration)
        return self._join(numeric, draw_dirichlets(shapes, self.sizes, rng)), logs

    def exceeds(self, points: Any, floor: Floats) -> Booleans:
        """Whether the numeric part does."""
        return self.numeric.exceeds(points.numeric, floor)  # type: ignore[no-any-return]

    def align(self, points: Any, fit: Any) -> Any:
        """As the numeric family does."""
        return self._join(self.numeric.align(points.numeric, fit.numeric), points.probabilities)

    def numeric_log_prior(self, points: Points) -> Floats:
        """With that of the proportions."""
        return self.numeric.log_prior(points)  # type: ignore[no-any-return]

    def numeric_start_at(self, centred: Any) -> Points:
        """Above the floor."""
        return self.numeric.start_at(centred)  # type: ignore[no-any-return]


class GaussianMixedTarget(MixedTarget):
    """Beside one of the 14 structures."""

    numeric: GaussianTarget
    numeric_target = GaussianTarget

    def numeric_work(
        self, rows: Rows, starts: Points, mode: int, count: int
    ) -> tuple[Work, Floats, Any]:
        """The work, the numeric state, and the numeric chains with room for `count` results."""
        space = self.numeric.workspace._replace(rows=rows._replace(codes=None))
        kept = empty_points(self.model, count * (mode == DRAWING))
        expected = np.zeros((count * (mode == EXPECTING), len(space.flat)))
        more = GaussianChains(self.numeric.kernel_prior, contiguous(starts), kept, expected)
        return new_work(rows, self.model, self.prior, mode, gaussian=space), space.flat, more

    def numeric_draws(self, chains: Chains, more: GaussianChains) -> Points:
        """What the chains have kept."""
        return more.kept

    def numeric_start_from_labels(self, labels: Integers, rng: np.random.Generator) -> Points:
        """Settled with the labels held."""
        return self.numeric.start_from_labels(labels, rng)


class FactorMixedTarget(MixedTarget):
    """Beside a factor structure."""

    numeric: FactorTarget
    numeric_target = FactorTarget

    @cached_property
    def _tiles(self) -> factor_state.Tiles:
        return factor_state.Tiles.of(self.data.rows)

    def numeric_work(
        self, rows: Rows, starts: Points, mode: int, count: int
    ) -> tuple[Work, Floats, Any]:
        """The work, the numeric state, and the numeric chains with room for `count` results."""
        own, tiles = (
            self.numeric,
            self._tiles if rows is self.data.rows else factor_state.Tiles.of(rows),
        )
        factor = factor_state.new_work(own.shape, tiles, own.law)
        more = FactorChains(own.pack(starts), aligned_zeros(count, own.shape.size))
        work = new_work(rows, self.model, self.prior, mode, factor=factor)
        return work, aligned_zeros(own.shape.size), more

    def numeric_draws(self, chains: Chains, more: FactorChains) -> Points:
        """What the chains have kept."""
        return FactorPoints.of(self.model, self.numeric.shape.unpack(more.kept))

    def numeric_start_from_labels(self, labels: Integers, rng: np.random.Generator) -> Points:
        """By the leading axes of each group."""
        return self.numeric.start_from_memberships(np.eye(self.shape[0])[labels])

    def start_from_labels(self, labels: Integers, rng: np.random.Generator) -> Any:
        """Those axes are rough, so some sweeps follow."""
        start = super().start_from_labels(labels, rng)
        return self.gibbs(start, rng, draws=1, burn=SETTLING_SWEEPS)[0]
