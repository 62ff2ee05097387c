"""The PyMC model, which is the definition of each structure. `layout` describes its variables."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from bmaclust.data.dataset import Dataset
from bmaclust.mixture.prior import Hyperparameters
from bmaclust.mixture.structures import Model, count_copies
from bmaclust.posterior import graph
from bmaclust.posterior.exponential import Exponential
from bmaclust.posterior.graph import Tensor
from bmaclust.posterior.layout import count_rotations, signature_of
from bmaclust.support.arrays import Floats


def define_model(
    data: Dataset, model: Model, prior: Hyperparameters, frames: Floats | None = None
) -> pm.Model:
    """Build the model. Orientations are measured from `frames` (K, p, p), or from the columns."""
    G, p, scale = model.n_components, data.n_columns, data.scale
    features = _plain_labels(data.table.columns)
    coords = {
        "obs": _plain_labels(data.table.index),
        "component": range(G),
        "feature": features,
        "feature_2": features,
        "volume": range(count_copies(model.letters.volume, G)),
    }
    with pm.Model(coords=coords) as built:
        pm.Data("signature", signature_of(model, prior))
        if G == 1:
            weights = pm.Deterministic("weights", pt.ones(1, dtype="float64"), dims="component")
        else:
            weights = pm.Dirichlet("weights", np.full(G, prior.concentration), dims="component")
        means = pm.Normal(
            "working_means", prior.mean, prior.mean_sd, shape=(G, p), dims=("component", "feature")
        )
        volumes = np.ones(G) * pm.InverseGamma(
            "volumes",
            np.float64(prior.volume_shape),
            np.float64(prior.volume_scale),
            shape=len(coords["volume"]),
            dims="volume",
        )
        whiteners = _whiten_shapes(built, model, prior)
        whiteners = _orient(built, model, whiteners, np.eye(p)[None] if frames is None else frames)
        whiteners = whiteners / pt.sqrt(volumes)[:, None, None]
        pm.Deterministic(
            "means", means * scale.spread + scale.center, dims=("component", "feature")
        )
        pm.Deterministic(
            "covariances",
            graph.covariances_of(whiteners) * np.outer(scale.spread, scale.spread),
            dims=("component", "feature", "feature_2"),
        )
        _add_custom(
            "X",
            graph.GaussianMixture(G, p),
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


def _whiten_shapes(built: pm.Model, model: Model, prior: Hyperparameters) -> Tensor:
    """exp(−S/2), for one shape or for each."""
    letters, p = model.letters, len(prior.mean)
    if letters.shape == "I":
        return pt.as_tensor(np.eye(p)[None])
    size = p * (p + 1) // 2 - 1 if letters.has_spectral_shape else p - 1
    copies = count_copies(letters.shape, model.n_components)
    built.add_coords({"shape": range(copies), "shape_coordinate": range(size)})
    packed = pm.Normal(
        "log_shape",
        sigma=np.float64(prior.shape_scale(letters)),
        shape=(copies, size),
        dims=("shape", "shape_coordinate"),
    )
    if letters.has_spectral_shape:
        return Exponential()(graph.symmetric_matrices(-0.5 * packed, p))
    return pt.exp(graph.zero_sum(-0.5 * packed, p))[..., None] * np.eye(p)


def _orient(built: pm.Model, model: Model, whiteners: Tensor, frames: Floats) -> Tensor:
    copies, p = count_rotations(model), frames.shape[-1]
    if not copies:
        return graph.turn(whiteners, frames)
    size = p * (p - 1) // 2
    built.add_coords({"orientation": range(copies), "plane": range(size)})
    packed = _add_custom(
        "rotation",
        graph.UniformRotation(p),
        (np.zeros(size),),
        shape=(copies, size),
        dims=("orientation", "plane"),
    )
    if model.letters.orientation == "V":
        packed = pt.concatenate([np.zeros((1, size)), packed])
    return graph.turn(whiteners, frames, packed)
