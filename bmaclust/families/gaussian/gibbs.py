"""The posterior of a Gaussian structure, as Python sees the compiled kernels."""

import numpy as np

from bmaclust.families.gaussian.kernels.conditionals import encode_prior
from bmaclust.families.gaussian.kernels.floor import encode_floor
from bmaclust.families.gaussian.kernels.gibbs import Schedule, run_chains
from bmaclust.families.gaussian.kernels.likelihood import (
    Workspace,
    check_points,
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
from bmaclust.families.gaussian.starts import label_moments
from bmaclust.model.mixture import evaluate
from bmaclust.model.parameters import Parameters
from bmaclust.model.points import Points, as_points, contiguous, empty_points
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Rows
from bmaclust.model.runs import FIRST_NOISE, TOTAL
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import SETTLING_SWEEPS, Centred, Target
from bmaclust.posterior.floor import draw_prior_above, lift_volumes
from bmaclust.support.arrays import Booleans, Floats, Integers
from bmaclust.support.lanes import aligned_zeros
from bmaclust.support.parallel.interrupt import check_stop


class GaussianTarget(Target):
    """For the 14 structures. `workspace` and `kernel_prior` are what kernels take."""

    def __init__(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None = None
    ) -> None:
        super().__init__(data, model, prior, floor)
        G, p, letters = model.n_components, self.n_columns, model.letters
        self.kernel_prior = encode_prior(prior, letters, data.centre)
        self.log_prior_constant = self.prior.log_constant(model)
        layout = Layout(G, p)
        self.workspace = Workspace(
            rows=data.rows,
            layout=layout,
            letters=encode_letters(model),
            spectral=letters.has_spectral_shape,
            floor=encode_floor(self.floor, model),
            flat=aligned_zeros(layout.size),
            blocks=new_blocks(data.rows, G, model.noise),
            matrices=new_matrices(layout),
        )

    def _on(self, rows: Rows | None) -> Workspace:
        return self.workspace if rows is None else self.workspace._replace(rows=rows)

    def log_likelihood(self, points: Points) -> Floats:
        """Of each point; −∞ where it overflows."""
        totals = np.zeros(points.size)
        score_points(self.workspace, contiguous(points), totals, np.zeros((points.size, 0)))
        check_stop()
        return np.where(np.isfinite(totals), totals, -np.inf)

    def log_prior(self, points: Points) -> Floats:
        """The normalised density of each point, as `Hyperparameters.log_constant` defines it."""
        values, eigenvalues = np.zeros(points.size), self.model.letters.has_repulsion
        score_priors(self.workspace, self.kernel_prior, contiguous(points), eigenvalues, values)
        return values + self.log_prior_constant

    def pointwise(self, points: Points, rows: Rows | None = None) -> Floats:
        """Log f(x_i) for each point and each of `rows`, by default all: shape (N, n)."""
        workspace = self._on(rows)
        terms = np.zeros((points.size, len(workspace.rows.weights)))
        score_points(workspace, contiguous(points), np.zeros(points.size), terms)
        check_stop()
        return terms[:, : int(workspace.rows.present.sum())]

    def exceeds(self, points: Points, floor: Floats) -> Booleans:
        """Whether all the covariances of each point exceed a matrix (p, p)."""
        workspace = self.workspace._replace(floor=encode_floor(floor, self.model))
        above = np.zeros(points.size, dtype=bool)
        check_points(workspace, contiguous(points), above)
        return above

    def draw_prior_above(self, count: int, rng: np.random.Generator) -> tuple[Points, Floats]:
        """Each volume is drawn from its law cut off at the floor."""
        return draw_prior_above(self.model, self.prior, self.floor, count, rng)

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
        return self._run(starts, Schedule(burn=burn, draws=draws, thin=thin), rng, rows)

    def _run(
        self, starts: Points, schedule: Schedule, rng: np.random.Generator, rows: Rows | None = None
    ) -> tuple[Points, Floats]:
        kept = empty_points(self.model, starts.size * schedule.draws)
        totals = np.zeros(kept.size)
        run_chains(
            rng, self._on(rows), self.kernel_prior, contiguous(starts), schedule, kept, totals
        )
        check_stop()
        return kept, totals

    def start_at(self, centred: Parameters) -> Points:
        """A point at a mixture of the centred data, or near it if that is below the floor."""
        origin, centred = np.zeros(self.n_columns), centred.expanded()
        start = as_points(self.model, centred, origin)
        if self.exceeds(start, self.floor).all():
            return start
        wider = centred._replace(covariances=centred.covariances + self.floor)
        return lift_volumes(self.model, as_points(self.model, wider, origin), self.floor)

    def start_from_labels(self, labels: Integers, rng: np.random.Generator) -> Points:
        """A point that suits a partition of the rows."""
        G, p, values = self.model.n_components, self.n_columns, self.data.values
        moments = label_moments(self.data.observed, self.match_classes(labels), G)
        self.workspace.flat[TOTAL] = self.n_rows / (1 - FIRST_NOISE * self.model.noise)
        self.workspace.flat[self.workspace.layout.moment_slice] = moments.ravel()
        # A sketch, shrunk by one row's worth of the whole data so that any partition has one.
        sums, masses = moments[:, p, :p], moments[:, p, p] + 1
        products = moments[:, :p, :p] + np.tril(moments[:, :p, :p], -1).mT
        means = sums / masses[:, None]
        scatter = products - sums[:, :, None] * means[:, None] + np.diag(values.var(axis=0))
        sketch = Parameters(masses / masses.sum(), means, scatter / masses[:, None, None])
        return self._run(self.start_at(sketch), Schedule(frozen=SETTLING_SWEEPS), rng)[0]

    def start_from_mixture(self, parameters: Parameters, rng: np.random.Generator) -> Points:
        """A point that suits the partition of a mixture of any structure with this G."""
        centred = parameters._replace(means=parameters.means - self.data.centre)
        if self.model.noise and parameters.weights.sum() < 1 - 1 / self.n_rows:
            # A partition of all rows would spread the noise over the components.
            return self.start_at(centred)
        return self.start_from_labels(evaluate(self.data.values, centred)[0].argmax(axis=1), rng)

    def tempered(
        self, start: Points, power: float, rng: np.random.Generator, blocks: int, length: int
    ) -> tuple[Floats, Parameters]:
        """Sample prior × likelihood^power.

        Returns the mean log-likelihood in each block of sweeps, and the mixture at the end.
        """
        schedule = Schedule(burn=blocks * length // 3, draws=blocks, thin=length)
        saved, sizes = np.zeros_like(self.workspace.flat), np.full(N_MOVES, 1 / self.n_columns)
        start, means = contiguous(start), np.zeros(blocks)
        run_tempered(
            rng, self.workspace, self.kernel_prior, start, power, schedule, saved, sizes, means
        )
        check_stop()
        return means, self.workspace.layout.parameters(self.workspace.flat)
