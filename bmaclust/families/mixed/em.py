"""What the search needs to fit models with a categorical block: their states, and runs of EM."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bmaclust.em import degeneracy
from bmaclust.em.objective import Objective
from bmaclust.em.short_runs import Optima, OptimaByModel, ShortRuns
from bmaclust.em.starts import StartForm
from bmaclust.families.categorical.identification import lack_of_uniqueness
from bmaclust.families.categorical.kernels.state import (
    CLASSES,
    COUNTS,
    LOGS,
    MISSING,
    table_shape,
)
from bmaclust.families.factor import em as factor_em
from bmaclust.families.factor.kernels import state as factor_state
from bmaclust.families.gaussian.kernels.state import Layout, Letters, new_blocks, new_matrices
from bmaclust.families.mixed.kernels.runs import WINNER, Contest, run_em
from bmaclust.families.mixed.kernels.state import GaussianFit, Work, new_work
from bmaclust.families.mixed.parameters import MixedParameters
from bmaclust.families.mixed.starts import MixedStarts, level_scores
from bmaclust.families.shared.kernels.memberships import EXPECTING
from bmaclust.families.shared.parameters import DiagonalParameters
from bmaclust.model.canonical import Canonical
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Rows
from bmaclust.model.runs import COLLAPSED, N_SCORES, SPURIOUS, STATUS, Cause, Remarks, Stopping
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.support.lanes import aligned_zeros, padded
from bmaclust.support.parallel.interrupt import check_stop

# The likelihood of latent classes has ridges on which a cycle gains a thousandth of what is left.
# So when a fit is converged, they are held to this share of the tolerance.
RIDGE_TOLERANCE = 1e-3


class ClassLayout(NamedTuple):
    """The numeric part of a state of latent classes: proportions, masses, and the scores."""

    G: int

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return 2 * self.G + N_SCORES

    @property
    def moment_shape(self) -> tuple[int, int, int]:
        """Of a compact start in no columns."""
        return Layout(self.G, 0, compact=True).moment_shape

    def moments(self, flat: Floats) -> Floats:
        """The masses in flat states (..., size), as starts."""
        return flat[..., self.G : 2 * self.G, None, None] * np.ones(self.moment_shape)

    def parameters(self, flat: Floats) -> DiagonalParameters:
        """The proportions in flat states (..., size)."""
        none = np.zeros((*flat.shape[:-1], self.G, 0))
        return DiagonalParameters(flat[..., : self.G], none, none)


class MixedLayout(NamedTuple):
    """A state of the search: counts (G, L), probabilities (G, L), and the `numeric` state."""

    G: int
    form: MixedStarts
    numeric: Any

    @property
    def size(self) -> int:
        """The length of the flat vector."""
        return int(2 * self.G * sum(self.form.sizes) + self.numeric.size)

    @property
    def moment_shape(self) -> tuple[int, int, int]:
        """Of a start."""
        G, depth, width = self.numeric.moment_shape
        return G, depth + 2, width + sum(self.form.sizes)

    def parts(self, flat: Floats) -> tuple[Floats, Floats, Floats]:
        """The three parts of flat states (..., size)."""
        tables, own = np.split(flat, [self.size - self.numeric.size], axis=-1)
        tables = tables.reshape(*flat.shape[:-1], 2, self.G, -1)
        return tables[..., 0, :, :], tables[..., 1, :, :], own

    def moments(self, flat: Floats) -> Floats:
        """The starts in flat states (..., size)."""
        counts, _, own = self.parts(flat)
        return self.form.join(self.numeric.moments(own), counts)

    def parameters(self, flat: Floats) -> Any:
        """The mixtures in flat states (..., size)."""
        _, probabilities, own = self.parts(flat)
        return MixedParameters(self.numeric.parameters(own), probabilities)


@dataclass(frozen=True, eq=False)
class MixedObjective(Objective):
    """A `numeric` family's objective, or None for latent classes, with a categorical block."""

    form: MixedStarts
    numeric: Any
    prior: Hyperparameters | None
    runs: type["LatentClassRuns"]

    @classmethod
    def of(
        cls,
        canonical: Canonical,
        model: ModelSpec,
        numeric: Objective | None,
        prior: Hyperparameters | None,
        runs: type["LatentClassRuns"],
    ) -> "MixedObjective":
        """For the columns of any one `model`."""
        assert canonical.rows.codes is not None
        sizes, own = model.view.categories.sizes, numeric.form if numeric else StartForm(True)
        deviations = np.maximum(canonical.typical.std(axis=0), TINY**0.25)
        form = MixedStarts(True, own, deviations, sizes, level_scores(canonical.rows.codes, sizes))
        return cls(form, form.of_classes(canonical.rows), numeric, prior, runs)

    @property
    def most_peers(self) -> int | None:  # type: ignore[override]
        """As the numeric family has."""
        return self.numeric.most_peers if self.numeric else None

    @property
    def is_only_structure(self) -> bool:  # type: ignore[override]
        """Latent classes have one."""
        return self.numeric is None

    def layout(self, G: int) -> MixedLayout:
        """Of the states with G components."""
        return MixedLayout(G, self.form, self.numeric.layout(G) if self.numeric else ClassLayout(G))

    def short_runs(self, rows: Rows, G: int) -> "LatentClassRuns":
        """Runs of EM on these rows."""
        return self.runs(rows, self, G)

    def work(self, rows: Rows) -> float:
        """That of the numeric columns, and one look-up for each categorical cell."""
        own = len(rows.weights) * len(self.form.sizes)
        return own + (self.numeric.work(rows) if self.numeric else 0.0)

    def borrowers(self, models: Sequence[ModelSpec]) -> set[ModelSpec]:
        """As the numeric family has."""
        return self.numeric.borrowers(models) if self.numeric else set()

    def finish(self, model: ModelSpec, restored: Any) -> tuple[Any, Remarks]:
        """With the numeric family's remark, or one on latent classes that are not unique."""
        if self.numeric is None:
            remark = lack_of_uniqueness(model)
            return restored, {Cause.NOT_UNIQUE: remark} if remark else {}
        numeric, remark = self.numeric.finish(model, restored.numeric)
        return MixedParameters(numeric, restored.probabilities), remark


class LatentClassRuns(ShortRuns):
    """Runs of EM for G latent classes. A mixed model replaces the methods for the numeric part."""

    layout: MixedLayout
    objective: MixedObjective

    def __init__(self, rows: Rows, objective: MixedObjective, G: int) -> None:
        super().__init__(objective, G)
        self.rows, self._unused_rng = rows, np.random.default_rng(0)
        self._shape = table_shape(G, sum(objective.form.sizes))

    def run(
        self, targets: dict[ModelSpec, float], starts: Floats, owners: Sequence[int], plan: Stopping
    ) -> OptimaByModel:
        """The winner, or else the commonest rejection, of each model that has a start."""
        layout, found = self.layout, {}
        if resumed := starts.ndim == 2:
            if self.objective.numeric is None:
                plan = plan._replace(tolerance=RIDGE_TOLERANCE * plan.tolerance)
            counts, _, numeric = layout.parts(starts)
            masses = layout.numeric.moments(numeric)[..., -1, -1]
        else:
            numeric, counts = layout.form.smoothed(starts)
            masses = numeric[..., -1, -1]
        tables = np.zeros((len(starts), *self._shape))
        tables[:, COUNTS, :MISSING, : layout.G] = counts.mT
        tables[:, COUNTS, CLASSES, : layout.G] = masses
        for m, (model, target) in enumerate(targets.items()):
            if (own := np.array([owner in (-1, m) for owner in owners])).any():
                states = self.pack(model, numeric[own], resumed)
                if resumed:
                    states[:, -N_SCORES:] = starts[own, -N_SCORES:]
                found[model] = self._compete(
                    model, tables[own], states, plan._replace(target=target)
                )
        return found

    def _compete(self, model: ModelSpec, tables: Floats, numeric: Floats, plan: Stopping) -> Optima:
        (S, size), cut = numeric.shape, math.prod(self._shape)
        states, history = aligned_zeros(S, cut + size), aligned_zeros(3, cut + size)
        states[:, :cut], states[:, cut:] = tables.reshape(S, cut), numeric
        needed = model.family.rows_needed(model)[0] * (self.objective.prior is None)
        least_rows = degeneracy.LEAST_MASS if needed == 1 else float(needed)
        contest = Contest(states, np.zeros(S), history, self.moving(model), least_rows)
        run_em(self._unused_rng, work := self.work(model), contest, plan)
        check_stop()
        if contest.taken.max() < WINNER:
            rejections = states[:, STATUS].clip(COLLAPSED, SPURIOUS).astype(int)
            return Optima(rejection=int(np.bincount(rejections).argmax()))
        winner = states[contest.taken.argmax()]
        table = winner[:cut].reshape(self._shape)[..., : self.layout.G]
        levels = table[COUNTS, :MISSING].T, self.layout.form.normalized(table[LOGS, :MISSING].T)
        return Optima(np.append(levels, self.unpack(model, work, table, winner[cut:])))

    def work(self, model: ModelSpec) -> Work:
        """What the kernel works on."""
        return new_work(self.rows, model, self.objective.prior, EXPECTING)

    def moving(self, model: ModelSpec) -> Integers:
        """The entries of the kernel's numeric state that SQUAREM extrapolates."""
        return np.arange(0)

    def pack(self, model: ModelSpec, numeric: Floats, resumed: bool) -> Floats:
        """The kernel's numeric states, from the numeric family's states or else its starts."""
        return np.zeros((len(numeric), padded(N_SCORES)))

    def unpack(self, model: ModelSpec, work: Work, table: Floats, own: Floats) -> Floats:
        """The numeric part of a state of the search, from the kernel's."""
        proportions = np.exp(table[LOGS, CLASSES])
        return np.hstack([proportions / proportions.sum(), table[COUNTS, CLASSES], own[-N_SCORES:]])


class GaussianMixedRuns(LatentClassRuns):
    """Beside one of the 14 structures, whose states the kernel takes as they are."""

    @cached_property
    def _scratch(self) -> tuple[Any, Any]:
        return new_blocks(self.rows, self.layout.G, False), new_matrices(self.layout.numeric)

    def work(self, model: ModelSpec) -> Work:
        """With the structure's letters, floors and prior."""
        own = self.objective.numeric
        *letters, rows, few_rows, thinness, precision = own.structures[model.structure]
        floors = own.floors._replace(rows=float(rows), few_rows=few_rows, thinness=thinness)
        prior = own.prior and own.prior._replace(shape_precision=precision)
        problem = self.rows, self.layout.numeric, Letters(*letters), *self._scratch
        gaussian = GaussianFit._make([*problem, floors, own.rounding, prior])
        return new_work(self.rows, model, self.objective.prior, EXPECTING, gaussian=gaussian)

    def moving(self, model: ModelSpec) -> Integers:
        """The moments."""
        return np.arange(self.layout.numeric.size)[self.layout.numeric.moment_slice]

    def pack(self, model: ModelSpec, numeric: Floats, resumed: bool) -> Floats:
        """A start is a state that holds only moments."""
        if resumed:
            return numeric
        states = np.zeros((len(numeric), self.layout.numeric.size))
        states[:, self.layout.numeric.moment_slice] = numeric.reshape(len(numeric), -1)
        return states

    def unpack(self, model: ModelSpec, work: Work, table: Floats, own: Floats) -> Floats:
        """The state as it is."""
        return own


class FactorMixedRuns(LatentClassRuns):
    """Beside a factor structure."""

    @cached_property
    def _tiles(self) -> factor_state.Tiles:
        """The shares that the factor steps are given hold the rows' weights already."""
        return factor_state.Tiles.of(self.rows._replace(weights=self.rows.present))

    def work(self, model: ModelSpec) -> Work:
        """With room for the memberships, from which the winner's start is made."""
        shape, law = factor_state.Shape.of(model), self.objective.numeric.law(model)
        factor = factor_state.new_work(shape, self._tiles, law)
        work = new_work(self.rows, model, self.objective.prior, EXPECTING, factor=factor)
        return work._replace(memberships=aligned_zeros(shape.G, len(self.rows.weights)))

    def moving(self, model: ModelSpec) -> Integers:
        """The proposed parameters."""
        return np.arange(factor_state.Shape.of(model).size - N_SCORES)

    def pack(self, model: ModelSpec, numeric: Floats, resumed: bool) -> Floats:
        """The same parameters twice: as proposed, and as in use."""
        own = self.objective.numeric
        if resumed:
            mixtures = self.layout.numeric.parameters(numeric)
        else:
            mixtures = own.form.mixtures(numeric, model, own.floor_of(model))
        mixtures = factor_em.with_factors(mixtures, model.n_factors)
        return np.tile(factor_state.Shape.of(model).pack(mixtures), 2)

    def unpack(self, model: ModelSpec, work: Work, table: Floats, own: Floats) -> Floats:
        """The parameters in use, and the start that their memberships give."""
        rows = self.rows.observations()
        memberships = (work.memberships[:, : len(rows.weights)] / rows.weights).T
        start = self.objective.numeric.form.of_memberships(rows, memberships)
        mixture = factor_state.Shape.of(model).unpack(own[len(own) // 2 :])
        return self.layout.numeric.state(mixture, start, own[-N_SCORES:])  # type: ignore[no-any-return]
