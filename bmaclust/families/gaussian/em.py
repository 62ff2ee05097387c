"""What the search needs to fit the 14 structures."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmaclust.data.dataset import Dataset, check_pairs_observed
from bmaclust.families.gaussian import degeneracy
from bmaclust.families.gaussian.kernels.conditionals import KernelPrior, encode_prior
from bmaclust.families.gaussian.kernels.rejection import Floors
from bmaclust.families.gaussian.kernels.runs import MODEL, Work, run_em
from bmaclust.families.gaussian.kernels.state import (
    Layout,
    Letters,
    encode_letters,
    new_blocks,
    new_matrices,
)
from bmaclust.families.gaussian.starts import Moments
from bmaclust.families.gaussian.structures import letters_of
from bmaclust.model.canonical import Canonical, canonical_prior
from bmaclust.model.objective import Criterion, Fitting, Objective, Problem, Steps
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.resolution import ScaleRows
from bmaclust.model.rows import Rows
from bmaclust.model.runs import Cause, Remarks
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats

# With fewer columns whole matrices cost little, and they show where best to split a component.
LEAST_COMPACT_COLUMNS = 32
# From this many, whole matrices for every structure would take most of the memory. With more rows,
# the structures with an orientation contend, and do better in one search with the others.
LEAST_APART_COLUMNS, MOST_APART_ROWS_PER_COLUMN = 64, 4

# On large data in this many columns, a start costs ten times as much where axes must be turned.
LEAST_WIDE_COLUMNS = 32

ROUNDING_ADDED = (
    "The exact posterior mode collapses onto tied values, so this is the mode with the data's "
    "rounding error added to each component's scatter."
)


class GaussianFitting(Fitting):
    """How a grid of the 14 structures is fitted."""

    def rows_needed(self, model: ModelSpec) -> tuple[int, int]:
        return degeneracy.rows_needed(model)

    def check_data(self, models: Sequence[ModelSpec], data: Dataset) -> None:
        """An orientation needs every two columns to be observed together."""
        if any(letters_of(model).orientation != "I" for model in models):
            check_pairs_observed(data)

    def searched_first(
        self, models: Sequence[ModelSpec], data: Dataset, criterion: Criterion
    ) -> list[ModelSpec]:
        """On wide data the structures with no orientation go first, with compact states."""
        diagonal = [model for model in models if letters_of(model).orientation == "I"]
        least = max(LEAST_APART_COLUMNS, data.n_rows / MOST_APART_ROWS_PER_COLUMN)
        suits = data.n_columns >= least and not models[0].noise and len(diagonal) < len(models)
        return diagonal if suits and can_be_compact(diagonal, data, criterion) else []

    def state_sizes(
        self, models: Sequence[ModelSpec], data: Dataset, criterion: Criterion
    ) -> list[int]:
        """A state holds p × p matrices unless it can be compact."""
        compact = can_be_compact(models, data, criterion)
        return [Layout(model.n_components, data.n_columns, compact).size for model in models]

    def objectives(
        self, canonical: Canonical, models: Sequence[ModelSpec], data: Dataset, criterion: Criterion
    ) -> Iterator["GaussianObjective"]:
        """Where the exact posterior mode collapses, rounding error replaces the floor for ties."""
        scale, prior = canonical.scale_rows, canonical_prior(criterion.prior, canonical)
        compact = can_be_compact(models, data, criterion)
        exact = GaussianObjective.of(scale, models, prior, criterion.min_variance, compact)
        yield exact
        if prior is not None:
            floors = degeneracy.base_floors(scale, criterion.min_variance, ties=False)
            rounding = degeneracy.rounding_variance(scale, criterion.min_variance)
            yield replace(exact, floors=floors, rounding=rounding)


def can_be_compact(models: Sequence[ModelSpec], data: Dataset, criterion: Criterion) -> bool:
    """Whether the search needs no p × p matrix, as on data with more columns than rows."""
    diagonal = all(letters_of(model).orientation == "I" for model in models)
    wide = data.n_columns >= LEAST_COMPACT_COLUMNS
    return diagonal and wide and criterion.prior is None and data.is_complete


@dataclass(frozen=True, eq=False)
class GaussianObjective(Objective):
    """The likelihood or the posterior density of the 14 structures, above `floors`.

    For each structure, `structures` holds the fields of `MODEL`, and `priors` its prior as the
    kernels take it. `rounding` (p,) is added to each column's variance in every component. If
    there are `tables` (T, p, N), each model takes the values of its rows from its own.
    """

    form: Moments
    structures: Mapping[str, tuple[float, ...]]
    priors: Mapping[str, KernelPrior | None]
    floors: Floors
    rounding: Floats
    noise: bool
    tables: Floats | None = None

    @classmethod
    def of(
        cls,
        scale: ScaleRows,
        models: Sequence[ModelSpec],
        prior: Hyperparameters | None,
        min_variance: float,
        compact: bool = False,
    ) -> "GaussianObjective":
        """The objective of `models`, with floors that are measured on `scale`."""
        zeros, structures, priors = np.zeros(models[0].n_columns), {}, {}
        for name, model in {model.structure: model for model in models}.items():
            few_rows = degeneracy.few_rows(model) if prior is None else 0.0
            structures[name] = (*encode_letters(model, triangular=prior is None), few_rows)
            priors[name] = prior and encode_prior(prior, letters_of(model), zeros)
        floors = degeneracy.base_floors(scale, min_variance, compact=compact)
        return cls(Moments(compact), prior, structures, priors, floors, zeros, models[0].noise)

    def layout(self, G: int) -> Layout:
        """The search holds fits in the kernels' own states."""
        return Layout(G, len(self.rounding), self.form.compact)

    def steps(self, rows: Rows, G: int) -> "GaussianSteps":
        return GaussianSteps(self, rows, G)

    def work(self, rows: Rows) -> float:
        """An iteration costs n·p², or n·p with compact states."""
        return rows.values.size * (1 if self.form.compact else len(rows.values))

    def borrowers(self, models: Sequence[ModelSpec]) -> set[ModelSpec]:
        """In many columns, models that turn axes borrow from a free matrix with the same G."""
        served = {m.n_components for m in models if letters_of(m).has_free_matrix}
        turned = [m for m in models if letters_of(m).has_explicit_orientation]
        is_wide = len(self.rounding) >= LEAST_WIDE_COLUMNS
        return {m for m in turned if is_wide and m.n_components in served}

    def finish(self, model: ModelSpec, restored: Parameters) -> tuple[Parameters, Remarks]:
        return restored, {Cause.ROUNDING_ADDED: ROUNDING_ADDED} if self.rounding.any() else {}


class GaussianSteps(Steps):
    """EM for all structures with one G, whose states have one layout."""

    def __init__(self, objective: GaussianObjective, rows: Rows, G: int) -> None:
        layout = objective.layout(G)
        self._objective, self._size, self._moments = objective, layout.size, layout.moment_slice
        self._tables = rows.values[None] if objective.tables is None else objective.tables
        self._space = rows, layout, new_blocks(rows, G, objective.noise), new_matrices(layout)

    def groups(self, models: list[ModelSpec]) -> list[list[ModelSpec]]:
        """Structures run together if they have the same prior."""
        groups = defaultdict(list)
        for model in models:
            prior = self._objective.priors[model.structure]
            groups[prior and prior.shape_precision].append(model)
        return list(groups.values())

    def problem(self, models: list[ModelSpec]) -> Problem:
        """SQUAREM extrapolates the moments."""
        own, unset = self._objective, Letters(0, 0, 0, 0, 0)
        fields = np.array([(m.table, *own.structures[m.structure]) for m in models], MODEL)
        prior = own.priors[models[0].structure]
        work = Work(fields, self._tables, unset, own.floors, *self._space, prior, own.rounding)
        return Problem(run_em, work, self._size, self._moments)

    def pack(self, model: ModelSpec, starts: Floats) -> tuple[Floats, int]:
        """A start is a state that holds only moments."""
        return starts.reshape(len(starts), -1), self._moments.start * (starts.ndim > 2)

    def unpack(self, model: ModelSpec, winner: Floats) -> Floats:
        return winner.copy()
