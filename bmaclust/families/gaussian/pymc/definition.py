"""The PyMC model that defines each of the 14 structures. See `variables` for its layout."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform

from bmaclust.families.gaussian.coordinates import (
    cayley,
    log_haar_constant,
    pack_skew,
    random_rotations,
)
from bmaclust.families.gaussian.parameters import GaussianPoints, as_points
from bmaclust.families.gaussian.prior import shape_scale
from bmaclust.families.gaussian.pymc.formulas import (
    CubicJacobian,
    CubicMap,
    HaarDensity,
    Whiteners,
    cubic_inverse,
)
from bmaclust.families.gaussian.pymc.variables import free_shapes, mixtures_at
from bmaclust.families.gaussian.structures import copies_of, letters_of
from bmaclust.families.shared.pymc import NormalDefinition
from bmaclust.model.chart import contrasts
from bmaclust.model.definition import Values
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.graphs import Tensor, custom_arguments, product
from bmaclust.support.arrays import Floats


class UniformRotation:
    """The Cayley coordinates of a uniform rotation in p dimensions, for `pm.CustomDist`.

    Its one parameter is a vector of zeros, which gives PyMC the length of the coordinates.
    """

    signature = "(q)->(q)"

    def __init__(self, p: int) -> None:
        self.p = p

    def logp(self, value: Tensor, origin: Tensor) -> Tensor:
        """The normalised density on SO(p), which is half of O(p)."""
        return math.log(2) + log_haar_constant(self.p) + HaarDensity.of(value)

    def random(self, origin: Floats, rng: Any = None, size: Any = None) -> Floats:
        """Draw uniform rotations."""
        rotations = random_rotations(rng, tuple(size or ()), self.p)
        return pack_skew(cayley(rotations))


class CubicTransform(Transform):
    """Sample B, where the Cayley coordinates are K = B − B³.

    A turn by θ has coordinate tan(θ/2), so a chain that drifts toward a half turn, as it does where
    two axes are nearly equal in length, meets scales that grow without bound, and stalls. With
    b + b³ = tan(θ/2) in each plane of rotation, all but the last 2° of the circle has |b| < 4.
    """

    name, ndim_supp = "cubic", 1

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """B, from K."""
        return pt.specify_shape(cubic_inverse(value), value.type.shape)

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """K, from B."""
        return CubicMap.of(value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """The log Jacobian of K as a function of B."""
        return CubicJacobian.of(value)


class GaussianDefinition(NormalDefinition):
    """Σ_g = λ_g D_g A_g D_gᵀ, with the variables that the structure's three letters call for."""

    def points(self, values: Values) -> GaussianPoints:
        p = self.model.n_columns
        return as_points(self.model, mixtures_at(self.model, values, np.eye(p)), np.zeros(p))

    def laws(self) -> dict[str, Tensor]:
        model, shapes, p = self.model, free_shapes(self.model), self.model.n_columns
        (n_shapes, size), deviation = (
            shapes.get("log_shape", (0, 0)),
            shape_scale(self.prior, letters_of(model)),
        )
        laws = self.normal_laws(copies_of(model).volumes, (n_shapes, size), deviation)
        if shape := shapes.get("rotation"):
            uniform = custom_arguments(UniformRotation(p))
            laws["rotation"] = pm.CustomDist.dist(np.zeros(shape[1]), **uniform, shape=shape)
        return laws

    def define_variable(
        self, built: pm.Model, name: str, law: Tensor, dims: tuple[str, ...] | None
    ) -> None:
        """Add a free variable to the model. Rotations are sampled under the cubic transform."""
        own = {"default_transform": CubicTransform()} if name == "rotation" else {}
        built.register_rv(law, name, dims=dims, **own)

    def define_covariances(self, built: pm.Model) -> tuple[Tensor, Tensor, Tensor]:
        roots, volumes = _whiteners(built, self.model, sign=-1.0), built["volumes"]
        each = np.ones(self.model.n_components) * volumes
        covariances = product(roots.mT, roots) * each[:, None, None]
        return covariances, _whiteners(built, self.model, sign=1.0), volumes


def _whiteners(built: pm.Model, model: ModelSpec, sign: float) -> Tensor:
    """exp(−sign · S/2) Rᵀ, for all components or for each."""
    p, shapes = model.n_columns, free_shapes(model)
    frames = np.tile(np.eye(p), (max(*copies_of(model)[1:], 1), 1, 1))
    if "log_shape" not in shapes:
        return pt.as_tensor(frames)
    rotations = built["rotation"] if "rotation" in shapes else np.zeros((0, 0))
    return Whiteners.of(sign * built["log_shape"], rotations, frames, contrasts(p))
