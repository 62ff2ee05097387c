"""The PyMC variables of a factor model: those of the model without factors, and the loadings."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bmaclust.families.factor.parameters import count_loadings, without_factors
from bmaclust.families.factor.prior import loading_deviations
from bmaclust.model.coordinates import contrasts
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc import model as gaussian
from bmaclust.posterior.pymc.formulas import Tensor, product


def define_priors(model: ModelSpec, prior: Hyperparameters) -> dict[str, Tensor]:
    """The law of each free variable."""
    shape = count_loadings(model), model.n_columns, model.n_factors
    loadings = pm.Normal.dist(0.0, loading_deviations(prior, shape[2])[:, None], shape=shape)
    return gaussian.define_priors(without_factors(model), prior) | {"working_loadings": loadings}


def define_covariances(built: pm.Model, model: ModelSpec) -> tuple[Tensor, Tensor, Tensor]:
    """Σ = Λ Λᵀ + Ψ for each component, and the whiteners and volumes that factorise it."""
    G, p, loadings = model.n_components, model.n_columns, built["working_loadings"]
    logs = pt.log(built["volumes"])[:, None] + np.zeros((G, p))
    if without_factors(model).copies.shapes:
        logs += (built["log_shape"][:, :, None] * contrasts(p)).sum(axis=1)
    covariances = product(loadings, loadings.mT) + pt.exp(logs)[:, :, None] * np.eye(p)
    roots = pt.linalg.cholesky(pt.specify_shape(covariances, (G, p, p)))
    volumes = pt.exp(2 * pt.log((roots * np.eye(p)).sum(axis=2)).mean(axis=1))
    whiteners = pt.linalg.inv(roots) * pt.sqrt(volumes)[:, None, None]
    return covariances, pt.specify_shape(whiteners, (G, p, p)), pt.specify_shape(volumes, (G,))
