"""What the stages ask of a family of components, and the registry that finds one by structure."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from bmaclust.support.arrays import Floats, Integers

if TYPE_CHECKING:
    from bmaclust.model.block import ClusterBlock
    from bmaclust.model.prior import Hyperparameters
    from bmaclust.model.spec import ModelSpec


class Family(ABC):
    """Structures whose components have one kind of law, and all that depends on that kind.

    The families are in `bmaclust.families`, since they build on the stages that call them. For the
    same reason, the types of those stages are only named in the docstrings here.

    Attributes
    ----------
    structures : tuple of str
    first_seed : int
        Structures are numbered from here, and the numbers seed their random streams.
    default_factors : sequence of int
        The numbers of factors in the default grid. It is ``(0,)`` for a family without factors.
    refused : tuple of str
        The arguments, such as ``method="wbic"``, that do not work for its models.
    remedy : str
        What to say after such a refusal.
    points : type
        The `Points` that hold its posterior draws.
    """

    structures: tuple[str, ...]
    first_seed: int
    default_factors: Sequence[int] = (0,)
    refused: tuple[str, ...] = ()
    remedy: str = ""
    points: Any

    @property
    def has_factors(self) -> bool:
        """Whether its models have a number of factors."""
        return any(self.default_factors)

    # What a model is.

    @abstractmethod
    def distinct_structure(self, structure: str, n_components: int, n_columns: int) -> str:
        """The one name under which a structure is counted. Aliases would multiply its weight."""

    @abstractmethod
    def covariance_parts(self, model: "ModelSpec") -> list[tuple[int, int]]:
        """For each part of the covariance, its number of copies and the free parameters in one."""

    def log_symmetries(self, model: "ModelSpec") -> float:
        """The log number of copies of the posterior in its chart, beyond those of the labels."""
        return 0.0

    def why_unidentified(self, model: "ModelSpec") -> str:
        """Why no number of rows could determine the model's parameters, or nothing."""
        return ""

    @abstractmethod
    def rows_needed(self, model: "ModelSpec") -> tuple[int, int]:
        """The distinct rows that maximum likelihood needs for one component, and in all."""

    # What is derived from a fit.

    @abstractmethod
    def read_block(self, arrays: Mapping[str, Floats]) -> "ClusterBlock | None":
        """The block with these saved means, covariances and `parts`; None if it is another's."""

    @abstractmethod
    def scores(
        self, block: Any, values: Floats, model: "ModelSpec"
    ) -> Iterator[tuple[Integers, Floats]]:
        """For each component, its parameters' positions and its log density's derivatives."""

    # Fitting. `data` is a `Dataset`, and `options` are `FitOptions`.

    def check_data(self, models: Sequence["ModelSpec"], data: Any) -> None:  # noqa: B027
        """Refuse data on which the models cannot be estimated."""

    def searched_first(
        self, models: Sequence["ModelSpec"], data: Any, options: Any
    ) -> list["ModelSpec"]:
        """Any models that are searched apart, and whose partitions then start the others."""
        return []

    @abstractmethod
    def state_sizes(self, models: Sequence["ModelSpec"], data: Any, options: Any) -> list[int]:
        """The floats in each model's state during the search."""

    @abstractmethod
    def objectives(
        self, canonical: Any, models: Sequence["ModelSpec"], data: Any, options: Any
    ) -> Iterator[Any]:
        """The `Objective` that EM maximises, then any for the models that it leaves unfitted."""

    # The posterior.

    @abstractmethod
    def point_size(self, model: "ModelSpec") -> int:
        """The floats in one of its points."""

    @abstractmethod
    def draw_prior(
        self, model: "ModelSpec", prior: "Hyperparameters", count: int, rng: np.random.Generator
    ) -> Any:
        """`count` independent `Points`."""

    @abstractmethod
    def target(self, data: Any, model: "ModelSpec", prior: "Hyperparameters", floor: Any) -> Any:
        """The `Target`, which has the likelihood, the prior and the Gibbs sampler."""

    @abstractmethod
    def features(self, draws: Any) -> Any:
        """A function of `Points`, giving features (N, G, k) that tell these draws' labels apart."""

    @abstractmethod
    def chart(self, target: Any, near: Any, /) -> Any:
        """A `Chart` that suits some `Points`, whose components are in a common order."""

    # PyMC and NUTS. Only `definition` may import PyMC.

    @abstractmethod
    def definition(self) -> Any:
        """A module with `define_priors` and `define_covariances`, like `posterior.pymc.model`."""

    def further_log_densities(self, built: Any, data: Any) -> Any:
        """What a further block adds to each row's log density (n, G) in the PyMC model."""
        return 0.0

    @abstractmethod
    def free_values(self, model: "ModelSpec", parameters: Any, /) -> dict[str, Floats]:
        """The PyMC model's free variables at `Parameters` with any leading axes."""

    @abstractmethod
    def run_nuts(
        self, data: Any, model: "ModelSpec", prior: "Hyperparameters", fit: Any, plan: Any
    ) -> Any:
        """`Draws` by NUTS, in chains that start at the `Parameters` of a fit."""


# By structure: the families for numeric columns alone, and for tables with categorical columns.
FAMILIES: dict[str, Family] = {}
WITH_CATEGORIES: dict[str, Family] = {}


def register(family: Family, with_categories: Family) -> None:
    """Make a family's structures known, alone and beside a categorical block."""
    FAMILIES.update(dict.fromkeys(family.structures, family))
    WITH_CATEGORIES.update(dict.fromkeys(family.structures, with_categories))
