"""What a family supplies to the PyMC model of a mixture. Importing this does not import PyMC."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.parameters import Points
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats

if TYPE_CHECKING:
    from pymc import Model
    from pytensor.tensor import TensorVariable


# Values of a model's variables by name, each with a first axis over draws.
Values: TypeAlias = dict[str, Floats]


class FreeVariable(NamedTuple):
    """The dimensions of a free variable, and PyMC's transform of it: its name and its formula."""

    dimensions: tuple[str, ...] | None
    transform: str = ""
    forward: Callable[[Floats], Floats] = np.asarray


class Definition(ABC):
    """The parts of one model's PyMC graph that depend on its family.

    `posterior.pymc.model.define_model` calls the methods after `points` in their order here.
    `is_edited` says that the caller has replaced a prior or the components. `transforms` take the
    place of PyMC's own, for the variables that they name.
    """

    is_edited = False
    transforms: Mapping[str, object] = {}

    def __init__(self, data: Dataset, model: ModelSpec, prior: Hyperparameters) -> None:
        self.data, self.model, self.prior = data, model, prior

    @abstractmethod
    def points(self, values: Values) -> Points:
        """The points at these values of the free variables. Their means are not centred."""

    @abstractmethod
    def laws(self) -> dict[str, "TensorVariable"]:
        """The prior of each free variable, as an unnamed distribution."""

    def replaced_laws(self, built: "Model") -> dict[str, "TensorVariable"]:
        """Any priors that the caller has replaced. This may add variables of the caller's too."""
        return {}

    @abstractmethod
    def define_components(self, built: "Model") -> None:
        """Add the components' parameters in the user's units, as deterministic variables."""

    @abstractmethod
    def log_densities(self, built: "Model") -> "TensorVariable":
        """The log density (n, G) of each row's observed cells under each component."""

    def observe(self, built: "Model", in_data_units: bool) -> None:
        """Add the rows as the observed variable ``X``. They are complete, plain rows of numbers."""
        raise NotImplementedError(f"The likelihood of {self.model} can only be a Potential.")

    def separate(self, built: "Model") -> None:
        """Restrict the prior to mixtures whose components are `prior.separation` apart."""
        raise NotImplementedError(f"The components of {self.model} have no separation.")
