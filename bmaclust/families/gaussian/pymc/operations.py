"""The formulas of shapes and rotations as operations, each with its precompiled kernels."""

from typing import Any

import numpy as np

from bmaclust.families.gaussian.pymc.formulas import (
    cubic_log_jacobian,
    cubic_map,
    haar_log_density,
    whitening_matrices,
)
from bmaclust.families.gaussian.pymc.kernels.covariances import (
    cubic,
    cubic_jacobian_and_slopes,
    cubic_slopes,
    haar_density,
    haar_slopes,
    whitener_slopes,
    whiteners,
)
from bmaclust.posterior.pymc.operations import Compiled, Formula
from bmaclust.support.arrays import Floats


def _whiteners(shapes: Floats, rotations: Floats, frames: Floats, basis: Floats) -> Any:
    return whiteners(shapes.copy(), rotations.copy(), frames.copy(), basis.copy())


def _by_whiteners(
    shapes: Floats, rotations: Floats, frames: Floats, basis: Floats, by: Floats
) -> Any:
    return whitener_slopes(shapes.copy(), rotations.copy(), frames.copy(), basis.copy(), by.copy())


def _haar(rotations: Floats) -> Any:
    return haar_density(rotations.copy())


def _by_haar(rotations: Floats, by: Floats) -> Any:
    return haar_slopes(rotations.copy(), by.copy())


def _cubic(values: Floats) -> Any:
    return cubic(values.copy())


def _by_cubic(values: Floats, by: Floats) -> Any:
    return cubic_slopes(values.copy(), by.copy())


def _jacobian(values: Floats) -> Any:
    return cubic_jacobian_and_slopes(values.copy(), np.zeros(len(values)))[0]


def _by_jacobian(values: Floats, by: Floats) -> Any:
    return cubic_jacobian_and_slopes(values.copy(), by.copy())[1]


class Whiteners(Compiled):
    """The matrices W of `whitening_matrices`."""

    formula = Formula(whitening_matrices, _whiteners, _by_whiteners, (2, 2, 3, 2), 2, (2, 3))


class HaarDensity(Compiled):
    """The uniform log density of rotations in Cayley's coordinates."""

    formula = Formula(haar_log_density, _haar, _by_haar, (2,), 1, (0, 1))


class CubicMap(Compiled):
    """K = B − B³."""

    formula = Formula(cubic_map, _cubic, _by_cubic, (2,), 1, (0, 2))


class CubicJacobian(Compiled):
    """The log Jacobian of `CubicMap`."""

    formula = Formula(cubic_log_jacobian, _jacobian, _by_jacobian, (2,), 1, (0, 1))
