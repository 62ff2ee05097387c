"""Latent classes as a family, and any numeric family with a categorical block beside it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from bmaclust.data.categories import by_column
from bmaclust.data.dataset import Dataset
from bmaclust.em.grid import FitOptions
from bmaclust.families.categorical.chart import MixedChart, ProportionChart
from bmaclust.families.categorical.identification import too_many_classes
from bmaclust.families.categorical.kernels.state import table_shape
from bmaclust.families.categorical.parameters import (
    MixedFactorPoints,
    MixedPoints,
    only_proportions,
)
from bmaclust.families.categorical.target import (
    FactorMixedTarget,
    GaussianMixedTarget,
    LatentClassTarget,
    MixedTarget,
    draw_dirichlets,
)
from bmaclust.families.chart_nuts import run_nuts_in_chart
from bmaclust.families.mixed.em import (
    FactorMixedRuns,
    GaussianMixedRuns,
    LatentClassRuns,
    MixedObjective,
)
from bmaclust.model.canonical import Canonical
from bmaclust.model.chart import stack_features
from bmaclust.model.family import Family
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import LATENT_CLASSES, ModelSpec
from bmaclust.posterior.pymc.variables import LEVELS
from bmaclust.support.arrays import TINY, Floats, Integers

REFUSED = 'method="wbic"', "build=", "draws= in bc.evidence", "priors=", "component="


def level_features(points: MixedPoints, numeric: Callable[[Any], Floats]) -> Floats:
    """The `numeric` features, and the roots of the probabilities, which have an even spread."""
    return stack_features([numeric(points.numeric), np.sqrt(points.probabilities)])


class LatentClassFamily(Family):
    """Within a component, every column has its own probabilities of its levels."""

    structures: tuple[str, ...] = (LATENT_CLASSES,)
    first_seed, points, refused = 50, MixedPoints, REFUSED
    remedy = "It does not work with categorical columns; docs/categorical.md says what does."

    run_nuts = staticmethod(run_nuts_in_chart)

    def distinct_structure(self, structure: str, n_components: int, n_columns: int) -> str:
        """There is only one."""
        return structure

    def covariance_parts(self, model: ModelSpec) -> list[tuple[int, int]]:
        """None."""
        return []

    def why_unidentified(self, model: ModelSpec) -> str:
        """More parameters than patterns."""
        return too_many_classes(model)

    def rows_needed(self, model: ModelSpec) -> tuple[int, int]:
        """One for each class."""
        return 1, model.n_components

    def read_block(self, arrays: Mapping[str, Floats]) -> None:
        """The numeric block, of no columns, is left to the Gaussians."""

    def scores(
        self, block: Any, values: Floats, model: ModelSpec
    ) -> Iterator[tuple[Integers, Floats]]:
        """The numeric block has no parameters."""
        return iter(())

    def state_sizes(
        self, models: Sequence[ModelSpec], data: Dataset, options: FitOptions
    ) -> list[int]:
        """The kernel's table, and a start."""
        L = data.table.categories.n_levels
        tables = [int(np.prod(table_shape(m.n_components, L))) for m in models]
        return [size + 4 * m.n_components * L for m, size in zip(models, tables, strict=True)]

    def objectives(
        self, canonical: Canonical, models: Sequence[ModelSpec], data: Dataset, options: FitOptions
    ) -> Iterator[MixedObjective]:
        """There is one."""
        yield MixedObjective.of(canonical, models[0], None, options.prior, LatentClassRuns)

    def point_size(self, model: ModelSpec) -> int:
        """The floats in one point."""
        return model.n_components * (2 + model.view.categories.n_levels)

    def draw_prior(
        self, model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
    ) -> Any:
        """`count` independent points."""
        G, categories = model.n_components, model.view.categories
        numeric = self.draw_numeric_prior(model, prior, count, rng)
        shapes = np.full((count, G, categories.n_levels), prior.level_concentration)
        return self.points._make([*numeric, draw_dirichlets(shapes, categories.sizes, rng)])

    def draw_numeric_prior(
        self, model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
    ) -> Any:
        """The proportions."""
        weights = rng.dirichlet([prior.concentration] * model.n_components, count)
        return only_proportions(np.maximum(weights, TINY))

    def target(self, data: Any, model: ModelSpec, prior: Hyperparameters, floor: Any) -> Any:
        """The posterior."""
        return LatentClassTarget(data, model, prior, floor)

    def features(self, draws: MixedPoints) -> Callable[[MixedPoints], Floats]:
        """With the log proportions."""
        return partial(level_features, numeric=lambda points: np.log(points.weights)[..., None])

    def chart(self, target: Any, near: MixedPoints) -> MixedChart:
        """With contrasts of the log proportions."""
        return MixedChart(target, near, ProportionChart(target))

    def definition(self) -> Any:
        """The proportions and the levels."""
        from bmaclust.families.categorical.definition import Definition

        return Definition(None)

    def further_log_densities(self, built: Any, data: Dataset) -> Any:
        """Those of the levels."""
        from bmaclust.families.categorical.definition import level_log_densities

        return level_log_densities(built, data)

    def free_values(self, model: ModelSpec, parameters: Any) -> dict[str, Floats]:
        """Those of the numeric part, and each column's probabilities."""
        columns = by_column(parameters.probabilities, model.view.categories.sizes)
        own = {f"{LEVELS}{j}": column.copy() for j, column in enumerate(columns)}
        return self.numeric_values(model, parameters.numeric) | own

    def numeric_values(self, model: ModelSpec, parameters: Any) -> dict[str, Floats]:
        """The proportions."""
        return {"weights": parameters.weights.copy()} if model.n_components > 1 else {}


class MixedFamily(LatentClassFamily):
    """A `numeric` family's structures, whose laws are multiplied by those of the levels."""

    runs: type[LatentClassRuns]
    posterior: type[MixedTarget]

    def __init__(self, numeric: Family) -> None:
        self.numeric, self.structures = numeric, numeric.structures
        self.first_seed, self.default_factors = numeric.first_seed, numeric.default_factors

    def covariance_parts(self, model: ModelSpec) -> list[tuple[int, int]]:
        """The numeric family's."""
        return self.numeric.covariance_parts(model)

    def log_symmetries(self, model: ModelSpec) -> float:
        """The numeric family's."""
        return self.numeric.log_symmetries(model)

    def why_unidentified(self, model: ModelSpec) -> str:
        """The numeric columns identify the components, and with them the levels."""
        return self.numeric.why_unidentified(model)

    def rows_needed(self, model: ModelSpec) -> tuple[int, int]:
        """The numeric family's."""
        return self.numeric.rows_needed(model)

    def scores(
        self, block: Any, values: Floats, model: ModelSpec
    ) -> Iterator[tuple[Integers, Floats]]:
        """Those of the numeric block."""
        return self.numeric.scores(block, values, model)

    def check_data(self, models: Sequence[ModelSpec], data: Dataset) -> None:
        """As the numeric family does."""
        self.numeric.check_data(models, data)

    def searched_first(
        self, models: Sequence[ModelSpec], data: Dataset, options: FitOptions
    ) -> list[ModelSpec]:
        """As the numeric family has."""
        return self.numeric.searched_first(models, data, options)

    def state_sizes(
        self, models: Sequence[ModelSpec], data: Dataset, options: FitOptions
    ) -> list[int]:
        """Those of both blocks."""
        both = (
            self.numeric.state_sizes(models, data, options),
            super().state_sizes(models, data, options),
        )
        return list(map(sum, zip(*both, strict=True)))

    def objectives(
        self, canonical: Canonical, models: Sequence[ModelSpec], data: Dataset, options: FitOptions
    ) -> Iterator[MixedObjective]:
        """One for each of the numeric family's."""
        for numeric in self.numeric.objectives(canonical, models, data, options):
            yield MixedObjective.of(canonical, models[0], numeric, options.prior, self.runs)

    def point_size(self, model: ModelSpec) -> int:
        """The floats in one point."""
        return self.numeric.point_size(model) + model.n_components * model.view.categories.n_levels

    def draw_numeric_prior(
        self, model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
    ) -> Any:
        """The numeric family's points."""
        return self.numeric.draw_prior(model, prior, count, rng)

    def target(self, data: Any, model: ModelSpec, prior: Hyperparameters, floor: Any) -> Any:
        """The posterior."""
        return self.posterior(data, model, prior, floor)

    def features(self, draws: MixedPoints) -> Callable[[MixedPoints], Floats]:
        """With the numeric family's."""
        return partial(level_features, numeric=self.numeric.features(draws.numeric))

    def chart(self, target: Any, near: MixedPoints) -> MixedChart:
        """With the numeric family's."""
        return MixedChart(target, near, self.numeric.chart(target.numeric, near.numeric))

    def definition(self) -> Any:
        """With the numeric family's."""
        return super().definition()._replace(numeric=self.numeric.definition())

    def numeric_values(self, model: ModelSpec, parameters: Any) -> dict[str, Floats]:
        """The numeric family's."""
        return self.numeric.free_values(model, parameters)


class GaussianMixedFamily(MixedFamily):
    """Beside the 14 structures."""

    runs, posterior = GaussianMixedRuns, GaussianMixedTarget


class FactorMixedFamily(MixedFamily):
    """Beside the factor structures."""

    runs, posterior, points = FactorMixedRuns, FactorMixedTarget, MixedFactorPoints
