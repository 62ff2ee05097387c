"""What the model needs and PyMC lacks: two distributions, and a transform."""

import math
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.transforms import Transform
from pymc.pytensorf import constant_fold

from bmaclust.families.gaussian.block import Gaussian
from bmaclust.model.coordinates import cayley, log_haar_constant, pack_skew, random_rotations
from bmaclust.posterior.pymc.formulas import (
    PYTHON_MODE,
    Tensor,
    cubic_inverse,
    cubic_log_jacobian,
    cubic_map,
    haar_log_density,
    mixture_log_density,
)
from bmaclust.posterior.pymc.operations import compiled
from bmaclust.support.arrays import Floats


def shape_of(variable: Tensor) -> tuple[int, ...]:
    """Found without a draw, which an improper law does not have."""
    sizes = constant_fold(tuple(variable.shape), raise_not_constant=False)
    return tuple(int(pt.as_tensor(size).eval(mode=PYTHON_MODE)) for size in sizes)


def is_law(law: Any) -> bool:
    """Whether it is a continuous PyMC distribution without a name."""
    ndim = getattr(getattr(getattr(law, "owner", None), "op", None), "ndim_supp", None)
    return ndim is not None and law.name is None and law.dtype.startswith("float")


def check_law(name: str, law: Any) -> None:
    """Refuse an entry of a caller's priors that is not such a distribution."""
    if not is_law(law):
        raise TypeError(
            f"priors[{name!r}] must be a continuous PyMC distribution without a name, as from "
            "pm.StudentT.dist(nu=5). Only its hyperparameters are named variables."
        )


class UniformRotation:
    """The Cayley coordinates of a uniform rotation in p dimensions, for `pm.CustomDist`.

    Its one parameter is a vector of zeros, which gives PyMC the length of the coordinates.
    """

    signature = "(q)->(q)"

    def __init__(self, p: int) -> None:
        self.p = p

    def logp(self, value: Tensor, origin: Tensor) -> Tensor:
        """The normalised density on SO(p), which is half of O(p)."""
        return math.log(2) + log_haar_constant(self.p) + compiled(haar_log_density, value)

    def random(self, origin: Floats, rng: Any = None, size: Any = None) -> Floats:
        """Draws."""
        rotations = random_rotations(rng, tuple(size or ()), self.p)
        return pack_skew(cayley(rotations))

    def support_point(self, variable: Tensor, size: Tensor, origin: Tensor) -> Tensor:
        """No rotation."""
        return pt.zeros_like(variable)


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
        return compiled(cubic_map, value)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Of K in B."""
        return compiled(cubic_log_jacobian, value)


class GaussianMixture:
    """Rows from a Gaussian mixture with the labels summed out, for `pm.CustomDist`.

    Its parameters are the proportions, the means, matrices W of determinant one, and volumes λ,
    with Σ⁻¹ = Wᵀ W / λ. Each of the last two is shared, or has one entry for each component.
    """

    signature = "(g),(g,p),(m,p,p),(v)->(p)"

    def __init__(self, G: int, p: int) -> None:
        self.G, self.p = G, p

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """Of each row."""
        plain = map(without_batch, parameters, (1, 2, 3, 1))
        return compiled(mixture_log_density, *plain, value)

    def random(
        self,
        weights: Floats,
        means: Floats,
        whiteners: Floats,
        volumes: Floats,
        rng: Any = None,
        size: Any = None,
    ) -> Floats:
        """Draws."""
        G, p, shape = self.G, self.p, tuple(size or ())
        roots = np.linalg.inv(whiteners.reshape(-1, p, p))
        covariances = np.broadcast_to(volumes.reshape(-1, 1, 1) * (roots @ roots.mT), (G, p, p))
        labels = rng.choice(G, size=math.prod(shape), p=weights.ravel() / weights.sum())
        empty = np.full((len(labels), p), np.nan)
        return (
            Gaussian(means.reshape(G, p), covariances).draw(empty, labels, rng).reshape(*shape, p)
        )

    def support_point(self, variable: Tensor, size: Tensor, *parameters: Tensor) -> Tensor:
        """The origin."""
        return pt.zeros_like(variable)


def without_batch(parameter: Tensor, ndim: int) -> Tensor:
    """Drop the leading axes of length one, which PyMC adds to match the rows."""
    leading = tuple(range(parameter.ndim - ndim))
    return (
        parameter.squeeze(leading)
        if all(parameter.broadcastable[k] for k in leading)
        else parameter
    )
