"""The PyMC model that defines each of the 14 structures. See `variables` for its layout.

The formulas of its shapes and rotations follow it. Each is a PyTensor graph, and the costly ones
are also operations with precompiled kernels.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import scipy.linalg
from pymc.logprob.transforms import Transform
from pytensor.compile.mode import optdb
from pytensor.graph import Apply, Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bmaclust.families.gaussian.coordinates import (
    cayley,
    log_haar_constant,
    pack_skew,
    random_rotations,
)
from bmaclust.families.gaussian.parameters import GaussianPoints, as_points
from bmaclust.families.gaussian.prior import shape_scale
from bmaclust.families.gaussian.pymc.kernels import (
    cubic,
    cubic_jacobian_and_slopes,
    cubic_slopes,
    haar_density,
    haar_slopes,
    whitener_slopes,
    whiteners,
)
from bmaclust.families.gaussian.pymc.variables import cubic_root, free_shapes, mixtures_at
from bmaclust.families.gaussian.structures import copies_of, letters_of
from bmaclust.families.shared.pymc import NormalDefinition
from bmaclust.model.chart import contrasts
from bmaclust.model.definition import Values
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.graphs import Tensor, custom_arguments, log_determinant, product
from bmaclust.posterior.pymc.kernels.matrices import add_matrix, matrix_exponential
from bmaclust.posterior.pymc.operations import Compiled, Formula
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import source_version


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

    transforms: Mapping[str, Transform] = {"rotation": CubicTransform()}

    def points(self, values: Values) -> GaussianPoints:
        p = self.model.n_columns
        return as_points(self.model, mixtures_at(self.model, values, np.eye(p)), np.zeros(p))

    def laws(self) -> dict[str, Tensor]:
        model, shapes, p = self.model, free_shapes(self.model), self.model.n_columns
        log_shape, deviation = shapes.get("log_shape"), shape_scale(self.prior, letters_of(model))
        laws = self.normal_laws(copies_of(model).volumes, log_shape, deviation)
        if shape := shapes.get("rotation"):
            uniform = custom_arguments(UniformRotation(p))
            laws["rotation"] = pm.CustomDist.dist(np.zeros(shape[1]), **uniform, shape=shape)
        return laws

    def define_covariances(self, built: pm.Model) -> tuple[Tensor, Tensor, Tensor]:
        roots, volumes = _whiteners_of(built, self.model, sign=-1.0), built["volumes"]
        each = np.ones(self.model.n_components) * volumes
        covariances = product(roots.mT, roots) * each[:, None, None]
        return covariances, _whiteners_of(built, self.model, sign=1.0), volumes


def _whiteners_of(built: pm.Model, model: ModelSpec, sign: float) -> Tensor:
    """exp(−sign · S/2) Rᵀ, for all components or for each."""
    p, shapes = model.n_columns, free_shapes(model)
    frames = np.tile(np.eye(p), (max(*copies_of(model)[1:], 1), 1, 1))
    if "log_shape" not in shapes:
        return pt.as_tensor(frames)
    rotations = built["rotation"] if "rotation" in shapes else np.zeros((0, 0))
    return Whiteners.of(sign * built["log_shape"], rotations, frames, contrasts(p))


def whitening_matrices(shapes: Tensor, rotations: Tensor, frames: Tensor, basis: Tensor) -> Tensor:
    """W = exp(−S/2) Rᵀ Fᵀ for each frame F, where Σ = λ F R exp(S) Rᵀ Fᵀ."""
    p, (n_shapes, size) = frames.type.shape[-1], shapes.type.shape
    logarithms = (shapes[:, : p - 1, None] * basis).sum(axis=1)[..., None] * np.eye(p)
    if size < p:
        matrices = pt.exp(-0.5 * logarithms) * np.eye(p)
    else:
        logarithms += _scatter_entries(shapes[:, p - 1 :], p, +1.0) / math.sqrt(2)
        matrices = Exponential()(pt.specify_shape(-0.5 * logarithms, (n_shapes, p, p)))
    if rotations.type.shape[0]:
        if n_shapes == 1:
            rotations = pt.concatenate([np.zeros((1, p * (p - 1) // 2)), rotations])
        inverses = pt.linalg.inv(np.eye(p) - skew_matrices(rotations))
        matrices = product(matrices, 2 * inverses - np.eye(p))
    return product(matrices, frames.mT)


def haar_log_density(rotations: Tensor) -> Tensor:
    """−(p − 1) log det(I + K): uniform measure in Cayley's coordinates, up to a constant."""
    skew, p = skew_matrices(rotations), _count_axes(rotations)
    # det(I + K)² = det(I − K²).
    return -0.5 * (p - 1) * log_determinant(np.eye(p) - product(skew, skew), p)


def cubic_map(values: Tensor) -> Tensor:
    """K = B − B³, for skew matrices given by their entries above the diagonal."""
    skew, upper = skew_matrices(values), np.triu_indices(_count_axes(values), 1)
    return values - product(product(skew, skew), skew)[(..., *upper)]


def cubic_log_jacobian(values: Tensor) -> Tensor:
    """Of dK = dB − B² dB − dB B² − B dB B, a positive definite map between pairs of axes."""
    skew, p = skew_matrices(values), _count_axes(values)
    square, same, (i, j) = product(skew, skew), np.eye(p), np.triu_indices(p, 1)
    ac, bd, ad, bc = ((..., row[:, None], col) for row, col in ((i, i), (j, j), (i, j), (j, i)))
    jacobian = np.eye(len(i)) + skew[ac] * skew[bd] - skew[ad] * skew[bc]
    jacobian -= square[ac] * same[bd] + same[ac] * square[bd]
    jacobian += square[ad] * same[bc] + same[ad] * square[bc]
    return log_determinant(jacobian, len(i))


def cubic_inverse(rotations: Tensor) -> Tensor:
    """Undo `cubic_map`."""
    left, tangents, right = pt.linalg.svd(skew_matrices(rotations))
    matrices = product(left * cubic_root(tangents, pt)[..., None, :], right)
    return matrices[(..., *np.triu_indices(_count_axes(rotations), 1))]


def _scatter_entries(entries: Tensor, p: int, sign: float) -> Tensor:
    """Matrices with `entries` above the diagonal and `sign` times them below."""
    positions = np.zeros((p, p), dtype=int)
    positions[np.triu_indices(p, 1)] = np.arange(p * (p - 1) // 2)
    signs = np.triu(np.ones((p, p)), 1)
    return entries[..., positions + positions.T] * (signs + sign * signs.T)


def _count_axes(packed: Tensor) -> int:
    return math.isqrt(2 * packed.type.shape[-1]) + 1


def skew_matrices(packed: Tensor) -> Tensor:
    """`coordinates.unpack_skew`, as a graph."""
    return _scatter_entries(packed, _count_axes(packed), -1.0)


class Exponential(Op):
    """exp(M) for each matrix of a stack (K, p, p).

    PyTensor's own exponential and eigendecomposition have no usable gradient at a sphere, where
    samplers start, and a series written out as a graph takes a minute to compile.
    """

    __props__ = ()

    def make_node(self, matrices: Any) -> Any:
        """One output, of the input's type."""
        matrices = pt.as_tensor_variable(matrices).astype("float64")
        return Apply(self, [matrices], [matrices.type()])

    def perform(self, node: Any, inputs: list[Floats], outputs: list[list[Any]]) -> None:
        """For the Python and C backends."""
        with np.errstate(all="ignore"):
            outputs[0][0] = scipy.linalg.expm(inputs[0])

    def infer_shape(self, *arguments: Any) -> Any:
        """The input's shape, which both versions of PyTensor pass last."""
        return arguments[-1]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        """The top right block of exp([[Mᵀ, C], [0, Mᵀ]]), so derivatives of every order exist."""
        transposed, p = inputs[0].mT, inputs[0].shape[-1]
        top = pt.concatenate([transposed, cotangents[0]], axis=2)
        bottom = pt.concatenate([pt.zeros_like(transposed), transposed], axis=2)
        block = self(pt.concatenate([top, bottom], axis=1))[:, :p, p:]
        return [pt.specify_shape(block, inputs[0].type.shape)]

    L_op = pullback  # PyTensor 2's name for it.


def _exponentials(matrices: Floats) -> Floats:
    results = np.zeros(matrices.shape)
    for t in range(len(matrices)):
        add_matrix(results[t], 1.0, matrix_exponential(matrices[t].copy()))
    return results


@register_funcify_default_op_cache_key(Exponential)
def _exponential_for_numba(op: Exponential, **options: Any) -> Any:
    return numba_njit(_exponentials), source_version(_exponentials)


@node_rewriter([Exponential])
def _exponential_for_jax(graph: Any, node: Any) -> list[Tensor]:
    """PyTensor's own operation serves JAX, whose import here would switch it to 64 bits."""
    return [pt.specify_shape(pt.linalg.expm(node.inputs[0]), node.outputs[0].type.shape)]


optdb.register(
    "bmaclust_exponential",
    in2out(_exponential_for_jax),
    "jax",
    position=-0.5,
    overwrite_existing=True,
)


def _whiteners(shapes: Floats, rotations: Floats, frames: Floats, basis: Floats) -> Any:
    return whiteners(shapes.copy(), rotations.copy(), frames.copy(), basis.copy())


def _by_whiteners(
    shapes: Floats, rotations: Floats, frames: Floats, basis: Floats, by: Floats
) -> Any:
    return whitener_slopes(shapes.copy(), rotations.copy(), frames.copy(), basis.copy(), by.copy())


def _jacobian(values: Floats) -> Any:
    return cubic_jacobian_and_slopes(values.copy(), np.zeros(len(values)))[0]


def _by_jacobian(values: Floats, by: Floats) -> Any:
    return cubic_jacobian_and_slopes(values.copy(), by.copy())[1]


class Whiteners(Compiled):
    """The matrices W of `whitening_matrices`."""

    formula = Formula(whitening_matrices, _whiteners, _by_whiteners, (2, 2, 3, 2), 2, (2, 3))


class HaarDensity(Compiled):
    """The uniform log density of rotations in Cayley's coordinates."""

    formula = Formula(haar_log_density, haar_density, haar_slopes, (2,), 1, (0, 1))


class CubicMap(Compiled):
    """K = B − B³."""

    formula = Formula(cubic_map, cubic, cubic_slopes, (2,), 1, (0, 2))


class CubicJacobian(Compiled):
    """The log Jacobian of `CubicMap`."""

    formula = Formula(cubic_log_jacobian, _jacobian, _by_jacobian, (2,), 1, (0, 1))
