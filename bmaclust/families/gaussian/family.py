"""The 14 Gaussian structures as a family."""

import math
from collections.abc import Mapping

from bmaclust.data.dataset import Dataset
from bmaclust.families.gaussian.block import gaussian_scores
from bmaclust.families.gaussian.chart import GaussianChart, gaussian_features, mean_frames
from bmaclust.families.gaussian.em import GaussianFitting
from bmaclust.families.gaussian.gibbs import GaussianTarget
from bmaclust.families.gaussian.parameters import GaussianPoints, empty_points
from bmaclust.families.gaussian.prior import draw_prior
from bmaclust.families.gaussian.pymc.nuts import run_nuts
from bmaclust.families.gaussian.pymc.variables import VARIABLES, free_values
from bmaclust.families.gaussian.structures import STRUCTURES, copies_of, letters_of
from bmaclust.families.shared.block import Gaussian
from bmaclust.model.definition import Definition, FreeVariable
from bmaclust.model.family import Family
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import Target
from bmaclust.support.arrays import Floats


class GaussianFamily(Family[GaussianPoints]):
    """Σ_g = λ_g D_g A_g D_gᵀ."""

    structures, first_seed = STRUCTURES, 0

    fitting = GaussianFitting()

    scores = staticmethod(gaussian_scores)
    draw_prior = staticmethod(draw_prior)
    features = staticmethod(gaussian_features)
    free_values = staticmethod(free_values)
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

    def read_block(self, arrays: Mapping[str, Floats]) -> Gaussian:
        """Any saved means and covariances are those of Gaussians."""
        return Gaussian(arrays["means"], arrays["covariances"])

    def point_size(self, model: ModelSpec) -> int:
        return sum(array.size for array in empty_points(model, 1))

    def chart(self, target: Target[GaussianPoints], near: GaussianPoints) -> GaussianChart:
        """Coordinates around the points' typical orientations."""
        assert isinstance(target, GaussianTarget)
        return GaussianChart(target, mean_frames(letters_of(target.model), near))

    def definition(self, data: Dataset, model: ModelSpec, prior: Hyperparameters) -> Definition:
        from bmaclust.families.gaussian.pymc.definition import GaussianDefinition

        return GaussianDefinition(data, model, prior)

    def free_variables(self, model: ModelSpec) -> Mapping[str, FreeVariable]:
        """They are the same for every structure, though a structure may lack some."""
        return VARIABLES
