"""The PyMC model with categorical columns: a Dirichlet variable (G, levels) for each column."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bmaclust.data.categories import indicators
from bmaclust.data.dataset import Dataset
from bmaclust.families.categorical.prior import level_variables
from bmaclust.families.mixed.parameters import MixedPoints
from bmaclust.families.mixed.proportions import only_proportions
from bmaclust.model.definition import Definition, Values
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.graphs import Tensor
from bmaclust.posterior.pymc.model import proportion_laws
from bmaclust.posterior.pymc.variables import weights_at


class MixedDefinition(Definition):
    """The definition of the `numeric` part, or None for latent classes, with the levels added."""

    def __init__(
        self, data: Dataset, model: ModelSpec, prior: Hyperparameters, numeric: Definition | None
    ) -> None:
        super().__init__(data, model, prior)
        self.numeric, self._names = numeric, list(level_variables(model))
        self.transforms = numeric.transforms if numeric else {}

    def points(self, values: Values) -> MixedPoints:
        levels = np.concatenate([values[name] for name in self._names], axis=2)
        if self.numeric:
            return MixedPoints(self.numeric.points(values), levels)
        return MixedPoints(only_proportions(weights_at(self.model, values)), levels)

    def laws(self) -> dict[str, Tensor]:
        laws = self.numeric.laws() if self.numeric else proportion_laws(self.model, self.prior)
        for name, size in zip(self._names, self.model.view.categories.sizes, strict=True):
            concentrations = np.full(size, self.prior.level_concentration)
            laws[name] = pm.Dirichlet.dist(concentrations, shape=(self.model.n_components, size))
        return laws

    def define_components(self, built: pm.Model) -> None:
        """Add ``level_probabilities``, and the parameters of the numeric part."""
        built.add_coord("level", self.data.table.categories.names)
        columns = pt.concatenate([built[name] for name in self._names], axis=1)
        pm.Deterministic("level_probabilities", columns, dims=("component", "level"))
        if self.numeric:
            self.numeric.define_components(built)

    def log_densities(self, built: pm.Model) -> Tensor:
        marks = indicators(self.data.cases.codes.positions, self.data.table.categories.n_levels)
        own = pt.dot(np.ascontiguousarray(marks), pt.log(built["level_probabilities"]).T)
        return own + self.numeric.log_densities(built) if self.numeric else own
