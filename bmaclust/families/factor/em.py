"""What the search needs to fit factor mixtures: their floors, their states, and runs of EM."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bmaclust.data.dataset import Dataset, check_pairs_observed
from bmaclust.families.factor.kernels.runs import run_em
from bmaclust.families.factor.kernels.state import Law, Shape, Tiles, new_work
from bmaclust.families.factor.parameters import FactorParameters, principal_rotation
from bmaclust.families.factor.prior import encode_law, flat_law
from bmaclust.families.factor.starts import SPARE_AXES, Sketches
from bmaclust.families.factor.structures import letters_of
from bmaclust.model.canonical import Canonical, canonical_prior
from bmaclust.model.objective import FitRequest, Fitting, Objective, Problem, Steps, Strategy
from bmaclust.model.parameters import Parameters
from bmaclust.model.resolution import column_floors
from bmaclust.model.rows import Rows
from bmaclust.model.runs import N_SCORES, Cause, Remarks
from bmaclust.model.spec import ModelSpec
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Floats
from bmaclust.support.lanes import aligned_zeros

# The least uniqueness, as a share of its column's variance. Without a floor, a column that others
# determine runs away with the likelihood. R's factanal has the same one.
LEAST_UNIQUENESS = 0.005
# EM nears the floor slowly, so a uniqueness within this factor of it is reported as there.
AT_THE_FLOOR = 1.02

# A grid of factor models is large, and so counts as large work from this many times fewer cells.
WORK_PER_CELL = 200
# Of the forty models with one G, only the best lend their partitions. On wide data, the states of
# so many models are most of the memory.
STRATEGY = Strategy(most_peers=8, most_other_optima=1, always_replicates=True)


class FactorFitting(Fitting):
    """How a grid of factor models is fitted."""

    def rows_needed(self, model: ModelSpec) -> tuple[int, int]:
        """Any q + 1 rows lie exactly on q factors, so a part of its own takes more than that."""
        letters, G, q = letters_of(model), model.n_components, model.n_factors
        own = 1 if letters.shared_loadings else q + 2
        own = own if letters.shared_uniquenesses else 2 * (q + 1)
        return own, max(G * own, G + q + 1)

    def check_data(self, models: Sequence[ModelSpec], data: Dataset) -> None:
        """The loadings of two columns are tied together by the rows that have both."""
        check_pairs_observed(data)

    def state_sizes(self, request: FitRequest) -> list[int]:
        """A state holds parameters and a start, both with room for the most factors."""
        depth = 2 * max((model.n_factors for model in request.models), default=0) + SPARE_AXES + 4
        return [m.n_components * depth * (request.data.n_columns + 1) for m in request.models]

    def objectives(self, canonical: Canonical, request: FitRequest) -> Iterator["FactorObjective"]:
        """There is one objective, since the floor keeps a posterior mode from collapsing."""
        scale, q = canonical.scale_rows, max(model.n_factors for model in request.models)
        least = column_floors(scale, request.min_variance)
        yield FactorObjective(
            Sketches.of(canonical.typical, q),
            canonical_prior(request.prior, canonical),
            strategy=STRATEGY,
            most_factors=q,
            floor=np.maximum(LEAST_UNIQUENESS * scale.variances()[0], least),
            least_variances=least,
            restored=np.argsort(canonical.column_order).tolist(),
            names=list(map(repr, request.data.table.columns.tolist())),
        )


class FactorLayout(NamedTuple):
    """A state of the search: proportions, a table (G, q + 2, p), a start, and the scores.

    The table holds the means, Λᵀ and Ψ. A model with fewer than q factors has zeros for the rest.
    """

    G: int
    p: int
    q: int
    moment_shape: tuple[int, int, int]

    def moments(self, flat: Floats) -> Floats:
        own = flat[..., -N_SCORES - math.prod(self.moment_shape) : -N_SCORES]
        return own.reshape(flat.shape[:-1] + self.moment_shape)

    def parameters(self, flat: Floats) -> FactorParameters:
        G, p, q, _ = self
        table = flat[..., G : G + G * (q + 2) * p].reshape(*flat.shape[:-1], G, q + 2, p)
        means, loadings, uniquenesses = table[..., 0, :], table[..., 1:-1, :].mT, table[..., -1, :]
        return FactorParameters(flat[..., :G], means, loadings, uniquenesses)

    def state(self, mixture: FactorParameters, start: Floats, scores: Floats) -> Floats:
        """Join a mixture, its start and its scores into a flat state."""
        table, q = np.zeros((self.G, self.q + 2, self.p)), mixture.loadings.shape[-1]
        table[:, 0], table[:, -1] = mixture.means, mixture.uniquenesses
        table[:, 1 : q + 1] = mixture.loadings.mT
        return np.concatenate([mixture.weights, table.ravel(), start.ravel(), scores])


def with_factors(mixtures: Parameters, q: int) -> FactorParameters:
    """Keep only the first q factors."""
    assert isinstance(mixtures, FactorParameters)
    return replace(mixtures, loadings=mixtures.loadings[..., :q])


@dataclass(frozen=True, eq=False)
class FactorObjective(Objective):
    """The objective of factor models with at most `most_factors`, for canonical data.

    No uniqueness goes below `floor` (p,), and for maximum likelihood a component that varies less
    than `least_variances` (p,) has collapsed onto ties. `restored` are the positions of the
    caller's columns, and `names` are their names.
    """

    form: Sketches
    most_factors: int
    floor: Floats
    least_variances: Floats
    restored: Sequence[int]
    names: Sequence[str]

    def layout(self, G: int) -> FactorLayout:
        p = len(self.floor)
        return FactorLayout(G, p, self.most_factors, self.form.shape(G, p))

    def steps(self, rows: Rows, G: int) -> "FactorSteps":
        return FactorSteps(self, rows, G)

    def work(self, rows: Rows) -> float:
        """The work is counted for the whole grid, which has many models."""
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
                f"The uniqueness of {listing(names, most=3)} is at its floor, as when other "
                "columns nearly determine a column, so the BIC depends on that floor."
            )
        return replace(own, loadings=principal_rotation(own.loadings)), remarks


class FactorSteps(Steps):
    """EM for factor models of G components, one model at a time."""

    def __init__(self, objective: FactorObjective, rows: Rows, G: int) -> None:
        self._objective, self._layout = objective, objective.layout(G)
        self._tiles, self._observed = Tiles.of(rows), rows.observations()
        self._memberships = aligned_zeros(G, len(rows.weights))

    def problem(self, models: list[ModelSpec]) -> Problem:
        """SQUAREM extrapolates the proposed parameters, which are the second half of a state."""
        shape, law = Shape.of(models[0]), self._objective.law(models[0])
        work, size = new_work(shape, self._tiles, law, self._memberships), 2 * shape.size
        return Problem(run_em, work, size, slice(shape.size, size - N_SCORES))

    def pack(self, model: ModelSpec, starts: Floats) -> tuple[Floats, int]:
        """Propose the parameters of a state, or those that a start suggests."""
        if starts.ndim == 2:
            mixtures = with_factors(self._layout.parameters(starts), model.n_factors)
        else:
            mixtures = self._objective.form.mixtures(starts, model, self._objective.floor_of(model))
        shape = Shape.of(model)
        return shape.pack(mixtures), shape.size

    def unpack(self, model: ModelSpec, winner: Floats) -> Floats:
        """Keep the parameters in use, and the start that their memberships give."""
        weights = self._observed.weights
        memberships = (self._memberships[:, : len(weights)] / weights).T
        start = self._objective.form.of_memberships(self._observed, memberships)
        return self._layout.state(Shape.of(model).unpack(winner), start, winner[-N_SCORES:])
