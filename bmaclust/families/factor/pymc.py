"""The PyMC model of a factor structure."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bmaclust.families.factor.parameters import FactorPoints
from bmaclust.families.factor.prior import loading_deviations
from bmaclust.families.factor.structures import count_loadings, count_uniquenesses
from bmaclust.families.shared.pymc import NormalDefinition
from bmaclust.model.chart import contrasts
from bmaclust.model.definition import Values
from bmaclust.posterior.pymc.graphs import Tensor, product
from bmaclust.posterior.pymc.variables import weights_at


class FactorDefinition(NormalDefinition):
    """Σ_g = Λ_g Λ_gᵀ + Ψ_g, where Ψ_g has the variables of a diagonal covariance."""

    def points(self, values: Values) -> FactorPoints:
        means, shapes = values["working_means"], values.get("log_shape")
        logs = 0.0 if shapes is None else shapes @ contrasts(self.model.n_columns)
        volumes, logs = values["volumes"] + np.zeros(means.shape[:2]), logs + np.zeros(means.shape)
        weights = weights_at(self.model, values)
        return FactorPoints(weights, means, volumes, logs, values["working_loadings"])

    def laws(self) -> dict[str, Tensor]:
        model, prior, p, q = self.model, self.prior, self.model.n_columns, self.model.n_factors
        n_volumes, n_shapes = count_uniquenesses(model)
        deviations = loading_deviations(prior, q)[:, None]
        loadings = pm.Normal.dist(0.0, deviations, shape=(count_loadings(model), p, q))
        laws = self.normal_laws(n_volumes, (n_shapes, p - 1) if n_shapes else None, prior.shape_sd)
        return laws | {"working_loadings": loadings}

    def define_covariances(self, built: pm.Model) -> tuple[Tensor, Tensor, Tensor]:
        G, p, loadings = self.model.n_components, self.model.n_columns, built["working_loadings"]
        logs = pt.log(built["volumes"])[:, None] + np.zeros((G, p))
        if count_uniquenesses(self.model)[1]:
            logs += (built["log_shape"][:, :, None] * contrasts(p)).sum(axis=1)
        covariances = product(loadings, loadings.mT) + pt.exp(logs)[:, :, None] * np.eye(p)
        roots = pt.linalg.cholesky(pt.specify_shape(covariances, (G, p, p)))
        volumes = pt.exp(2 * pt.log((roots * np.eye(p)).sum(axis=2)).mean(axis=1))
        whiteners = pt.linalg.inv(roots) * pt.sqrt(volumes)[:, None, None]
        return covariances, pt.specify_shape(whiteners, (G, p, p)), pt.specify_shape(volumes, (G,))
