"""What the search needs to fit a model with categorical columns: a numeric part, and the levels.

Each class here holds the numeric family's class of the same kind, and adds the levels to it. Latent
classes have no numeric part, and hold None.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmaclust.data.categories import column_sums
from bmaclust.data.dataset import Dataset
from bmaclust.families.categorical.identification import lack_of_uniqueness
from bmaclust.families.categorical.kernels.levels import CLASSES, COUNTS, MISSING, table_shape
from bmaclust.families.mixed.kernels.runs import new_work, run_em
from bmaclust.families.mixed.parameters import MixedParameters
from bmaclust.families.mixed.starts import Masses, MixedStarts, level_scores
from bmaclust.families.shared.kernels.memberships import EXPECTING
from bmaclust.families.shared.parameters import DiagonalParameters
from bmaclust.model.canonical import Canonical
from bmaclust.model.objective import (
    FitRequest,
    Fitting,
    Layout,
    Objective,
    Problem,
    Steps,
    Strategy,
)
from bmaclust.model.parameters import Parameters
from bmaclust.model.rows import Rows
from bmaclust.model.runs import N_SCORES, Cause, Remarks
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.lanes import padded

# The likelihood of latent classes has ridges on which a cycle gains a thousandth of what is left.
# So when a fit is converged, they are held to this share of the tolerance.
ALONE = Strategy(is_only_structure=True, final_tolerance=1e-3)


@dataclass(frozen=True)
class MixedFitting(Fitting):
    """How a grid of models with categorical columns is fitted."""

    numeric: Fitting | None

    def rows_needed(self, model: ModelSpec) -> tuple[int, int]:
        """The levels need only one row for each component."""
        return self.numeric.rows_needed(model) if self.numeric else (1, model.n_components)

    def check_data(self, models: Sequence[ModelSpec], data: Dataset) -> None:
        if self.numeric:
            self.numeric.check_data(models, data)

    def searched_first(self, request: FitRequest) -> list[ModelSpec]:
        return self.numeric.searched_first(request) if self.numeric else []

    def state_sizes(self, request: FitRequest) -> list[int]:
        """The levels add the kernel's table and their part of a start."""
        L, counts = request.data.table.categories.n_levels, [m.n_components for m in request.models]
        sizes = [math.prod(table_shape(G, L)) + 4 * G * L for G in counts]
        own = self.numeric.state_sizes(request) if self.numeric else 0
        return list(map(int, np.add(sizes, own)))

    def objectives(self, canonical: Canonical, request: FitRequest) -> Iterator["MixedObjective"]:
        assert canonical.rows.codes is not None
        sizes, numeric = request.data.table.categories.sizes, self.numeric
        deviations = np.maximum(canonical.typical.std(axis=0), TINY**0.25)
        scores = level_scores(canonical.rows.codes, sizes)
        for own in numeric.objectives(canonical, request) if numeric else [None]:
            form = MixedStarts(own.form if own else Masses(), deviations, sizes, scores)
            yield MixedObjective(form, request.prior, own, strategy=own.strategy if own else ALONE)


class ClassLayout(NamedTuple):
    """The numeric part of a state of latent classes: proportions, masses, and the scores."""

    G: int

    def moments(self, flat: Floats) -> Floats:
        return flat[..., self.G : 2 * self.G, None, None]

    def parameters(self, flat: Floats) -> DiagonalParameters:
        none = np.zeros((*flat.shape[:-1], self.G, 0))
        return DiagonalParameters(flat[..., : self.G], none, none)


class MixedLayout(NamedTuple):
    """A state of the search: counts (G, L), probabilities (G, L), and the `numeric` state."""

    G: int
    form: MixedStarts
    numeric: Layout

    def parts(self, flat: Floats) -> tuple[Floats, Floats, Floats]:
        """The three parts of flat states (..., size)."""
        tables, own = np.split(flat, [2 * self.G * sum(self.form.sizes)], axis=-1)
        tables = tables.reshape(*flat.shape[:-1], 2, self.G, -1)
        return tables[..., 0, :, :], tables[..., 1, :, :], own

    def moments(self, flat: Floats) -> Floats:
        counts, _, own = self.parts(flat)
        return self.form.join(self.numeric.moments(own), counts)

    def parameters(self, flat: Floats) -> Parameters:
        _, probabilities, own = self.parts(flat)
        return MixedParameters(self.numeric.parameters(own), probabilities)


@dataclass(frozen=True, eq=False)
class MixedObjective(Objective):
    """The objective of the numeric part, plus that of the levels."""

    form: MixedStarts
    numeric: Objective | None

    def layout(self, G: int) -> MixedLayout:
        return MixedLayout(G, self.form, self.numeric.layout(G) if self.numeric else ClassLayout(G))

    def steps(self, rows: Rows, G: int) -> "MixedSteps":
        return MixedSteps(self, rows, G)

    def work(self, rows: Rows) -> float:
        """Each categorical cell adds one look-up to the work of the numeric columns."""
        own = len(rows.weights) * len(self.form.sizes)
        return own + (self.numeric.work(rows) if self.numeric else 0.0)

    def borrowers(self, models: Sequence[ModelSpec]) -> set[ModelSpec]:
        return self.numeric.borrowers(models) if self.numeric else set()

    def finish(self, model: ModelSpec, restored: Parameters) -> tuple[Parameters, Remarks]:
        """Finish the numeric part, or remark on latent classes that are not unique."""
        if self.numeric is None:
            remark = lack_of_uniqueness(model)
            return restored, {Cause.NOT_UNIQUE: remark} if remark else {}
        assert isinstance(restored, MixedParameters)
        numeric, remarks = self.numeric.finish(model, restored.numeric)
        return MixedParameters(numeric, restored.probabilities), remarks


class MixedSteps(Steps):
    """EM on states that hold a table of the levels, and then the numeric part's own state."""

    def __init__(self, objective: MixedObjective, rows: Rows, G: int) -> None:
        self._prior, self._rows, self._layout = objective.prior, rows, objective.layout(G)
        self._numeric = objective.numeric and objective.numeric.steps(rows, G)
        self._shape = table_shape(G, sum(objective.form.sizes))
        self._cut = math.prod(self._shape)

    def groups(self, models: list[ModelSpec]) -> list[list[ModelSpec]]:
        return self._numeric.groups(models) if self._numeric else super().groups(models)

    def problem(self, models: list[ModelSpec]) -> Problem:
        """SQUAREM extrapolates the counts, and whatever it moves in the numeric part."""
        record, size, moving, cut = None, padded(N_SCORES), slice(0, 0), self._cut
        if self._numeric:
            _, record, size, moving, _ = self._numeric.problem(models)
        work = new_work(self._rows, models[0], self._prior, EXPECTING, record)
        moving = slice(cut + moving.start, cut + moving.stop)
        return Problem(run_em, work, cut + size, moving, n_counts=cut // 2)

    def pack(self, model: ModelSpec, starts: Floats) -> tuple[Floats, int]:
        """Put the counts in a table, and append the numeric part."""
        layout, S = self._layout, len(starts)
        if starts.ndim == 2:
            counts, _, numeric = layout.parts(starts)
            masses = layout.numeric.moments(numeric)[..., -1, -1]
        else:
            numeric, counts = layout.form.smoothed(starts)
            masses = numeric[..., -1, -1]
        tables = np.zeros((S, *self._shape))
        tables[:, COUNTS, :MISSING, : layout.G] = counts.mT
        tables[:, COUNTS, CLASSES, : layout.G] = masses
        own, offset = self._numeric.pack(model, numeric) if self._numeric else (np.zeros((S, 0)), 0)
        return np.hstack([tables.reshape(S, -1), np.zeros((S, offset)), own]), 0

    def unpack(self, model: ModelSpec, winner: Floats) -> Floats:
        """Keep the counts, the probabilities of the levels, and the numeric part."""
        table, own = winner[: self._cut].reshape(self._shape), winner[self._cut :]
        counts, logs = table[..., : self._layout.G]
        if self._numeric:
            own = self._numeric.unpack(model, own)
        else:
            shares = np.exp(logs[CLASSES])
            own = np.hstack([shares / shares.sum(), counts[CLASSES], own[-N_SCORES:]])
        probabilities = np.exp(logs[:MISSING].T)  # The kernels' logarithms are not exact.
        probabilities /= column_sums(probabilities, self._layout.form.sizes)
        return np.append((counts[:MISSING].T, probabilities), own)
