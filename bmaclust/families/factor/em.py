"""What the search needs to fit factor mixtures: their floors, their states, and runs of EM."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bmaclust.em.degeneracy import LEAST_MASS
from bmaclust.em.objective import AT_ITS_FLOOR, Objective, canonical_prior
from bmaclust.em.short_runs import Optima, OptimaByModel, ShortRuns
from bmaclust.families.factor.kernels.e_step import SUPPORT
from bmaclust.families.factor.kernels.runs import run_em
from bmaclust.families.factor.kernels.state import Law, Shape, Tiles, Work, new_work
from bmaclust.families.factor.parameters import FactorParameters, principal_rotation
from bmaclust.families.factor.prior import encode_law, flat_law
from bmaclust.families.factor.starts import Sketches
from bmaclust.families.factor.structures import letters_of
from bmaclust.families.gaussian import degeneracy
from bmaclust.model.canonical import Canonical
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Rows
from bmaclust.model.runs import (
    COLLAPSED,
    DISTINCT_OBJECTIVE,
    MASS_LEAK,
    N_SCORES,
    OBJECTIVE,
    STATUS,
    TOO_FEW_ROWS,
    Cause,
    Remarks,
    Stopping,
)
from bmaclust.model.spec import ModelSpec
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Floats
from bmaclust.support.lanes import aligned_zeros
from bmaclust.support.parallel.interrupt import check_stop

# The least uniqueness, as a share of its column's variance. Without a floor, a column that others
# determine runs away with the likelihood. R's factanal has the same one.
LEAST_UNIQUENESS = 0.005
# EM nears the floor slowly, so a uniqueness within this factor of it is reported as there.
AT_THE_FLOOR = 1.02

# A grid of factor models is large, and so counts as large work from this many times fewer cells.
WORK_PER_CELL = 200
# Of the forty models with one G, only this many of the best lend their partitions.
MOST_PEERS = 8


def rows_needed(model: ModelSpec) -> int:
    """The distinct rows that one component needs. Any q + 1 lie exactly on q factors."""
    letters, q = letters_of(model), model.n_factors
    if not letters.shared_uniquenesses:
        return 2 * (q + 1)
    return 1 if letters.shared_loadings else q + 2


class FactorLayout(NamedTuple):
    """A state of the search: proportions, a table (G, q + 2, p), a start, and the scores.

    The table holds the means, Λᵀ and Ψ. A model with fewer than q factors has zeros for the rest.
    """

    G: int
    p: int
    q: int
    moment_shape: tuple[int, int, int]

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return self.G * (1 + (self.q + 2) * self.p) + math.prod(self.moment_shape) + N_SCORES

    def moments(self, flat: Floats) -> Floats:
        """The starts in flat states (..., size)."""
        own = flat[..., -N_SCORES - math.prod(self.moment_shape) : -N_SCORES]
        return own.reshape(flat.shape[:-1] + self.moment_shape)

    def parameters(self, flat: Floats) -> FactorParameters:
        """The mixtures in flat states (..., size)."""
        G, p, q, _ = self
        table = flat[..., G : G + G * (q + 2) * p].reshape(*flat.shape[:-1], G, q + 2, p)
        means, loadings, uniquenesses = table[..., 0, :], table[..., 1:-1, :].mT, table[..., -1, :]
        return FactorParameters(flat[..., :G], means, loadings, uniquenesses)

    def state(self, mixture: FactorParameters, start: Floats, scores: Floats) -> Floats:
        """A flat state."""
        table, q = np.zeros((self.G, self.q + 2, self.p)), mixture.loadings.shape[-1]
        table[:, 0], table[:, -1] = mixture.means, mixture.uniquenesses
        table[:, 1 : q + 1] = mixture.loadings.mT
        return np.concatenate([mixture.weights, table.ravel(), start.ravel(), scores])


def with_factors(mixtures: Parameters, q: int) -> FactorParameters:
    """Only the first q factors."""
    assert isinstance(mixtures, FactorParameters)
    return replace(mixtures, loadings=mixtures.loadings[..., :q])


@dataclass(frozen=True, eq=False)
class FactorObjective(Objective):
    """The objective of factor models with at most `most_factors`, for canonical data.

    `prior` is None for maximum likelihood. No uniqueness goes below `floor` (p,), and for maximum
    likelihood a component that varies less than `least_variances` (p,) has collapsed onto ties.
    `restored` are the positions of the caller's columns, and `names` are their names.
    """

    form: Sketches
    most_factors: int
    prior: Hyperparameters | None
    floor: Floats
    least_variances: Floats
    restored: Sequence[int]
    names: Sequence[str]

    most_peers, always_replicates = MOST_PEERS, True

    @classmethod
    def of(
        cls,
        canonical: Canonical,
        models: Sequence[ModelSpec],
        prior: Hyperparameters | None,
        min_variance: float,
        names: Sequence[str],
    ) -> "FactorObjective":
        """The objective of `models`."""
        scale, q = canonical.scale_rows, max(model.n_factors for model in models)
        least = degeneracy.base_floors(scale, min_variance, compact=True).columns
        floor = np.maximum(LEAST_UNIQUENESS * scale.variances()[0], least)
        form, restored = Sketches.of(canonical.typical, q), np.argsort(canonical.column_order)
        classes, prior = form.of_classes(canonical.rows), canonical_prior(prior, canonical)
        return cls(form, classes, q, prior, floor, least, restored.tolist(), names)

    def layout(self, G: int) -> FactorLayout:
        """Of the states with G components."""
        p = len(self.floor)
        return FactorLayout(G, p, self.most_factors, self.form.shape(G, p))

    def short_runs(self, rows: Rows, G: int) -> "FactorRuns":
        """Runs of EM on these rows."""
        return FactorRuns(rows, self, G)

    def work(self, rows: Rows) -> float:
        """The size of the search."""
        return WORK_PER_CELL * rows.values.size

    def borrowers(self, models: Sequence[ModelSpec]) -> set[ModelSpec]:
        """On large data, fresh starts are left to the middle number of factors."""
        counts = sorted({model.n_factors for model in models})
        return {model for model in models if model.n_factors != counts[len(counts) // 2]}

    def floor_of(self, model: ModelSpec) -> Floats:
        """The floor (p,) on a model's uniquenesses. An isotropic Ψ has the lowest one."""
        isotropic = letters_of(model).isotropic
        return np.full_like(self.floor, self.floor.min()) if isotropic else self.floor

    def law(self, model: ModelSpec) -> Law:
        """A model's prior and floors, as the kernels take them."""
        floor, q = self.floor_of(model), model.n_factors
        if self.prior is None:
            return flat_law(self.form.deviations, q, floor, self.least_variances)
        # The mode is that of the density of the volume, and the kernels' is of its logarithm.
        return encode_law(self.prior._replace(volume_shape=self.prior.volume_shape + 1), q, floor)

    def finish(self, model: ModelSpec, restored: Parameters) -> tuple[Parameters, Remarks]:
        """The mixture with its own factors in a fixed rotation, and any uniqueness at its floor."""
        own = with_factors(restored, model.n_factors)
        low = own.uniquenesses < AT_THE_FLOOR * self.floor_of(model)[self.restored]
        remarks = {}
        if names := [self.names[j] for j in np.flatnonzero(low.any(axis=0)).tolist()]:
            remarks[Cause.AT_A_FLOOR] = (
                f"The uniqueness of {listing(names, most=3)} is {AT_ITS_FLOOR}, as when other "
                "columns nearly determine a column, so the BIC depends on that floor."
            )
        loadings = principal_rotation(own.loadings)
        return FactorParameters(own.weights, own.means, loadings, own.uniquenesses), remarks


class FactorRuns(ShortRuns):
    """Runs of EM for factor models of G components, on one set of rows."""

    layout: FactorLayout
    objective: FactorObjective

    # On wide data, the states of so many models are most of the memory.
    most_other_optima = 1

    def __init__(self, rows: Rows, objective: FactorObjective, G: int) -> None:
        super().__init__(objective, G)
        self._tiles, self._observed = Tiles.of(rows), rows.observations()
        self._unused_rng = np.random.default_rng(0)

    def run(
        self, targets: dict[ModelSpec, float], starts: Floats, owners: Sequence[int], plan: Stopping
    ) -> OptimaByModel:
        """The winner, or else the commonest rejection, of each model that has a start."""
        found = {}
        for m, (model, target) in enumerate(targets.items()):
            if len(own := starts[np.isin(owners, (-1, m))]):
                found[model] = self._compete(model, own, plan._replace(target=target))
        return found

    def _compete(self, model: ModelSpec, starts: Floats, plan: Stopping) -> Optima:
        """Give each start a short run, and the best of them long ones."""
        objective, shape = self.objective, Shape.of(model)
        work = new_work(shape, self._tiles, objective.law(model), memberships=True)
        if starts.ndim == 2:
            mixtures = with_factors(self.layout.parameters(starts), model.n_factors)
        else:
            mixtures = objective.form.mixtures(starts, model, objective.floor_of(model))
        states, winner, finished = shape.pack(mixtures), None, 0
        least_rows = 0.0 if objective.prior is not None else float(rows_needed(model))
        least_rows = LEAST_MASS if least_rows == 1 else least_rows
        if plan.short_iterations and len(states) > plan.long_runs:
            short = plan._replace(most_iterations=plan.short_iterations, target=-np.inf)
            self._em(work, states, short, least_rows)
        for s in np.argsort(-states[:, OBJECTIVE], kind="stable"):
            state = states[s]
            if finished < plan.long_runs and state[STATUS] < COLLAPSED:
                self._em(work, state[None], plan, least_rows)
                if work.sums.masses[SUPPORT, : shape.G].min() < least_rows - MASS_LEAK:
                    state[STATUS] = max(state[STATUS], TOO_FEW_ROWS)
                finished += state[STATUS] < COLLAPSED
                if state[STATUS] < COLLAPSED and (not winner or state[OBJECTIVE] > winner[0]):
                    winner = state[OBJECTIVE], state, work.memberships.copy()
                    plan = plan._replace(target=max(plan.target, winner[0] + DISTINCT_OBJECTIVE))
        if winner is None:
            return Optima(rejection=int(np.median(states[:, STATUS].clip(COLLAPSED))))
        _, state, memberships = winner
        n = len(self._observed.values)
        start = objective.form.of_memberships(self._observed, memberships[:, :n].T)
        return Optima(self.layout.state(shape.unpack(state), start, state[-N_SCORES:]))

    def _em(self, work: Work, states: Floats, plan: Stopping, least_rows: float) -> None:
        history = aligned_zeros(3, states.shape[1])
        run_em(self._unused_rng, work, states, plan, least_rows, history)
        check_stop()
