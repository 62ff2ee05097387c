"""What the stages ask of a family of components, and the registry that finds a model's family."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Generic, cast

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.block import ClusterBlock
from bmaclust.model.chart import Chart
from bmaclust.model.definition import Definition, FreeVariable
from bmaclust.model.draws import ChainPlan, Draws
from bmaclust.model.objective import Fitting
from bmaclust.model.parameters import P, Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import FAMILIES, WITH_CATEGORIES, ModelSpec, Structures
from bmaclust.model.target import Centred, Target
from bmaclust.support.arrays import Floats, Integers


class Family(Structures, Generic[P]):
    """Structures whose components have one kind of law, and all that depends on that kind.

    The families themselves are in `bmaclust.families`, since they build on the stages.
    """

    fitting: Fitting

    # What is derived from a fit.

    def read_block(self, arrays: Mapping[str, Floats]) -> ClusterBlock | None:
        """The block that a result saved as these arrays, or None if it is another family's."""
        return None

    @abstractmethod
    def scores(
        self, block: ClusterBlock, values: Floats, model: ModelSpec
    ) -> Iterator[tuple[Integers, Floats]]:
        """For each component, its parameters' positions and its log density's derivatives."""

    # The posterior.

    @abstractmethod
    def draw_prior(
        self, model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
    ) -> P:
        """`count` independent draws from the prior."""

    @abstractmethod
    def target(
        self, data: Centred, model: ModelSpec, prior: Hyperparameters, floor: Floats | None
    ) -> Target[P]:
        """The model's likelihood, its prior and its Gibbs sampler."""

    @abstractmethod
    def features(self, draws: P) -> Callable[[P], Floats]:
        """A function that gives features (N, G, k) which tell these draws' components apart."""

    @abstractmethod
    def chart(self, target: Target[P], near: P, /) -> Chart[P]:
        """Coordinates that suit some points, whose components are in a common order."""

    # PyMC and NUTS. Only `definition` may import PyMC.

    @abstractmethod
    def definition(self, data: Dataset, model: ModelSpec, prior: Hyperparameters) -> Definition:
        """The priors and the components of the PyMC model."""

    @abstractmethod
    def free_variables(self, model: ModelSpec) -> Mapping[str, FreeVariable]:
        """The variables that can be free in the PyMC model, by name."""

    @abstractmethod
    def free_values(self, model: ModelSpec, parameters: Parameters, /) -> dict[str, Floats]:
        """The values of the free variables at a mixture, or at a stack of mixtures."""

    @abstractmethod
    def run_nuts(
        self,
        data: Dataset,
        model: ModelSpec,
        prior: Hyperparameters,
        fit: Parameters,
        plan: ChainPlan,
    ) -> Draws:
        """Draws by NUTS, in chains that start at a fit."""


def register(family: Structures, with_categories: Structures) -> None:
    """Make a family's structures known, alone and beside categorical columns."""
    FAMILIES.update(dict.fromkeys(family.structures, family))
    WITH_CATEGORIES.update(dict.fromkeys(family.structures, with_categories))


def family_of(model: ModelSpec) -> Family:
    """The family of a model."""
    return cast(Family, model.family)


def read_block(arrays: Mapping[str, Floats]) -> ClusterBlock:
    """The block that a result saved as these arrays."""
    # A later family may be a special case of an earlier one, so it is asked first.
    families = [cast(Family, family) for family in reversed(FAMILIES.values())]
    return next(block for family in families if (block := family.read_block(arrays)))
