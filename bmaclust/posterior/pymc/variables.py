"""The free variables of a structure's PyMC model, and their values at a fit.

The covariance of component g is λ_g · R_g E_g R_gᵀ, where E = exp(S) for a traceless S:

==================  ======================  ===========================================
structures          S                       R
==================  ======================  ===========================================
EII VII             0                       I
EEI VEI EVI VVI     diagonal                I
EEE VEE EVV VVV     symmetric               I
EVE VVE             diagonal                one uniform rotation
EEV VEV             symmetric, shared       I for the first, and uniform for the others
==================  ======================  ===========================================

In the last row the eigenvectors of S are the first component's orientation, and are uniform.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.coordinates import (
    cayley,
    contrasts,
    orient_axes,
    pack_skew,
    pack_symmetric,
    unpack_skew,
    unpack_symmetric,
)
from bmaclust.model.parameters import Factors, Parameters, factorize
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.relabelling import assign
from bmaclust.support.arrays import TINY, Floats

# The dimensions of each variable that can be free.
DIMENSIONS = {
    "weights": ("component",),
    "working_means": ("component", "feature"),
    "volumes": ("volume",),
    "log_shape": ("shape", "shape_coordinate"),
    "rotation": ("orientation", "plane"),
}
# The same, with the variables of the other families.
ALL_DIMENSIONS = DIMENSIONS | {"working_loadings": ("loading_set", "feature", "factor")}
# Each categorical column has a variable whose name is this and the column's number among them.
LEVELS = "levels_"


def dimensions_of(name: str) -> tuple[str, ...] | None:
    """Those of a free variable of any family."""
    if name.startswith(LEVELS):
        return "component", f"level_{name.removeprefix(LEVELS)}"
    return ALL_DIMENSIONS.get(name)


# Ends the signature of a model in which some prior was replaced.
EDITED = -1.0


def free_shapes(model: ModelSpec) -> dict[str, tuple[int, ...]]:
    """The shape of each variable that is free in this model, in the order of `DIMENSIONS`.

    Noise is one more proportion, which comes last. The free variable is then ``proportions``, and
    ``weights`` are its first G entries.
    """
    G, p, copies = model.n_components, model.n_columns, model.copies
    planes, shares = p * (p - 1) // 2, G + model.noise
    shapes = {
        "proportions" if model.noise else "weights": (shares if shares > 1 else 0,),
        "working_means": (G, p),
        "volumes": (copies.volumes,),
        "log_shape": (copies.shapes, p - 1 + planes * model.letters.has_spectral_shape),
        "rotation": (count_rotations(model), planes),
    }
    return {name: shape for name, shape in shapes.items() if shape[0]}


def options_in_use(data: Dataset, model: ModelSpec) -> list[str]:
    """What makes the likelihood other than a Gaussian mixture's of complete rows."""
    options = {
        "missing cells": not data.is_complete,
        "row weights": (data.weights != 1).any(),
        "known labels": model.n_known,
        "noise": model.noise,
        "categorical columns": len(data.table.categories),
    }
    return [name for name, has in options.items() if has]


def count_rotations(model: ModelSpec) -> int:
    """How many rotations are free variables."""
    if not model.letters.has_explicit_orientation:
        return 0
    return 1 if model.letters.orientation == "E" else model.n_components - 1


def frames_at(model: ModelSpec, fit: Parameters) -> Floats:
    """The fit's axes (K, p, p). The prior is the same in any frame, and these suit NUTS."""
    copies = max(model.copies.orientations, 1)
    return factorize(model.letters, fit.expanded().covariances).orientations[:copies]


def free_values(
    model: ModelSpec, fit: Parameters, frames: Floats | None = None
) -> dict[str, Floats]:
    """The free variables' values at mixtures with any leading axes, measured from `frames`."""
    letters, (G, p) = model.letters, fit.means.shape[-2:]
    volumes, log_shapes, axes = factorize(letters, fit.expanded().covariances)
    if frames is not None:
        axes = frames.mT @ axes
    values = {"working_means": fit.means, "volumes": volumes[..., : model.copies.volumes]}
    if model.noise:
        values["proportions"] = model.proportions(fit.weights)
    elif G > 1:
        values["weights"] = fit.weights
    if letters.has_explicit_orientation and letters.orientation == "E":
        # Of all orders of the axes, take the one nearest the origin of Cayley's chart.
        order = assign(-np.square(axes[..., :1, :, :]).mT)[0]
        log_shapes = np.take_along_axis(log_shapes, order, axis=-1)
        axes = np.take_along_axis(axes[..., :1, :, :], order[..., None, :], axis=-1)
        values["rotation"] = pack_skew(cayley(orient_axes(axes, np.eye(p))))
    elif letters.has_explicit_orientation:
        first = axes[..., :1, :, :]
        rotations = orient_axes(axes[..., 1:, :, :], first) @ first.mT
        values["rotation"] = pack_skew(cayley(rotations))
    copies = model.copies.shapes
    if letters.has_spectral_shape:
        logs = (axes * log_shapes[..., None, :]) @ axes.mT
        values["log_shape"] = pack_symmetric(logs[..., :copies, :, :])
    elif copies:
        values["log_shape"] = log_shapes[..., :copies, :] @ contrasts(p).T
    return {name: np.array(value) for name, value in values.items()}


def unconstrain(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Free values under PyMC's default transforms, and by the names of its value variables."""
    point = dict(values)
    for name in values:
        if name == "volumes":
            point["volumes_log__"] = np.log(point.pop(name))
        elif name in ("weights", "proportions") or name.startswith(LEVELS):
            logs = np.log(np.maximum(point.pop(name), TINY))
            point[f"{name}_simplex__"] = (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]
    if "rotation" in point:
        p = point["working_means"].shape[-1]
        left, tangents, right = np.linalg.svd(unpack_skew(point.pop("rotation"), p))
        point["rotation_cubic__"] = pack_skew((left * cubic_root(tangents)[..., None, :]) @ right)
    return point


def cubic_root(tangents: Any, library: Any = np) -> Any:
    """The b for which b + b³ is each tangent, by NumPy or by PyTensor."""
    return 2 / np.sqrt(3) * library.sinh(library.arcsinh(1.5 * np.sqrt(3) * tangents) / 3)


def mixtures_at(model: ModelSpec, values: Mapping[str, Floats], frames: Floats) -> Parameters:
    """Undo `free_values`, for values with any leading axes. It is the model's graph in NumPy."""
    weights, means, factors = factors_at(model, values, frames)
    return Parameters(weights, means, factors.covariances())


def factors_at(
    model: ModelSpec, values: Mapping[str, Floats], frames: Floats
) -> tuple[Floats, Floats, Factors]:
    """`mixtures_at`, before the covariances are multiplied out."""
    means, p = values["working_means"], frames.shape[-1]
    axes, log_shapes = np.eye(p), np.zeros(p)
    if model.letters.has_spectral_shape:
        log_shapes, axes = np.linalg.eigh(unpack_symmetric(values["log_shape"], p))
    elif "log_shape" in values:
        log_shapes = values["log_shape"] @ contrasts(p)
    if "rotation" in values:
        packed = values["rotation"]
        if model.letters.orientation == "V":
            packed = np.concatenate([np.zeros_like(packed[..., :1, :]), packed], axis=-2)
        axes = cayley(unpack_skew(packed, p)) @ axes
    volumes = np.broadcast_to(values["volumes"], means.shape[:-1])
    shares = values.get("proportions" if model.noise else "weights", np.ones_like(volumes))
    weights = shares[..., : model.n_components]
    axes = np.broadcast_to(frames @ axes, (*means.shape, p))
    return weights, means, Factors(volumes, np.broadcast_to(log_shapes, means.shape), axes)


def signature_of(model: ModelSpec, prior: Hyperparameters, edited: bool = False) -> Floats:
    """Numbers that identify a model and its prior, by which a trace shows where it came from."""
    numbers = prior[: prior._fields.index("separation") + bool(prior.separation)]
    levels = (prior.level_concentration, *model.view.categories.sizes)
    return np.hstack([*model.seed, *numbers, *levels * (len(levels) > 1), *[EDITED] * edited])
