"""The posterior of one model, as Python sees the compiled kernels."""

from typing import NamedTuple

import numpy as np

from bmaclust.mixture.density import evaluate
from bmaclust.mixture.kernels.conditionals import encode_prior
from bmaclust.mixture.kernels.records import (
    Rows,
    encode_letters,
    lay_out_rows,
    moment_slice,
    new_blocks,
    new_matrices,
    state_size,
)
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import Hyperparameters
from bmaclust.mixture.starts import label_moments
from bmaclust.mixture.structures import Model
from bmaclust.posterior.kernels.gibbs import Schedule, run_chains
from bmaclust.posterior.kernels.likelihood import expect_points, score_points
from bmaclust.posterior.kernels.loading import Bench
from bmaclust.posterior.kernels.tempered import N_MOVES, run_tempered
from bmaclust.posterior.points import Points, as_points, empty_points
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.interrupt import check_stop
from bmaclust.support.lanes import aligned_zeros

# Sweeps that fit this model's parameters to a borrowed partition before its labels may move.
SETTLING_SWEEPS = 30


class Centred(NamedTuple):
    """The working data less its column means, as an array (n, p) and laid out for the kernels."""

    values: Floats
    rows: Rows
    centre: Floats


def centre_data(working: Floats) -> Centred:
    """Centre the working data."""
    centre = working.mean(axis=0)
    values = np.ascontiguousarray(working - centre)
    return Centred(values, lay_out_rows(values), centre)


def _contiguous(points: Points) -> Points:
    """Each other layout would be compiled for anew."""
    return Points(*(np.require(array, np.float64, ["C", "W"]) for array in points))


class Target:
    """One model, its prior and its data. It holds scratch space, so each thread makes its own."""

    def __init__(self, data: Centred, model: Model, prior: Hyperparameters) -> None:
        self.data, self.model = data, model
        self.prior = prior._replace(mean=prior.mean - data.centre)
        self.n_rows, self.n_columns = data.values.shape
        G, p, letters = model.n_components, self.n_columns, model.letters
        self._prior = encode_prior(prior, letters, data.centre)
        flat = aligned_zeros(state_size(G, p))
        scratch = new_blocks(G, p), new_matrices(G, p)
        self._bench = Bench(
            data.rows, encode_letters(letters), letters.has_spectral_shape, flat, *scratch
        )

    def _on(self, rows: Rows | None) -> Bench:
        return self._bench if rows is None else self._bench._replace(rows=rows)

    def log_likelihood(self, points: Points) -> Floats:
        """Of each point; −∞ where it overflows."""
        totals = np.zeros(points.size)
        score_points(self._bench, _contiguous(points), totals, np.zeros((points.size, 0)))
        check_stop()
        return np.where(np.isfinite(totals), totals, -np.inf)

    def pointwise(self, points: Points, rows: Rows | None = None) -> Floats:
        """Log f(x_i) for each point and each of `rows`, by default all: shape (N, n)."""
        bench = self._on(rows)
        terms = np.zeros((points.size, len(bench.rows.weights)))
        score_points(bench, _contiguous(points), np.zeros(points.size), terms)
        check_stop()
        return terms[:, : int(bench.rows.weights.sum())]

    def expectations(self, points: Points) -> tuple[Floats, Floats]:
        """Log-likelihoods (N,), and the E-step's moments (N, G, p + 1, p + 1)."""
        size = self.n_columns + 1
        totals, moments = np.zeros(points.size), np.zeros((*points.weights.shape, size, size))
        expect_points(self._bench, _contiguous(points), totals, moments)
        check_stop()
        return totals, moments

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
        return self._run(starts, Schedule(0, burn, draws, thin, int(rng.integers(2**32))), rows)

    def _run(self, starts: Points, schedule: Schedule, rows: Rows | None) -> tuple[Points, Floats]:
        kept = empty_points(self.model, self.n_columns, starts.size * schedule.draws)
        totals = np.zeros(kept.size)
        run_chains(self._on(rows), self._prior, _contiguous(starts), schedule, kept, totals)
        check_stop()
        return kept, totals

    def start_from_labels(self, labels: Integers, rng: np.random.Generator) -> Points:
        """A point that suits a partition of the rows."""
        G, p, values = self.model.n_components, self.n_columns, self.data.values
        moments = label_moments(values, labels, G)
        self._bench.flat[moment_slice(G, p)] = moments.ravel()
        # A sketch, shrunk by one row's worth of the whole data so that any partition has one.
        sums, masses = moments[:, p, :p], moments[:, p, p] + 1
        products = moments[:, :p, :p] + np.tril(moments[:, :p, :p], -1).mT
        means = sums / masses[:, None]
        scatter = products - sums[:, :, None] * means[:, None] + np.diag(values.var(axis=0))
        sketch = Parameters(masses / masses.sum(), means, scatter / masses[:, None, None])
        schedule = Schedule(SETTLING_SWEEPS, 0, 1, 1, int(rng.integers(2**32)))
        return self._run(as_points(self.model, sketch, np.zeros(p)), schedule, None)[0]

    def start_from_mixture(self, parameters: Parameters, rng: np.random.Generator) -> Points:
        """A point that suits the partition of a mixture of any structure with this G."""
        centred = parameters._replace(means=parameters.means - self.data.centre)
        return self.start_from_labels(evaluate(self.data.values, centred)[0].argmax(axis=1), rng)

    def tempered(
        self, start: Points, power: float, rng: np.random.Generator, blocks: int, length: int
    ) -> Floats:
        """The mean log-likelihood in each block of sweeps, under prior × likelihood^power."""
        schedule = Schedule(0, blocks * length // 3, blocks, length, int(rng.integers(2**32)))
        saved, sizes = np.zeros_like(self._bench.flat), np.full(N_MOVES, 1 / self.n_columns)
        means = np.zeros(blocks)
        run_tempered(
            self._bench, self._prior, _contiguous(start), power, schedule, saved, sizes, means
        )
        check_stop()
        return means
