"""The posterior of a Gaussian structure: its densities, its Gibbs sampler and its starts."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmaclust.families.gaussian.kernels.conditionals import encode_prior
from bmaclust.families.gaussian.kernels.floor import encode_floor
from bmaclust.families.gaussian.kernels.gibbs import run_chains
from bmaclust.families.gaussian.kernels.likelihood import (
    KernelPoints,
    Workspace,
    check_points,
    encode_arrays,
    score_points,
    score_priors,
)
from bmaclust.families.gaussian.kernels.metropolis import N_MOVES, run_tempered
from bmaclust.families.gaussian.kernels.state import (
    Layout,
    encode_letters,
    new_blocks,
    new_matrices,
)
from bmaclust.families.gaussian.parameters import GaussianPoints, as_points, empty_points
from bmaclust.families.gaussian.prior import (
    draw_prior,
    least_volumes,
    lift_volumes,
    log_prior_constant,
)
from bmaclust.families.gaussian.starts import Moments
from bmaclust.families.gaussian.structures import letters_of
from bmaclust.families.shared.numeric_part import Passes
from bmaclust.families.shared.parameters import GaussianParameters, as_gaussian
from bmaclust.families.shared.prior import redraw_volumes
from bmaclust.model.mixture import evaluate
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Rows
from bmaclust.model.runs import FIRST_NOISE, TOTAL
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import SETTLING_SWEEPS, Centred, Schedule, Target
from bmaclust.support.arrays import Booleans, Floats, Integers
from bmaclust.support.lanes import aligned_zeros
from bmaclust.support.parallel.interrupt import check_stop


class GaussianChains(NamedTuple):
    """The starts and results of `Passes`. After an E-step, each flat state goes to `expected`."""

    starts: KernelPoints
    kept: KernelPoints
    expected: Floats


class GaussianTarget(Target[GaussianPoints]):
    """The posterior of one structure. The kernels take its `workspace`."""

    def __init__(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None = None
    ) -> None:
        super().__init__(data, model, prior, floor)
        G, p, letters = model.n_components, self.n_columns, letters_of(model)
        self.log_prior_constant = log_prior_constant(model, self.prior)
        layout = Layout(G, p)
        self.workspace = Workspace(
            rows=data.rows,
            layout=layout,
            letters=encode_letters(model),
            prior=encode_prior(prior, letters, data.centre),
            spectral=letters.has_spectral_shape,
            floor=encode_floor(self.floor, model),
            flat=aligned_zeros(layout.size),
            blocks=new_blocks(data.rows, G, model.noise),
            matrices=new_matrices(layout),
        )

    def _on(self, rows: Rows | None) -> Workspace:
        return self.workspace if rows is None else self.workspace._replace(rows=rows)

    def log_likelihood(self, points: GaussianPoints) -> Floats:
        totals = np.zeros(points.size)
        score_points(self.workspace, encode_arrays(points), totals, np.zeros((points.size, 0)))
        check_stop()
        return np.where(np.isfinite(totals), totals, -np.inf)

    def log_prior(self, points: GaussianPoints) -> Floats:
        values, eigenvalues = np.zeros(points.size), letters_of(self.model).has_repulsion
        score_priors(self.workspace, encode_arrays(points), eigenvalues, values)
        return values + self.log_prior_constant

    def pointwise(self, points: GaussianPoints, rows: Rows | None = None) -> Floats:
        workspace = self._on(rows)
        terms = np.zeros((points.size, len(workspace.rows.weights)))
        score_points(workspace, encode_arrays(points), np.zeros(points.size), terms)
        check_stop()
        return terms[:, : int(workspace.rows.present.sum())]

    def exceeds(self, points: GaussianPoints, floor: Floats) -> Booleans:
        workspace = self.workspace._replace(floor=encode_floor(floor, self.model))
        above = np.zeros(points.size, dtype=bool)
        check_points(workspace, encode_arrays(points), above)
        return above

    def draw_prior_above(
        self, count: int, rng: np.random.Generator
    ) -> tuple[GaussianPoints, Floats]:
        """Each volume is drawn from its law cut off at the floor."""
        points = draw_prior(self.model, self.prior, count, rng)
        least = least_volumes(self.model, points, self.floor)
        return points, redraw_volumes(points, self.prior, least, rng)

    def run_chains(
        self, starts: GaussianPoints, sweeps: Schedule, rng: np.random.Generator, rows: Rows | None
    ) -> tuple[GaussianPoints, Floats]:
        kept = empty_points(self.model, starts.size * sweeps.draws)
        totals = np.zeros(kept.size)
        first, results = encode_arrays(starts), encode_arrays(kept)
        run_chains(rng, self._on(rows), first, sweeps, results, totals)
        check_stop()
        return kept, totals

    def start_at(self, centred: Parameters) -> GaussianPoints:
        origin, whole = np.zeros(self.n_columns), as_gaussian(centred)
        start = as_points(self.model, whole, origin)
        if self.exceeds(start, self.floor).all():
            return start
        wider = replace(whole, covariances=whole.covariances + self.floor)
        return lift_volumes(self.model, as_points(self.model, wider, origin), self.floor)

    def start_from_labels(self, labels: Integers, rng: np.random.Generator) -> GaussianPoints:
        G, p, values = self.model.n_components, self.n_columns, self.data.values
        moments = Moments().of_labels(self.data.observed, self.match_classes(labels), G)
        self.workspace.flat[TOTAL] = self.n_rows / (1 - FIRST_NOISE * self.model.noise)
        self.workspace.flat[self.workspace.layout.moment_slice] = moments.ravel()
        # A sketch, shrunk by one row's worth of the whole data so that any partition has one.
        sums, masses = moments[:, p, :p], moments[:, p, p] + 1
        products = moments[:, :p, :p] + np.tril(moments[:, :p, :p], -1).mT
        means = sums / masses[:, None]
        scatter = products - sums[:, :, None] * means[:, None] + np.diag(values.var(axis=0))
        sketch = GaussianParameters(masses / masses.sum(), means, scatter / masses[:, None, None])
        settling = Schedule(frozen=SETTLING_SWEEPS)
        return self.run_chains(self.start_at(sketch), settling, rng, None)[0]

    def start_from_mixture(
        self, parameters: Parameters, rng: np.random.Generator
    ) -> GaussianPoints:
        centred = parameters.shifted(-self.data.centre)
        if self.model.noise and parameters.weights.sum() < 1 - 1 / self.n_rows:
            # A partition of all rows would spread the noise over the components.
            return self.start_at(centred)
        return self.start_from_labels(evaluate(self.data.values, centred)[0].argmax(axis=1), rng)

    def tempered(
        self,
        start: GaussianPoints,
        power: float,
        rng: np.random.Generator,
        blocks: int,
        length: int,
    ) -> tuple[Floats, GaussianPoints]:
        schedule = Schedule(burn=blocks * length // 3, draws=blocks, thin=length)
        saved, sizes = np.zeros_like(self.workspace.flat), np.full(N_MOVES, 1 / self.n_columns)
        first, means = encode_arrays(start), np.zeros(blocks)
        run_tempered(rng, self.workspace, first, power, schedule, saved, sizes, means)
        check_stop()
        end = self.workspace.layout.parameters(self.workspace.flat).expanded()
        return means, as_points(self.model, end, np.zeros(self.n_columns))

    def sketch(self, labels: Integers, rng: np.random.Generator) -> tuple[GaussianPoints, bool]:
        """A point that has settled with the labels held, and so needs no further sweeps."""
        return self.start_from_labels(labels, rng), False

    def passes(self, rows: Rows, starts: GaussianPoints, n_draws: int, n_expected: int) -> Passes:
        space, kept = self._on(rows._replace(codes=None)), empty_points(self.model, n_draws)
        expected = np.zeros((n_expected, len(space.flat)))
        chains = GaussianChains(encode_arrays(starts), encode_arrays(kept), expected)
        return Passes(space, space.flat, chains, expected, lambda _: kept)
