"""The posterior of a model with categorical columns: its densities, Gibbs sampler and starts."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from bmaclust.data.categories import column_sums, level_totals, pattern_numbers
from bmaclust.families.categorical.kernels.levels import table_shape
from bmaclust.families.categorical.prior import draw_dirichlets, draw_level_prior, log_dirichlets
from bmaclust.families.mixed.kernels.runs import Chains, new_work, run_passes
from bmaclust.families.mixed.parameters import MixedParameters, MixedPoints
from bmaclust.families.mixed.starts import joint_coordinates, level_scores
from bmaclust.families.shared.kernels.memberships import DRAWING, EXPECTING, SCORING
from bmaclust.families.shared.numeric_part import NumericPart, Passes
from bmaclust.model.mixture import evaluate
from bmaclust.model.parameters import Parameters, join_points
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Rows, lay_out_rows
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import SETTLING_SWEEPS, Centred, Schedule, Target
from bmaclust.support.arrays import CHUNK_FLOATS, Booleans, Floats, Integers
from bmaclust.support.lanes import aligned_zeros
from bmaclust.support.parallel.interrupt import check_stop

ONE_PASS = Schedule()


class MixedTarget(Target[MixedPoints]):
    """The levels, beside a `numeric` part that has its own prior, floor and starts."""

    def __init__(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, numeric: NumericPart
    ) -> None:
        super().__init__(data, model, prior, numeric.floor)
        assert data.observed.codes is not None
        self.numeric, self.codes = numeric, data.observed.codes
        self.sizes = model.view.categories.sizes
        self.shape = model.n_components, sum(self.sizes)
        self._table = aligned_zeros(*table_shape(*self.shape))
        self._unused_rng = np.random.default_rng(0)

    @cached_property
    def distinct_rows(self) -> Rows:
        """The rows. Without numeric columns, each pattern is there once, weighted by its count."""
        if self.n_columns:
            return self.data.rows
        observed = self.data.observed
        cells = np.column_stack([k for k in (self.codes, observed.classes) if k is not None])
        _, first, counts = np.unique(pattern_numbers(cells), return_index=True, return_counts=True)
        return lay_out_rows(observed.take(first)._replace(weights=counts.astype(float)))

    def _run(
        self,
        points: MixedPoints,
        mode: int,
        rows: Rows | None = None,
        rng: np.random.Generator | None = None,
        sweeps: Schedule = ONE_PASS,
    ) -> tuple[Chains, Passes]:
        """Call `run_passes`. In scoring, any `rows` that are given get their own log densities."""
        draws, N = sweeps.draws, points.size
        n_terms = len(rows.weights) if rows is not None and mode == SCORING else 0
        count = N * draws * (mode != SCORING)
        given = (np.array(array, order="C") for array in (points.weights, points.probabilities))
        kept = np.zeros((count, self.shape[0])), np.zeros((count, *self.shape))
        chains = Chains._make([*given, *kept, np.zeros(N * draws), np.zeros((N, n_terms))])
        rows, rng = rows or self.distinct_rows, rng or self._unused_rng
        n_draws = count * (mode == DRAWING)
        own = self.numeric.passes(rows, points.numeric, n_draws, count - n_draws)
        work = new_work(rows, self.model, self.prior, mode, own.work)
        run_passes(rng, work, self._table, own.state, chains, own.chains, sweeps)
        check_stop()
        chains.totals[~np.isfinite(chains.totals)] = -np.inf
        return chains, own

    def _parts(self, points: MixedPoints, draws: int = 1) -> list[MixedPoints]:
        """The points, a few at a time, so that the kernels' copies of them stay small."""
        size = 1 + CHUNK_FLOATS // (draws * self.model.family.point_size(self.model))
        return [points.take(slice(k, k + size)) for k in range(0, max(points.size, 1), size)]

    def log_likelihood(self, points: MixedPoints) -> Floats:
        return np.hstack([self._run(part, SCORING)[0].totals for part in self._parts(points)])

    def pointwise(self, points: MixedPoints, rows: Rows | None = None) -> Floats:
        rows = rows or self.data.rows
        return self._run(points, SCORING, rows)[0].terms[:, : int(rows.present.sum())]

    def expect(self, points: MixedPoints) -> tuple[Floats, Floats]:
        """An E-step at each point: what the numeric chart needs, and the counts of the levels."""
        chains, own = self._run(points, EXPECTING)
        masses = np.column_stack([chains.kept_weights, chains.totals])
        return masses if own.expected is None else own.expected, chains.kept_probabilities

    def run_chains(
        self, starts: MixedPoints, sweeps: Schedule, rng: np.random.Generator, rows: Rows | None
    ) -> tuple[MixedPoints, Floats]:
        parts, totals = [], []
        for part in self._parts(starts, sweeps.draws):
            chains, own = self._run(part, DRAWING, rows, rng, sweeps)
            drawn = chains.kept_probabilities
            drawn /= column_sums(drawn, self.sizes)
            parts.append(MixedPoints(own.draws(chains.kept_weights), drawn))
            totals.append(chains.totals)
        return join_points(parts), np.concatenate(totals)

    def log_prior(self, points: MixedPoints) -> Floats:
        own = log_dirichlets(points.probabilities, self.sizes, self.prior.level_concentration)
        return own + self.numeric.log_prior(points.numeric)

    def draw_prior_above(self, count: int, rng: np.random.Generator) -> tuple[MixedPoints, Floats]:
        numeric, logs = self.numeric.draw_prior_above(count, rng)
        return MixedPoints(numeric, draw_level_prior(self.model, self.prior, count, rng)), logs

    def exceeds(self, points: MixedPoints, floor: Floats) -> Booleans:
        """Whether the numeric part of each point is above a floor. Levels have none."""
        return self.numeric.exceeds(points.numeric, floor)

    def align(self, points: MixedPoints, fit: Parameters) -> MixedPoints:
        assert isinstance(fit, MixedParameters)
        return replace(points, numeric=self.numeric.align(points.numeric, fit.numeric))

    def start_at(self, centred: Parameters) -> MixedPoints:
        """A point near a mixture. Its levels have their posterior means, so that none is 0."""
        assert isinstance(centred, MixedParameters)
        counts = self.n_rows * centred.weights[:, None] * centred.probabilities
        counts = counts + self.prior.level_concentration
        probabilities = counts / column_sums(counts, self.sizes)
        return MixedPoints(self.numeric.start_at(centred.numeric), probabilities[None])

    def start_from_labels(self, labels: Integers, rng: np.random.Generator) -> MixedPoints:
        labels = self.match_classes(labels)
        counts = level_totals(self.codes, np.eye(self.shape[0])[labels], self.shape[1])
        drawn = draw_dirichlets(counts[None] + self.prior.level_concentration, self.sizes, rng)
        numeric, is_rough = self.numeric.sketch(labels, rng)
        start = MixedPoints(numeric, drawn)
        return self.gibbs(start, rng, draws=1, burn=SETTLING_SWEEPS)[0] if is_rough else start

    def start_from_mixture(self, parameters: Parameters, rng: np.random.Generator) -> MixedPoints:
        """A point that suits labels drawn under a mixture. The likeliest would exaggerate it."""
        centred = parameters.shifted(-self.data.centre)
        edges = evaluate(self.data.values, centred, self.codes)[0].cumsum(axis=1)[:, :-1]
        return self.start_from_labels((edges < rng.random((len(edges), 1))).sum(axis=1), rng)

    @cached_property
    def _coordinates(self) -> Floats:
        return joint_coordinates(self.data.values, self.codes, level_scores(self.codes, self.sizes))

    def start_coordinates(self) -> Floats:
        """The numeric columns, and the principal scores of the levels."""
        return self._coordinates
