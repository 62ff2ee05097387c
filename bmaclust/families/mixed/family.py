"""Latent classes as a family, and any numeric family with categorical columns beside it."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import cast

import numpy as np

from bmaclust.data.categories import by_column
from bmaclust.data.dataset import Dataset
from bmaclust.families.categorical.identification import lack_of_uniqueness, too_many_classes
from bmaclust.families.categorical.prior import draw_level_prior, level_variables
from bmaclust.families.mixed.chart import MixedChart
from bmaclust.families.mixed.em import MixedFitting
from bmaclust.families.mixed.gibbs import MixedTarget
from bmaclust.families.mixed.parameters import MixedParameters, MixedPoints
from bmaclust.families.mixed.proportions import ProportionChart, Proportions, draw_proportions
from bmaclust.families.shared.numeric_part import NumericPart
from bmaclust.model.block import ClusterBlock
from bmaclust.model.chart import stack_features
from bmaclust.model.definition import Definition, FreeVariable
from bmaclust.model.family import Family
from bmaclust.model.parameters import Parameters, Points
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import LATENT_CLASSES, Feature, ModelSpec, Structures
from bmaclust.model.target import Centred, Target
from bmaclust.posterior.pymc.nuts import run_nuts_in_chart
from bmaclust.posterior.pymc.variables import PROPORTION_VARIABLES, proportion_values
from bmaclust.support.arrays import Floats, Integers


def level_features(points: MixedPoints, numeric: Callable[[Points], Floats]) -> Floats:
    """The `numeric` features, and the roots of the probabilities, which have an even spread."""
    return stack_features([numeric(points.numeric), np.sqrt(points.probabilities)])


class CategoricalFamily(Family[MixedPoints]):
    """What all models with categorical columns have. A subclass supplies the numeric part."""

    unsupported = frozenset(Feature) - {Feature.FROM_PARAMETERS}
    remedy = "It does not work with categorical columns; docs/families.md says what does."

    run_nuts = staticmethod(run_nuts_in_chart)

    def distinct_structure(self, structure: str, n_components: int, n_columns: int) -> str:
        """The structure as it is, since aliases are resolved before the levels are added."""
        return structure

    def n_level_parameters(self, model: ModelSpec) -> int:
        """A column with L levels adds G(L − 1)."""
        return model.n_components * (model.view.categories.n_levels - len(model.view.categories))

    def free_values(self, model: ModelSpec, parameters: Parameters) -> dict[str, Floats]:
        assert isinstance(parameters, MixedParameters)
        columns = map(np.copy, by_column(parameters.probabilities, model.view.categories.sizes))
        own = dict(zip(level_variables(model), columns, strict=True))
        return self.numeric_values(model, parameters.numeric) | own

    @abstractmethod
    def numeric_values(self, model: ModelSpec, parameters: Parameters) -> dict[str, Floats]:
        """The values of the numeric part's free variables."""


class LatentClassFamily(CategoricalFamily):
    """Tables with no numeric column, whose numeric part is only the proportions."""

    structures, first_seed = (LATENT_CLASSES,), 50
    fitting = MixedFitting(None)
    why_not_unique = staticmethod(lack_of_uniqueness)

    def spread_parts(self, model: ModelSpec) -> list[tuple[int, int]]:
        """There are none without numeric columns."""
        return []

    def why_unidentified(self, model: ModelSpec) -> str:
        """A model must not have more parameters than the table has patterns."""
        return too_many_classes(model)

    def point_size(self, model: ModelSpec) -> int:
        return model.n_components * (2 + model.view.categories.n_levels)

    def scores(
        self, block: ClusterBlock, values: Floats, model: ModelSpec
    ) -> Iterator[tuple[Integers, Floats]]:
        """The numeric block has no parameters."""
        return iter(())

    def draw_prior(
        self, model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
    ) -> MixedPoints:
        numeric = draw_proportions(model.n_components, prior.concentration, count, rng)
        return MixedPoints(numeric, draw_level_prior(model, prior, count, rng))

    def target(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None
    ) -> MixedTarget:
        """The posterior, which has no floor."""
        return MixedTarget(data, model, prior, Proportions(model.n_components, prior.concentration))

    def features(self, draws: MixedPoints) -> Callable[[MixedPoints], Floats]:
        """The features of the levels, and the log proportions."""
        return partial(level_features, numeric=lambda points: np.log(points.weights)[..., None])

    def chart(self, target: Target[MixedPoints], near: MixedPoints) -> MixedChart:
        """Contrasts of the log proportions, and the coordinates of the levels."""
        assert isinstance(target, MixedTarget) and isinstance(target.numeric, Proportions)
        return MixedChart(target, near, ProportionChart(target.numeric))

    def definition(self, data: Dataset, model: ModelSpec, prior: Hyperparameters) -> Definition:
        from bmaclust.families.mixed.pymc import MixedDefinition

        return MixedDefinition(data, model, prior, None)

    def free_variables(self, model: ModelSpec) -> Mapping[str, FreeVariable]:
        return PROPORTION_VARIABLES | level_variables(model)

    def numeric_values(self, model: ModelSpec, parameters: Parameters) -> dict[str, Floats]:
        return proportion_values(model, parameters.weights)


class MixedFamily(CategoricalFamily):
    """A `numeric` family's structures, whose laws are multiplied by those of the levels."""

    def __init__(self, numeric: Structures) -> None:
        self.numeric = cast(Family, numeric)
        self.fitting = MixedFitting(self.numeric.fitting)
        self.structures, self.first_seed = numeric.structures, numeric.first_seed
        self.default_factors = numeric.default_factors

    def spread_parts(self, model: ModelSpec) -> list[tuple[int, int]]:
        """The levels add no spread to the numeric part's."""
        return self.numeric.spread_parts(model)

    def log_symmetries(self, model: ModelSpec) -> float:
        """The levels add no symmetry to the numeric part's."""
        return self.numeric.log_symmetries(model)

    def why_unidentified(self, model: ModelSpec) -> str:
        """The numeric columns identify the components, and with them the levels."""
        return self.numeric.why_unidentified(model)

    def point_size(self, model: ModelSpec) -> int:
        return self.numeric.point_size(model) + model.n_components * model.view.categories.n_levels

    def scores(
        self, block: ClusterBlock, values: Floats, model: ModelSpec
    ) -> Iterator[tuple[Integers, Floats]]:
        return self.numeric.scores(block, values, model)

    def draw_prior(
        self, model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
    ) -> MixedPoints:
        numeric = self.numeric.draw_prior(model, prior, count, rng)
        return MixedPoints(numeric, draw_level_prior(model, prior, count, rng))

    def target(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None
    ) -> MixedTarget:
        """The posterior, whose numeric part is the numeric family's own target."""
        without = data._replace(rows=data.rows._replace(codes=None))
        numeric = self.numeric.target(without, model, prior, floor)
        assert isinstance(numeric, NumericPart)
        return MixedTarget(data, model, prior, numeric)

    def features(self, draws: MixedPoints) -> Callable[[MixedPoints], Floats]:
        return partial(level_features, numeric=self.numeric.features(draws.numeric))

    def chart(self, target: Target[MixedPoints], near: MixedPoints) -> MixedChart:
        assert isinstance(target, MixedTarget) and isinstance(target.numeric, Target)
        return MixedChart(target, near, self.numeric.chart(target.numeric, near.numeric))

    def definition(self, data: Dataset, model: ModelSpec, prior: Hyperparameters) -> Definition:
        from bmaclust.families.mixed.pymc import MixedDefinition

        return MixedDefinition(data, model, prior, self.numeric.definition(data, model, prior))

    def free_variables(self, model: ModelSpec) -> Mapping[str, FreeVariable]:
        return {**self.numeric.free_variables(model), **level_variables(model)}

    def numeric_values(self, model: ModelSpec, parameters: Parameters) -> dict[str, Floats]:
        return self.numeric.free_values(model, parameters)
