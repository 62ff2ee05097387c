"""The PyMC model, which defines each structure and the prior. See `variables` for its layout."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bmaclust.data.dataset import Dataset
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.distributions import (
    Exponential,
    GaussianMixture,
    Tensor,
    UniformRotation,
    covariances_of,
    symmetric_matrices,
    turn,
    zero_sum,
)
from bmaclust.posterior.pymc.variables import count_rotations, signature_of


def define_priors(
    built: pm.Model, data: Dataset, model: ModelSpec, prior: Hyperparameters
) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """Add the proportions, means, volumes and shapes, which is None for spheres."""
    G, p, letters = model.n_components, data.n_columns, model.letters
    n_volumes, n_shapes = model.copies.volumes, model.copies.shapes
    features = _plain_labels(data.table.columns)
    built.add_coords({"component": range(G), "feature": features, "volume": range(n_volumes)})
    if G == 1:
        weights = pm.Deterministic("weights", pt.ones(1, dtype="float64"), dims="component")
    else:
        concentrations = np.full(G, prior.concentration)
        weights = pm.Dirichlet("weights", concentrations, shape=G, dims="component")
    means = pm.Normal(
        "working_means", prior.mean, prior.mean_sd, shape=(G, p), dims=("component", "feature")
    )
    # PyTensor would hold a Python float such as 0.5 in single precision.
    shape, scale = np.float64(prior.volume_shape), np.float64(prior.volume_scale)
    volumes = pm.InverseGamma("volumes", shape, scale, shape=n_volumes, dims="volume")
    if not n_shapes:
        return weights, means, volumes, None
    size = p * (p + 1) // 2 - 1 if letters.has_spectral_shape else p - 1
    built.add_coords({"shape": range(n_shapes), "shape_coordinate": range(size)})
    log_shapes = pm.Normal(
        "log_shape",
        sigma=np.float64(prior.shape_scale(letters)),
        shape=(n_shapes, size),
        dims=("shape", "shape_coordinate"),
    )
    return weights, means, volumes, log_shapes


def define_model(data: Dataset, model: ModelSpec, prior: Hyperparameters) -> pm.Model:
    """Build the model from the structure's three letters."""
    G, p, scale = model.n_components, data.n_columns, data.scale
    coords = {"obs": data.table.index, "feature_2": data.table.columns}
    with pm.Model(coords={name: _plain_labels(index) for name, index in coords.items()}) as built:
        pm.Data("signature", signature_of(model, prior))
        weights, means, volumes, log_shapes = define_priors(built, data, model, prior)
        volumes = np.ones(G) * volumes
        whiteners = _orient(built, model, _whiten(model, log_shapes, p), p)
        whiteners = whiteners / pt.sqrt(volumes)[:, None, None]
        pm.Deterministic(
            "means", means * scale.spread + scale.center, dims=("component", "feature")
        )
        pm.Deterministic(
            "covariances",
            covariances_of(whiteners) * np.outer(scale.spread, scale.spread),
            dims=("component", "feature", "feature_2"),
        )
        _add_custom(
            "X",
            GaussianMixture(G, p),
            (weights, means, whiteners, volumes),
            observed=data.working.copy(),
            dims=("obs", "feature"),
        )
    return built


def _plain_labels(index: pd.Index) -> list[Any]:
    """PyMC's coordinates are flat sequences, so labels with several levels become text."""
    return [str(label) if isinstance(label, tuple) else label for label in index]


def _add_custom(name: str, law: Any, parameters: tuple[Any, ...], **options: Any) -> Tensor:
    functions = {"logp": law.logp, "random": law.random, "support_point": law.support_point}
    kind = type(law).__name__
    return pm.CustomDist(
        name, *parameters, signature=law.signature, class_name=kind, **functions, **options
    )


def _whiten(model: ModelSpec, log_shapes: Tensor | None, p: int) -> Tensor:
    """exp(−S/2), for one shape or for each."""
    if log_shapes is None:
        return pt.as_tensor(np.eye(p)[None])
    if model.letters.has_spectral_shape:
        return Exponential()(symmetric_matrices(-0.5 * log_shapes, p))
    return pt.exp(zero_sum(-0.5 * log_shapes, p))[..., None] * np.eye(p)


def _orient(built: pm.Model, model: ModelSpec, whiteners: Tensor, p: int) -> Tensor:
    copies, size = count_rotations(model), p * (p - 1) // 2
    if not copies:
        return whiteners
    built.add_coords({"orientation": range(copies), "plane": range(size)})
    packed = _add_custom(
        "rotation",
        UniformRotation(p),
        (np.zeros(size),),
        shape=(copies, size),
        dims=("orientation", "plane"),
    )
    if model.letters.orientation == "V":
        packed = pt.concatenate([np.zeros((1, size)), packed])
    return turn(whiteners, packed, p)
