"""What the search needs to fit the 14 structures, and the floors below which a fit degenerates."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bmaclust.data.dataset import Dataset, check_pairs_observed
from bmaclust.data.moments import weighted_covariance
from bmaclust.families.gaussian.kernels.conditionals import KernelPrior, encode_prior
from bmaclust.families.gaussian.kernels.runs import MODEL, Floors, Work, run_em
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
from bmaclust.model.objective import FitRequest, Fitting, Objective, Problem, Steps
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.resolution import (
    MOST_TIE_FLOOR,
    ROUNDING_VARIANCE,
    ScaleRows,
    column_floors,
    measure_ties,
    tie_floor,
)
from bmaclust.model.rows import Rows
from bmaclust.model.runs import Cause, Remarks
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.support.lanes import padded

# A search over partitions finds a handful of rows that happen to lie near a plane. So a component
# with less than this multiple of the rows that it needs, plus a few, must not be very thin.
FEW_ROWS_FACTOR, FEW_ROWS_EXTRA = 1.5, 4

# In EVE and VVE the shared axes turn to face whichever component is flattest, so each needs this
# many rows for every column beyond the p + 1 that make its scatter invertible.
SPARE_ROWS_PER_COLUMN = 0.25

# The least rounding variance, as a multiple of the floor that it must keep a component above.
LEAST_ROUNDING = 1e3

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


def rows_needed(model: ModelSpec) -> tuple[int, int]:
    """The distinct rows that a component needs for its own parts, and that the model needs."""
    (volume, shape, orientation), p, G = letters_of(model), model.n_columns, model.n_components
    own = 2 if "V" in (volume, shape) else 1
    if orientation == "V":
        own = p + 1
    elif (orientation, shape) == ("E", "V"):
        own = p + 1 + int(SPARE_ROWS_PER_COLUMN * p)
    return own, max(G * own, G + (p if orientation == "E" else 1))


def covariance_floor(rows: ScaleRows, min_variance: float, ties: bool = True) -> Floats:
    """The matrix (p, p) that a component's covariance must exceed."""
    covariance = weighted_covariance(rows.typical, rows.weights)
    deviations = np.sqrt(np.diag(covariance))
    sizes = np.outer(deviations, deviations)
    variances, axes = np.linalg.eigh(covariance / sizes)
    variances = np.maximum(variances, 0) + ROUNDING_VARIANCE
    whitener = axes / np.sqrt(variances)
    tied = tie_floor(rows, ties) / deviations**2
    shares, directions = np.linalg.eigh(whitener.T @ (tied[:, None] * whitener))
    shares = np.maximum(np.minimum(shares, MOST_TIE_FLOOR), min_variance)
    root = (axes * np.sqrt(variances)) @ directions * np.sqrt(shares)
    return root @ root.T * sizes + np.diag(rows.variances()[1])


def breaks_floor(covariances: Floats, floor: Floats) -> Booleans:
    """Whether any of a mixture's covariances (..., G, p, p) fails to exceed `floor`."""
    deviations = np.sqrt(np.diag(floor))
    excess = (covariances - floor) / np.outer(deviations, deviations)
    excess = np.nan_to_num(excess, nan=-1, posinf=-1, neginf=-1)
    return np.linalg.eigvalsh(excess).min(axis=(-2, -1)) < 0


def base_floors(
    rows: ScaleRows, min_variance: float, ties: bool = True, compact: bool = False
) -> Floors:
    """The floors on variance, which all structures share."""
    p, columns = rows.values.shape[1], column_floors(rows, min_variance, ties)
    if compact:
        return Floors(covariance=np.zeros((0, p)), columns=columns, variance=float(columns.min()))
    floor = covariance_floor(rows, min_variance, ties)
    deviations = np.sqrt(np.diag(floor))
    # Through the correlations, since small eigenvalues are lost beside a column in large units.
    least = np.linalg.eigvalsh(floor / np.outer(deviations, deviations))[0] * deviations.min() ** 2
    matrix = np.zeros((p, padded(p)))
    matrix[:, :p] = floor
    return Floors(covariance=matrix, columns=columns, variance=max(float(least), 0.0))


class GaussianFitting(Fitting):
    """How a grid of the 14 structures is fitted."""

    rows_needed = staticmethod(rows_needed)

    def check_data(self, models: Sequence[ModelSpec], data: Dataset) -> None:
        """An orientation needs every two columns to be observed together."""
        if any(letters_of(model).orientation != "I" for model in models):
            check_pairs_observed(data)

    def searched_first(self, request: FitRequest) -> list[ModelSpec]:
        """On wide data the structures with no orientation go first, with compact states."""
        models, data = request.models, request.data
        diagonal = [model for model in models if letters_of(model).orientation == "I"]
        least = max(LEAST_APART_COLUMNS, data.n_rows / MOST_APART_ROWS_PER_COLUMN)
        suits = data.n_columns >= least and not models[0].noise and len(diagonal) < len(models)
        return diagonal if suits and can_be_compact(request._replace(models=diagonal)) else []

    def state_sizes(self, request: FitRequest) -> list[int]:
        """A state holds p × p matrices unless it can be compact."""
        p, compact = request.data.n_columns, can_be_compact(request)
        return [Layout(model.n_components, p, compact).size for model in request.models]

    def objectives(self, canonical: Canonical, request: FitRequest) -> Iterator[Objective]:
        """Where the exact posterior mode collapses, rounding error replaces the floor for ties."""
        scale, prior = canonical.scale_rows, canonical_prior(request.prior, canonical)
        compact = can_be_compact(request)
        exact = GaussianObjective.of(scale, request.models, prior, request.min_variance, compact)
        yield exact
        if prior is not None:
            floors = base_floors(scale, request.min_variance, ties=False)
            least = LEAST_ROUNDING * request.min_variance * scale.variances()[0]
            yield replace(exact, floors=floors, rounding=np.maximum(measure_ties(scale)[0], least))


def can_be_compact(request: FitRequest) -> bool:
    """Whether the search needs no p × p matrix, as on data with more columns than rows."""
    diagonal = all(letters_of(model).orientation == "I" for model in request.models)
    wide = request.data.n_columns >= LEAST_COMPACT_COLUMNS
    return diagonal and wide and request.prior is None and request.data.is_complete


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
            needed = rows_needed(model)[0] if prior is None else 1
            few_rows = FEW_ROWS_FACTOR * needed + FEW_ROWS_EXTRA if needed > 1 else 0.0
            structures[name] = (*encode_letters(model, triangular=prior is None), few_rows)
            priors[name] = prior and encode_prior(prior, letters_of(model), zeros)
        floors = base_floors(scale, min_variance, compact=compact)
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
