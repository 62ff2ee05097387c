"""What EM maximises: the likelihood or the posterior, above floors, given any known classes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bmaclust.em.short_runs import GaussianRuns, ShortRuns
from bmaclust.em.starts import StartForm
from bmaclust.families.gaussian import degeneracy
from bmaclust.families.gaussian.kernels.conditionals import KernelPrior, encode_prior
from bmaclust.families.gaussian.kernels.rejection import Floors
from bmaclust.families.gaussian.kernels.state import Layout, encode_letters
from bmaclust.families.gaussian.structures import letters_of
from bmaclust.model.canonical import Canonical
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.rows import Rows
from bmaclust.model.runs import Cause, Remarks
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Floats

# One start is the known classes, each with this share of all their rows to give it a covariance.
FAINT = 0.02

# On large data in this many columns, a start costs ten times as much where axes must be turned.
LEAST_WIDE_COLUMNS = 32

# The words with which a remark says that a parameter is held at a floor.
AT_ITS_FLOOR = "at its floor"

# And those with which it says that the columns do not identify the parameters.
NOT_UNIQUE = "other parameters fit exactly as well"

ROUNDING_ADDED = (
    "The exact posterior mode collapses onto tied values, so this is the mode with the data's "
    "rounding error added to each component's scatter."
)


@dataclass(frozen=True, eq=False)
class Objective(ABC):
    """All that the search knows of a family's models, for canonical data.

    `classes` is the start that the rows of known class give. A model starts from the partitions of
    the `most_peers` best models with its G, or of all of them. With `always_replicates`, fresh
    starts must reach the best fit again even on large data. With `is_only_structure`, no other
    structure lends partitions, so every model gets the search of a contender.
    """

    form: StartForm
    classes: Floats | None

    most_peers: ClassVar[int | None] = None
    always_replicates: ClassVar[bool] = False
    is_only_structure: ClassVar[bool] = False

    @abstractmethod
    def layout(self, G: int) -> Any:
        """Of the flat states with G components: their `size`, `moments` and `parameters`."""

    @abstractmethod
    def short_runs(self, rows: Rows, G: int) -> ShortRuns:
        """Runs of EM on these rows."""

    @abstractmethod
    def work(self, rows: Rows) -> float:
        """The work of an iteration, by which the search tells tiny and large data."""

    @abstractmethod
    def borrowers(self, models: Sequence[ModelSpec]) -> set[ModelSpec]:
        """The models that, on large data, leave fresh starts to the others."""

    @abstractmethod
    def finish(self, model: ModelSpec, restored: Parameters) -> tuple[Parameters, Remarks]:
        """A mixture on the working scale as it is kept, and any remark on it."""

    def own_starts(self) -> list[Floats]:
        """The start that any known classes give."""
        return [] if self.classes is None else [self.classes + FAINT * self.classes.sum(axis=0)]

    def match_classes(self, starts: Floats) -> Floats:
        """Put the components nearest to any known classes first, and give them those rows."""
        if self.classes is None:
            return starts
        from scipy.optimize import linear_sum_assignment

        matched, classes = [], self.classes
        for start in starts:
            own, known = (m[:, -1, :-1] / np.maximum(m[:, -1, -1:], TINY) for m in (start, classes))
            nearest = linear_sum_assignment(np.square(known[:, None] - own).sum(axis=2))[1]
            matched.append([*(start[nearest] + classes), *np.delete(start, nearest, axis=0)])
        return np.array(matched)


@dataclass(frozen=True, eq=False)
class GaussianObjective(Objective):
    """The objective of the 14 structures.

    `prior` is None for maximum likelihood. `structures` holds what the kernels need for each
    structure: the fields of `MODEL` but the last. `rounding` is added to each column's variance in
    every component.
    """

    floors: Floors
    prior: KernelPrior | None
    structures: dict[str, tuple[float, ...]]
    rounding: Floats
    noise: bool

    def layout(self, G: int) -> Layout:
        """Whole or compact."""
        return Layout(G, len(self.rounding), self.form.compact)

    def short_runs(self, rows: Rows, G: int) -> GaussianRuns:
        """Runs of EM on these rows."""
        return GaussianRuns(rows, self, G)

    def work(self, rows: Rows) -> float:
        """n·p², or n·p with compact states."""
        return rows.values.size * (1 if self.form.compact else len(rows.values))

    def borrowers(self, models: Sequence[ModelSpec]) -> set[ModelSpec]:
        """In many columns, those that turn axes, if a free matrix is fitted with their G."""
        served = {m.n_components for m in models if letters_of(m).has_free_matrix}
        turned = [m for m in models if letters_of(m).has_explicit_orientation]
        is_wide = len(self.rounding) >= LEAST_WIDE_COLUMNS
        return {m for m in turned if is_wide and m.n_components in served}

    def finish(self, model: ModelSpec, restored: Parameters) -> tuple[Parameters, Remarks]:
        """The mixture as it is."""
        return restored, {Cause.ROUNDING_ADDED: ROUNDING_ADDED} if self.rounding.any() else {}


def canonical_prior(prior: Hyperparameters | None, canonical: Canonical) -> Hyperparameters | None:
    """A prior in terms of the canonical columns."""
    if prior is None:
        return None
    order = canonical.column_order
    return prior._replace(mean=(prior.mean - canonical.centre)[order], mean_sd=prior.mean_sd[order])


def make_objective(
    canonical: Canonical,
    models: Sequence[ModelSpec],
    prior: Hyperparameters | None,
    min_variance: float,
    compact: bool = False,
    rounded: bool = False,
) -> GaussianObjective:
    """The objective of `models`. If `rounded`, rounding error replaces the floor for ties."""
    scale, form, prior = canonical.scale_rows, StartForm(compact), canonical_prior(prior, canonical)
    floors = degeneracy.base_floors(scale, min_variance, ties=not rounded, compact=compact)
    zeros, encoded = np.zeros(len(canonical.centre)), None
    structures: dict[str, tuple[float, ...]] = {}
    for structure, model in {model.structure: model for model in models}.items():
        letters = encode_letters(model, triangular=prior is None)
        if prior is None:
            structures[structure] = (*letters, *degeneracy.row_floors(model), 0.0)
        else:
            encoded = encode_prior(prior, letters_of(model), zeros)
            structures[structure] = (*letters, 0.0, 0.0, 0.0, encoded.shape_precision)
    rounding = degeneracy.rounding_variance(scale, min_variance) if rounded else zeros
    classes, noise = form.of_classes(canonical.rows), models[0].noise
    return GaussianObjective(form, classes, floors, encoded, structures, rounding, noise)
