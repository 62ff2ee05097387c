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

import numpy as np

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
from bmaclust.support.arrays import Floats


def count_rotations(model: ModelSpec) -> int:
    """How many rotations are free variables."""
    if not model.letters.has_explicit_orientation:
        return 0
    return 1 if model.letters.orientation == "E" else model.n_components - 1


def frames_at(model: ModelSpec, fit: Parameters) -> Floats:
    """The fit's axes (K, p, p). The prior is the same in any frame, and these suit NUTS."""
    copies = max(model.copies.orientations, 1)
    return factorize(model.letters, fit.covariances).orientations[:copies]


def free_values(
    model: ModelSpec, fit: Parameters, frames: Floats | None = None
) -> dict[str, Floats]:
    """The free variables' values at a fit, for the model built with these `frames`."""
    letters, (G, p) = model.letters, fit.means.shape
    volumes, log_shapes, axes = factorize(letters, fit.covariances)
    if frames is not None:
        axes = frames.mT @ axes
    values = {"working_means": fit.means, "volumes": volumes[: model.copies.volumes]}
    if G > 1:
        values["weights"] = fit.weights
    if letters.has_explicit_orientation and letters.orientation == "E":
        from scipy.optimize import linear_sum_assignment

        # Of all orders of the axes, take the one nearest the origin of Cayley's chart.
        order = linear_sum_assignment(-np.square(axes[0]))[1]
        axes, log_shapes = axes[..., order], log_shapes[..., order]
        rotations = orient_axes(axes[:1], np.eye(p))
        values["rotation"] = pack_skew(cayley(rotations))
    elif letters.has_explicit_orientation:
        rotations = orient_axes(axes[1:], axes[0]) @ axes[0].T
        values["rotation"] = pack_skew(cayley(rotations))
    copies = model.copies.shapes
    if letters.has_spectral_shape:
        logs = (axes * log_shapes[:, None, :]) @ axes.mT
        values["log_shape"] = pack_symmetric(logs[:copies])
    elif copies:
        values["log_shape"] = log_shapes[:copies] @ contrasts(p).T
    return {name: np.array(value) for name, value in values.items()}


def unconstrain(values: Mapping[str, Floats]) -> dict[str, Floats]:
    """Free values under PyMC's default transforms, and by the names of its value variables."""
    point = dict(values)
    point["volumes_log__"] = np.log(point.pop("volumes"))
    if "weights" in point:
        logs = np.log(point.pop("weights"))
        point["weights_simplex__"] = (logs - logs.mean())[:-1]
    return point


def mixtures_at(model: ModelSpec, values: Mapping[str, Floats], frames: Floats) -> Parameters:
    """Undo `free_values`, for values with any leading axes. It is the model's graph in NumPy."""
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
    weights = values.get("weights", np.ones_like(volumes))
    return Parameters(weights, means, Factors(volumes, log_shapes, frames @ axes).covariances())


def signature_of(model: ModelSpec, prior: Hyperparameters) -> Floats:
    """Numbers that identify a model and its prior, by which a trace shows where it came from."""
    return np.hstack([*model.seed, *prior])
