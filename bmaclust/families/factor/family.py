"""The eight factor structures as a family."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bmaclust.data.dataset import Dataset, check_pairs_observed
from bmaclust.em.grid import FitOptions
from bmaclust.families.chart_nuts import run_nuts_in_chart
from bmaclust.families.factor.block import FactorAnalysers
from bmaclust.families.factor.chart import FactorChart, factor_features
from bmaclust.families.factor.em import FactorObjective, rows_needed
from bmaclust.families.factor.parameters import (
    FACTOR_STRUCTURES,
    FactorParameters,
    count_loadings,
    letters_of,
    without_factors,
)
from bmaclust.families.factor.prior import FactorPoints, add_loadings
from bmaclust.families.factor.starts import SPARE_AXES
from bmaclust.families.factor.target import FactorTarget
from bmaclust.model.canonical import Canonical
from bmaclust.model.family import Family
from bmaclust.model.parameters import CompactParameters
from bmaclust.model.points import Points, draw_prior
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import STRUCTURES, ModelSpec
from bmaclust.posterior.pymc.variables import free_values
from bmaclust.support.arrays import Floats, Integers


class FactorFamily(Family):
    """Σ_g = Λ_g Λ_gᵀ + Ψ_g."""

    structures, first_seed, points = FACTOR_STRUCTURES, len(STRUCTURES), FactorPoints
    default_factors = range(1, 6)
    refused = (
        'method="wbic"',
        "build=",
        "draws= in bc.evidence",
        "priors=",
        "component=",
        "from_parameters",
    )
    remedy = "Keep to the models of bc.STRUCTURES; docs/factor.md says what the others take."

    target = staticmethod(FactorTarget)
    chart = staticmethod(FactorChart)
    run_nuts = staticmethod(run_nuts_in_chart)

    def distinct_structure(self, structure: str, n_components: int, n_columns: int) -> str:
        """With one component, everything is shared."""
        return "CC" + structure[2] if n_components == 1 else structure

    def covariance_parts(self, model: ModelSpec) -> list[tuple[int, int]]:
        """The loadings, less their rotations, and the uniquenesses."""
        p, q, letters = model.n_columns, min(model.n_factors, model.n_columns), letters_of(model)
        copies = 1 if letters.shared_uniquenesses else model.n_components
        loadings = count_loadings(model), p * q - q * (q - 1) // 2
        return [loadings, (copies, 1 if letters.isotropic else p)]

    def why_unidentified(self, model: ModelSpec) -> str:
        """Ledermann's bound: Λ and Ψ must not have more parameters than Σ."""
        p, q = model.n_columns, model.n_factors
        most = max(k for k in range(min(p, q + 1)) if (p - k) ** 2 >= p + k)
        if q == most:
            return ""
        columns = f"{p} column{'s' * (p > 1)}"
        if not most:
            return f"A factor needs at least 3 columns, and the data has {columns}."
        return f"{columns} can identify at most {most} factor{'s' * (most > 1)}."

    def rows_needed(self, model: ModelSpec) -> tuple[int, int]:
        """For one component, and in all."""
        own, G = rows_needed(model), model.n_components
        return own, max(G * own, G + model.n_factors + 1)

    def read_block(self, arrays: Mapping[str, Floats]) -> FactorAnalysers | None:
        """Factors that a mixture lacks are saved as NaN."""
        if "loadings" not in arrays or not (real := ~np.isnan(arrays["loadings"][0, 0])).any():
            return None
        parts = arrays["means"], arrays["loadings"][..., real], arrays["uniquenesses"]
        return FactorParameters.of(arrays["weights"], *parts).block()

    def scores(
        self, block: FactorAnalysers, values: Floats, model: ModelSpec
    ) -> Iterator[tuple[Integers, Floats]]:
        """By the means, the loadings and log Ψ."""
        (n_loadings, _), (n_uniquenesses, _) = self.covariance_parts(model)
        return block.scores(values, n_loadings, n_uniquenesses, letters_of(model).isotropic)

    def check_data(self, models: Sequence[ModelSpec], data: Dataset) -> None:
        """The loadings of two columns are tied together by the rows that have both."""
        check_pairs_observed(data)

    def state_sizes(
        self, models: Sequence[ModelSpec], data: Dataset, options: FitOptions
    ) -> list[int]:
        """Parameters and a start, both with room for the most factors."""
        depth = 2 * max((model.n_factors for model in models), default=0) + SPARE_AXES + 4
        return [model.n_components * depth * (data.n_columns + 1) for model in models]

    def objectives(
        self, canonical: Canonical, models: Sequence[ModelSpec], data: Dataset, options: FitOptions
    ) -> Iterator[FactorObjective]:
        """There is one, since the floor keeps a posterior mode from collapsing."""
        names = list(map(repr, data.table.columns.tolist()))
        yield FactorObjective.of(canonical, models, options.prior, options.min_variance, names)

    def point_size(self, model: ModelSpec) -> int:
        """The floats in one point."""
        G, p = model.n_components, model.n_columns
        return 2 * G * (p + 1) + count_loadings(model) * p * model.n_factors

    def draw_prior(
        self, model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
    ) -> FactorPoints:
        """`count` independent points."""
        return add_loadings(
            draw_prior(without_factors(model), prior, count, rng), model, prior, rng
        )

    def features(self, draws: Points) -> Callable[[Points], Floats]:
        """The same for any draws."""
        return factor_features

    def definition(self) -> Any:
        """The variables of the model without factors, and the loadings."""
        from bmaclust.families.factor import definition

        return definition

    def free_values(self, model: ModelSpec, parameters: FactorParameters) -> dict[str, Floats]:
        """Those of the model without factors at Ψ, and the loadings."""
        unique = CompactParameters(parameters.weights, parameters.means, parameters.uniquenesses)
        loadings = parameters.loadings[..., : count_loadings(model), :, :]
        return free_values(without_factors(model), unique) | {"working_loadings": loadings.copy()}
