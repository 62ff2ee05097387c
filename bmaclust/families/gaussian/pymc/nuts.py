"""NUTS for the 14 structures, on a precompiled copy of their PyMC model's density."""

import math
from typing import Any

import numpy as np
from scipy.special import softmax

from bmaclust.data.dataset import Dataset
from bmaclust.families.gaussian.kernels.conditionals import encode_prior
from bmaclust.families.gaussian.parameters import as_points
from bmaclust.families.gaussian.pymc.kernels import PosteriorConstants, log_posterior
from bmaclust.families.gaussian.pymc.variables import (
    NAMES,
    count_rotations,
    frames_at,
    free_shapes,
    free_values,
    mixtures_at,
)
from bmaclust.families.gaussian.structures import copies_of, letters_of
from bmaclust.families.shared.parameters import GaussianParameters
from bmaclust.model.chart import contrasts
from bmaclust.model.draws import ChainPlan, Draws
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import centre_data
from bmaclust.posterior.pymc.nuts import sample_density
from bmaclust.posterior.pymc.variables import has_plain_likelihood, unconstrain
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import interruptibly

# A half turn then has 1e-7 of the weight, and the step at a quarter turn is 15 degrees wide.
COPY_SHARPNESS = 4.0

# The value variables, as `log_posterior` lays them out.
POINT_ORDER = ("weights_simplex__", "working_means", "volumes_log__", "log_shape", "rotation")


def run_nuts(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, fit: Parameters, plan: ChainPlan
) -> Draws:
    """Sample one model, in chains that start at a fit."""
    sample = _on_kernel if has_plain_likelihood(data, model) else _on_model
    mixtures, statistics = sample(data, model, prior, fit, plan)
    return Draws(as_points(model, mixtures, centre_data(data).centre), plan.chains, statistics)


def _on_kernel(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, fit: Parameters, plan: ChainPlan
) -> tuple[GaussianParameters, dict[str, Any]]:
    """Follow the precompiled density, in which orientations are measured from the fit's."""
    frames = frames_at(model, fit)
    values = free_values(model, fit, frames)
    shapes = {name: value.shape for name, value in values.items()}
    rotations = values.pop("rotation", np.zeros(0))
    free = unconstrain(model, values) | {"rotation": rotations}
    start = np.hstack([free.get(name, np.zeros(0)).ravel() for name in POINT_ORDER])
    constants = posterior_constants(data, model, prior, frames, COPY_SHARPNESS)
    interruptibly(log_posterior, start, constants)  # Compiles it where an interrupt can be taken.
    vectors, statistics = sample_density(
        lambda point: log_posterior(np.array(point), constants), start, model, plan
    )
    logits, means, log_volumes, *rest = np.split(vectors, constants.edges[1:-1], axis=-1)
    weights = softmax(np.concatenate([logits, -logits.sum(axis=-1, keepdims=True)], -1), axis=-1)
    parts = dict(zip(NAMES, [weights, means, np.exp(log_volumes), *rest], strict=True))
    drawn = {name: parts[name].reshape(*vectors.shape[:2], *s) for name, s in shapes.items()}
    return mixtures_at(model, drawn, frames), statistics


def _on_model(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, fit: Parameters, plan: ChainPlan
) -> tuple[GaussianParameters, dict[str, Any]]:
    """Compile the PyMC model, for a likelihood that the precompiled density does not have."""
    import pymc as pm

    from bmaclust.families.gaussian.pymc.definition import GaussianDefinition
    from bmaclust.posterior.pymc.model import define_model
    from bmaclust.posterior.pymc.sampler import ModelSampler

    with pm.Model(model=None):
        built = define_model(GaussianDefinition(data, model, prior._replace(separation=0.0)))
    sampler = ModelSampler(built, model, list(free_shapes(model)), f"The model {model}")
    values, statistics = sampler.sample(sampler.start(fit), plan)
    return mixtures_at(model, values, np.eye(model.n_columns)), statistics


def posterior_constants(
    data: Dataset, model: ModelSpec, prior: Hyperparameters, frames: Floats, sharpness: float
) -> PosteriorConstants:
    """What `log_posterior` needs to be this model's density."""
    shapes, p = free_shapes(model), model.n_columns
    sizes = [math.prod(shapes.get(name, (0,))) for name in NAMES]
    sizes[0] = model.n_components - 1
    return PosteriorConstants(
        columns=np.array(data.working.T, order="C"),
        frames=np.array(np.broadcast_to(frames, (max(*copies_of(model)[1:], 1), p, p)), order="C"),
        contrasts=np.array(contrasts(p), order="C"),
        edges=np.cumsum([0, *sizes]),
        n_shapes=max(copies_of(model).shapes, 1),
        n_rotations=count_rotations(model),
        sharpness=sharpness,
        prior=encode_prior(prior, letters_of(model), np.zeros(p)),
    )
