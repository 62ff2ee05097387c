"""The 14 Gaussian structures as a family."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from bmaclust.data.dataset import Dataset, check_pairs_observed
from bmaclust.em.grid import FitOptions
from bmaclust.em.objective import Objective, make_objective
from bmaclust.families.gaussian import degeneracy
from bmaclust.families.gaussian.block import gaussian_scores
from bmaclust.families.gaussian.chart import (
    GaussianChart,
    component_features,
    mean_frames,
    mean_whitener,
)
from bmaclust.families.gaussian.gibbs import GaussianTarget
from bmaclust.families.gaussian.kernels.state import Layout
from bmaclust.families.gaussian.parameters import GaussianPoints, empty_points
from bmaclust.families.gaussian.prior import draw_prior
from bmaclust.families.gaussian.pymc.nuts import run_nuts
from bmaclust.families.gaussian.pymc.variables import VARIABLES, free_values
from bmaclust.families.gaussian.structures import STRUCTURES, copies_of, letters_of
from bmaclust.families.shared.block import Gaussian
from bmaclust.model.canonical import Canonical
from bmaclust.model.definition import Definition, FreeVariable
from bmaclust.model.family import Family
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import Target
from bmaclust.support.arrays import Floats

# With fewer columns whole matrices cost little, and they show where best to split a component.
LEAST_COMPACT_COLUMNS = 32
# From this many, whole matrices for every structure would take most of the memory. With more rows,
# the structures with an orientation contend, and do better in one search with the others.
LEAST_APART_COLUMNS, MOST_APART_ROWS_PER_COLUMN = 64, 4


class GaussianFamily(Family[GaussianPoints]):
    """Σ_g = λ_g D_g A_g D_gᵀ."""

    structures, first_seed = STRUCTURES, 0

    scores = staticmethod(gaussian_scores)
    draw_prior = staticmethod(draw_prior)
    run_nuts = staticmethod(run_nuts)
    target = staticmethod(GaussianTarget)

    def distinct_structure(self, structure: str, n_components: int, n_columns: int) -> str:
        """With one component, Variable is Equal; with one column, there is only a volume."""
        structure = structure[0] + "II" if n_columns == 1 else structure
        return structure.replace("V", "E") if n_components == 1 else structure

    def spread_parts(self, model: ModelSpec) -> list[tuple[int, int]]:
        """The volume, the shape and the orientation."""
        p = model.n_columns
        return list(zip(copies_of(model), (1, p - 1, p * (p - 1) // 2), strict=True))

    def log_symmetries(self, model: ModelSpec) -> float:
        """Where D is explicit, there are p! orders of the axes, and 2^p signs for each D."""
        if not letters_of(model).has_explicit_orientation:
            return 0.0
        p = model.n_columns
        return math.lgamma(p + 1) + copies_of(model).orientations * p * math.log(2)

    def rows_needed(self, model: ModelSpec) -> tuple[int, int]:
        """The distinct rows that one component needs, and that the whole mixture needs."""
        return degeneracy.rows_needed(model), degeneracy.rows_needed_in_all(model)

    def read_block(self, arrays: Mapping[str, Floats]) -> Gaussian:
        """Any saved means and covariances are those of Gaussians."""
        return Gaussian(arrays["means"], arrays["covariances"])

    def check_data(self, models: Sequence[ModelSpec], data: Dataset) -> None:
        """An orientation needs every two columns to be observed together."""
        if any(letters_of(model).orientation != "I" for model in models):
            check_pairs_observed(data)

    def searched_first(
        self, models: Sequence[ModelSpec], data: Dataset, options: FitOptions
    ) -> list[ModelSpec]:
        """On wide data the structures with no orientation go first, compactly."""
        diagonal = [model for model in models if letters_of(model).orientation == "I"]
        least = max(LEAST_APART_COLUMNS, data.n_rows / MOST_APART_ROWS_PER_COLUMN)
        suits = data.n_columns >= least and options.n_starts > 1 and not models[0].noise
        is_part = len(diagonal) < len(models)
        return diagonal if suits and is_part and can_be_compact(diagonal, data, options) else []

    def state_sizes(
        self, models: Sequence[ModelSpec], data: Dataset, options: FitOptions
    ) -> list[int]:
        """Whole or compact."""
        compact = can_be_compact(models, data, options)
        return [Layout(model.n_components, data.n_columns, compact).size for model in models]

    def objectives(
        self, canonical: Canonical, models: Sequence[ModelSpec], data: Dataset, options: FitOptions
    ) -> Iterator[Objective]:
        """Where the exact posterior mode collapses, rounding error is added."""
        make = partial(make_objective, canonical, models, options.prior, options.min_variance)
        yield make(can_be_compact(models, data, options))
        if options.prior is not None:
            yield make(rounded=True)

    def point_size(self, model: ModelSpec) -> int:
        """The floats in one point."""
        return sum(array.size for array in empty_points(model, 1))

    def features(self, draws: GaussianPoints) -> Callable[[GaussianPoints], Floats]:
        """Means are measured against the typical covariance within components."""
        return partial(component_features, whitener=np.ascontiguousarray(mean_whitener(draws)))

    def chart(self, target: Target[GaussianPoints], near: GaussianPoints) -> GaussianChart:
        """Coordinates around the points' typical orientations."""
        assert isinstance(target, GaussianTarget)
        return GaussianChart(target, mean_frames(letters_of(target.model), near))

    def definition(self, data: Dataset, model: ModelSpec, prior: Hyperparameters) -> Definition:
        """The PyMC model of volumes, shapes and rotations."""
        from bmaclust.families.gaussian.pymc.definition import GaussianDefinition

        return GaussianDefinition(data, model, prior)

    def free_variables(self, model: ModelSpec) -> Mapping[str, FreeVariable]:
        """They are the same for every structure, though a structure may lack some."""
        return VARIABLES

    def free_values(self, model: ModelSpec, parameters: Parameters) -> dict[str, Floats]:
        """The values of the free variables, with rotations measured from the columns' axes."""
        return free_values(model, parameters)


def can_be_compact(models: Sequence[ModelSpec], data: Dataset, options: FitOptions) -> bool:
    """Whether the search needs no p × p matrix, as on data with more columns than rows."""
    diagonal = all(letters_of(model).orientation == "I" for model in models)
    wide = data.n_columns >= LEAST_COMPACT_COLUMNS
    return diagonal and wide and options.prior is None and data.is_complete
