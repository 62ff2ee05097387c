"""The eight factor structures as a family."""

from collections.abc import Callable, Mapping

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.families.factor.block import FactorAnalysers, factor_scores
from bmaclust.families.factor.chart import FactorChart, factor_features
from bmaclust.families.factor.em import FactorFitting
from bmaclust.families.factor.gibbs import FactorTarget
from bmaclust.families.factor.parameters import FactorParameters, FactorPoints
from bmaclust.families.factor.prior import add_loadings
from bmaclust.families.factor.structures import (
    FACTOR_STRUCTURES,
    count_loadings,
    count_uniquenesses,
    letters_of,
)
from bmaclust.families.shared.prior import NORMAL_VARIABLES, draw_diagonal
from bmaclust.model.chart import contrasts
from bmaclust.model.definition import Definition, FreeVariable
from bmaclust.model.family import Family
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import Feature, ModelSpec
from bmaclust.model.target import Target
from bmaclust.posterior.pymc.nuts import run_nuts_in_chart
from bmaclust.posterior.pymc.variables import proportion_values
from bmaclust.support.arrays import Floats

VARIABLES = NORMAL_VARIABLES | {
    "working_loadings": FreeVariable(("loading_set", "feature", "factor"))
}


class FactorFamily(Family[FactorPoints]):
    """Σ_g = Λ_g Λ_gᵀ + Ψ_g."""

    structures, first_seed = FACTOR_STRUCTURES, 14
    default_factors = range(1, 6)
    unsupported = frozenset(Feature)
    remedy = "Keep to the models of bc.STRUCTURES; docs/families.md says what the others take."

    fitting = FactorFitting()

    scores = staticmethod(factor_scores)
    target = staticmethod(FactorTarget)
    run_nuts = staticmethod(run_nuts_in_chart)

    def distinct_structure(self, structure: str, n_components: int, n_columns: int) -> str:
        """With one component, everything is shared."""
        return "CC" + structure[2] if n_components == 1 else structure

    def spread_parts(self, model: ModelSpec) -> list[tuple[int, int]]:
        """The loadings, less their rotations, and the uniquenesses."""
        p, q, letters = model.n_columns, min(model.n_factors, model.n_columns), letters_of(model)
        loadings = count_loadings(model), p * q - q * (q - 1) // 2
        return [loadings, (count_uniquenesses(model)[0], 1 if letters.isotropic else p)]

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

    def read_block(self, arrays: Mapping[str, Floats]) -> FactorAnalysers | None:
        """Factors that a mixture lacks are saved as NaN."""
        if "loadings" not in arrays or not (real := ~np.isnan(arrays["loadings"][0, 0])).any():
            return None
        loadings = arrays["loadings"][..., real]
        return FactorAnalysers(arrays["means"], loadings, arrays["uniquenesses"])

    def point_size(self, model: ModelSpec) -> int:
        G, p = model.n_components, model.n_columns
        return 2 * G * (p + 1) + count_loadings(model) * p * model.n_factors

    def draw_prior(
        self, model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
    ) -> FactorPoints:
        diagonal = draw_diagonal(model, prior, count_uniquenesses(model), count, rng)
        return add_loadings(diagonal, model, prior, rng)

    def features(self, draws: FactorPoints) -> Callable[[FactorPoints], Floats]:
        return factor_features

    def chart(self, target: Target[FactorPoints], near: FactorPoints) -> FactorChart:
        """Coordinates in the principal axes of the points' loadings."""
        assert isinstance(target, FactorTarget)
        return FactorChart(target, near)

    def definition(self, data: Dataset, model: ModelSpec, prior: Hyperparameters) -> Definition:
        from bmaclust.families.factor.pymc import FactorDefinition

        return FactorDefinition(data, model, prior)

    def free_variables(self, model: ModelSpec) -> Mapping[str, FreeVariable]:
        """Ψ has a volume and a shape, as a diagonal covariance does."""
        return VARIABLES

    def free_values(self, model: ModelSpec, parameters: Parameters) -> dict[str, Floats]:
        assert isinstance(parameters, FactorParameters)
        n_volumes, n_shapes = count_uniquenesses(model)
        logs = np.log(parameters.uniquenesses[..., :n_volumes, :])
        values = {"working_means": parameters.means.copy(), "volumes": np.exp(logs.mean(axis=-1))}
        values |= proportion_values(model, parameters.weights)
        if n_shapes:
            values["log_shape"] = logs @ contrasts(model.n_columns).T
        loadings = parameters.loadings[..., : count_loadings(model), :, :]
        return values | {"working_loadings": loadings.copy()}
