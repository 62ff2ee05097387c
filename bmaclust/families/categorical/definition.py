"""The PyMC variables of a categorical block: a Dirichlet variable (G, levels) for each column."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bmaclust.data.categories import indicators
from bmaclust.data.dataset import Dataset
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.formulas import Tensor
from bmaclust.posterior.pymc.variables import LEVELS


class Definition(NamedTuple):
    """The definition of a `numeric` family, or None for latent classes, with those variables."""

    numeric: Any

    def define_priors(self, model: ModelSpec, prior: Hyperparameters) -> dict[str, Tensor]:
        """The law of each free variable."""
        G, laws = model.n_components, {}
        if self.numeric is not None:
            laws = self.numeric.define_priors(model, prior)
        elif G > 1:
            laws = {"weights": pm.Dirichlet.dist(np.full(G, prior.concentration), shape=(G,))}
        for j, size in enumerate(model.view.categories.sizes):
            concentrations = np.full(size, prior.level_concentration)
            laws[f"{LEVELS}{j}"] = pm.Dirichlet.dist(concentrations, shape=(G, size))
        return laws

    def define_covariances(self, built: pm.Model, model: ModelSpec) -> Any:
        """The numeric family's."""
        return self.numeric.define_covariances(built, model)


def level_log_densities(built: pm.Model, data: Dataset) -> Tensor:
    """Each row's log probability (n, G) of its observed levels. It adds `level_probabilities`."""
    categories = data.table.categories
    built.add_coord("level", categories.names)
    columns = pt.concatenate([built[f"{LEVELS}{j}"] for j in range(len(categories))], axis=1)
    probabilities = pm.Deterministic("level_probabilities", columns, dims=("component", "level"))
    marks = indicators(data.cases.codes.positions, categories.n_levels)
    return pt.dot(np.ascontiguousarray(marks), pt.log(probabilities).T)
