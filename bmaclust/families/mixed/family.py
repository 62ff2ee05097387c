"""Any numeric family with categorical columns beside it, and latent classes, which have none."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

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
from bmaclust.model.spec import LATENT_CLASSES, Feature, ModelSpec
from bmaclust.model.target import Centred, Target
from bmaclust.posterior.pymc.nuts import run_nuts_in_chart
from bmaclust.posterior.pymc.variables import PROPORTION_VARIABLES, proportion_values
from bmaclust.support.arrays import Floats, Integers


def level_features(points: MixedPoints, numeric: Callable[[Points], Floats]) -> Floats:
    """The `numeric` features, and the roots of the probabilities, which have an even spread."""
    return stack_features([numeric(points.numeric), np.sqrt(points.probabilities)])


def proportion_features(points: Points) -> Floats:
    """The log proportions, which are all the numeric features of latent classes."""
    return np.log(points.weights)[..., None]


class MixedFamily(Family[MixedPoints]):
    """A `numeric` family's structures, whose laws are multiplied by those of the levels.

    Latent classes hold None. Their numeric part has no columns, and is only the proportions.
    """

    structures: tuple[str, ...] = (LATENT_CLASSES,)
    first_seed = 50
    unsupported = frozenset(Feature) - {Feature.FROM_PARAMETERS}
    remedy = "It does not work with categorical columns; docs/families.md says what does."

    run_nuts = staticmethod(run_nuts_in_chart)

    def __init__(self, numeric: Family[Any] | None) -> None:
        self.numeric, self.fitting = numeric, MixedFitting(numeric.fitting if numeric else None)
        if numeric:
            self.structures, self.first_seed = numeric.structures, numeric.first_seed
            self.default_factors = numeric.default_factors

    def distinct_structure(self, structure: str, n_components: int, n_columns: int) -> str:
        """The structure as it is, since aliases are resolved before the levels are added."""
        return structure

    def n_level_parameters(self, model: ModelSpec) -> int:
        """A column with L levels adds G(L − 1)."""
        return model.n_components * (model.view.categories.n_levels - len(model.view.categories))

    def spread_parts(self, model: ModelSpec) -> list[tuple[int, int]]:
        return self.numeric.spread_parts(model) if self.numeric else []

    def log_symmetries(self, model: ModelSpec) -> float:
        return self.numeric.log_symmetries(model) if self.numeric else 0.0

    def why_unidentified(self, model: ModelSpec) -> str:
        """Any numeric columns identify the components, and with them the levels."""
        return self.numeric.why_unidentified(model) if self.numeric else too_many_classes(model)

    def why_not_unique(self, model: ModelSpec) -> str:
        return "" if self.numeric else lack_of_uniqueness(model)

    def point_size(self, model: ModelSpec) -> int:
        numeric = self.numeric.point_size(model) if self.numeric else 2 * model.n_components
        return numeric + model.n_components * model.view.categories.n_levels

    def scores(
        self, block: ClusterBlock, values: Floats, model: ModelSpec
    ) -> Iterator[tuple[Integers, Floats]]:
        return self.numeric.scores(block, values, model) if self.numeric else iter(())

    def draw_prior(
        self, model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
    ) -> MixedPoints:
        draw = self.numeric.draw_prior if self.numeric else draw_proportions
        numeric = draw(model, prior, count, rng)
        return MixedPoints(numeric, draw_level_prior(model, prior, count, rng))

    def target(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None
    ) -> MixedTarget:
        """The posterior, whose numeric part is the numeric family's own target."""
        if self.numeric is None:
            return MixedTarget(data, model, prior, Proportions(model, prior))
        without = data._replace(rows=data.rows._replace(codes=None))
        numeric = self.numeric.target(without, model, prior, floor)
        assert isinstance(numeric, NumericPart)
        return MixedTarget(data, model, prior, numeric)

    def features(self, draws: MixedPoints) -> Callable[[MixedPoints], Floats]:
        numeric = self.numeric.features(draws.numeric) if self.numeric else proportion_features
        return partial(level_features, numeric=numeric)

    def chart(self, target: Target[MixedPoints], near: MixedPoints) -> MixedChart:
        assert isinstance(target, MixedTarget)
        if isinstance(target.numeric, Proportions):
            return MixedChart(target, near, ProportionChart(target.numeric))
        assert self.numeric and isinstance(target.numeric, Target)
        return MixedChart(target, near, self.numeric.chart(target.numeric, near.numeric))

    def definition(self, data: Dataset, model: ModelSpec, prior: Hyperparameters) -> Definition:
        from bmaclust.families.mixed.pymc import MixedDefinition

        numeric = self.numeric.definition(data, model, prior) if self.numeric else None
        return MixedDefinition(data, model, prior, numeric)

    def free_variables(self, model: ModelSpec) -> Mapping[str, FreeVariable]:
        numeric = self.numeric.free_variables(model) if self.numeric else PROPORTION_VARIABLES
        return {**numeric, **level_variables(model)}

    def free_values(self, model: ModelSpec, parameters: Parameters) -> dict[str, Floats]:
        assert isinstance(parameters, MixedParameters)
        columns = map(np.copy, by_column(parameters.probabilities, model.view.categories.sizes))
        own = dict(zip(level_variables(model), columns, strict=True))
        if self.numeric is None:
            return proportion_values(model, parameters.weights) | own
        return self.numeric.free_values(model, parameters.numeric) | own
