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

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bmaclust.families.gaussian.coordinates import (
    cayley,
    orient_axes,
    pack_skew,
    pack_symmetric,
    unpack_skew,
    unpack_symmetric,
)
from bmaclust.families.gaussian.parameters import Factors, factorize
from bmaclust.families.gaussian.structures import copies_of, letters_of
from bmaclust.families.shared.parameters import GaussianParameters, as_gaussian
from bmaclust.families.shared.prior import NORMAL_VARIABLES
from bmaclust.model.chart import contrasts
from bmaclust.model.definition import FreeVariable
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.variables import proportion_values
from bmaclust.support.arrays import Floats
from bmaclust.support.assignment import assign


def free_shapes(model: ModelSpec) -> dict[str, tuple[int, ...]]:
    """The shape of each variable that is free in this model, in the order of `NAMES`."""
    G, p, copies = model.n_components, model.n_columns, copies_of(model)
    planes, shares = p * (p - 1) // 2, G + model.noise
    shapes = {
        "proportions" if model.noise else "weights": (shares if shares > 1 else 0,),
        "working_means": (G, p),
        "volumes": (copies.volumes,),
        "log_shape": (copies.shapes, p - 1 + planes * letters_of(model).has_spectral_shape),
        "rotation": (count_rotations(model), planes),
    }
    return {name: shape for name, shape in shapes.items() if shape[0]}


def count_rotations(model: ModelSpec) -> int:
    """How many rotations are free variables."""
    if not letters_of(model).has_explicit_orientation:
        return 0
    return 1 if letters_of(model).orientation == "E" else model.n_components - 1


def frames_at(model: ModelSpec, fit: Parameters) -> Floats:
    """The fit's axes (K, p, p). The prior is the same in any frame, and these suit NUTS."""
    copies = max(copies_of(model).orientations, 1)
    return factorize(letters_of(model), as_gaussian(fit).covariances).orientations[:copies]


def free_values(
    model: ModelSpec, fit: Parameters, frames: Floats | None = None
) -> dict[str, Floats]:
    """The free variables' values at mixtures with any leading axes, measured from `frames`."""
    letters, p = letters_of(model), model.n_columns
    volumes, log_shapes, axes = factorize(letters, as_gaussian(fit).covariances)
    if frames is not None:
        axes = frames.mT @ axes
    values = {"working_means": fit.means, "volumes": volumes[..., : copies_of(model).volumes]}
    values |= proportion_values(model, fit.weights)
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
    copies = copies_of(model).shapes
    if letters.has_spectral_shape:
        logs = (axes * log_shapes[..., None, :]) @ axes.mT
        values["log_shape"] = pack_symmetric(logs[..., :copies, :, :])
    elif copies:
        values["log_shape"] = log_shapes[..., :copies, :] @ contrasts(p).T
    return {name: np.array(value) for name, value in values.items()}


def cubic_coordinates(rotations: Floats) -> Floats:
    """`CubicTransform.forward` in NumPy."""
    p = math.isqrt(2 * rotations.shape[-1]) + 1
    left, tangents, right = np.linalg.svd(unpack_skew(rotations, p))
    return pack_skew((left * cubic_root(tangents)[..., None, :]) @ right)


VARIABLES = NORMAL_VARIABLES | {
    "rotation": FreeVariable(("orientation", "plane"), "cubic", cubic_coordinates)
}
# The variables of a model without noise, in order. A caller may replace the prior of any.
NAMES = ("weights", "working_means", "volumes", "log_shape", "rotation")


def cubic_root(tangents: Any, library: Any = np) -> Any:
    """The b for which b + b³ is each tangent, by NumPy or by PyTensor."""
    return 2 / np.sqrt(3) * library.sinh(library.arcsinh(1.5 * np.sqrt(3) * tangents) / 3)


def mixtures_at(
    model: ModelSpec, values: Mapping[str, Floats], frames: Floats
) -> GaussianParameters:
    """Undo `free_values`, for values with any leading axes. It is the model's graph in NumPy."""
    weights, means, factors = factors_at(model, values, frames)
    return GaussianParameters(weights, means, factors.covariances())


def factors_at(
    model: ModelSpec, values: Mapping[str, Floats], frames: Floats
) -> tuple[Floats, Floats, Factors]:
    """`mixtures_at`, before the covariances are multiplied out."""
    means, p = values["working_means"], frames.shape[-1]
    axes, log_shapes = np.eye(p), np.zeros(p)
    if letters_of(model).has_spectral_shape:
        log_shapes, axes = np.linalg.eigh(unpack_symmetric(values["log_shape"], p))
    elif "log_shape" in values:
        log_shapes = values["log_shape"] @ contrasts(p)
    if "rotation" in values:
        packed = values["rotation"]
        if letters_of(model).orientation == "V":
            packed = np.concatenate([np.zeros_like(packed[..., :1, :]), packed], axis=-2)
        axes = cayley(unpack_skew(packed, p)) @ axes
    volumes = np.broadcast_to(values["volumes"], means.shape[:-1])
    shares = values.get("proportions" if model.noise else "weights", np.ones_like(volumes))
    weights = shares[..., : model.n_components]
    axes = np.broadcast_to(frames @ axes, (*means.shape, p))
    return weights, means, Factors(volumes, np.broadcast_to(log_shapes, means.shape), axes)
