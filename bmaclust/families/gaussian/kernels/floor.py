"""Test whether covariances exceed the floor F, cheaply enough to follow every move of a sampler.

Along a component's axes B, Σ − F is diag(λA) − M with M = B F Bᵀ. M changes only when B does.
Σ exceeds F if the ratios M_jj / λA_j sum to less than 1. The sampler tracks that sum from move to
move, and makes the full test only when it is reached.
"""

import math
from typing import NamedTuple

import numpy as np

from bmaclust.families.gaussian.kernels.state import IDENTITY, VARIABLE, State
from bmaclust.families.gaussian.structures import copies_of, letters_of
from bmaclust.model.spec import ModelSpec
from bmaclust.support.algebra import dot_rows, multiply
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import step
from bmaclust.support.lanes import aligned_zeros, padded


class KernelFloor(NamedTuple):
    """The floor of one model, with scratch space.

    Attributes
    ----------
    matrix : (p, P)
    largest : float
        Its largest eigenvalue.
    orientation : int
        The model's letter.
    diagonal : bool
        Whether M is always diagonal.
    projected : (K, p, P)
        M for each set of axes that the model has, or F if it has none.
    scratch : (p, P)
    ratios : (p,)
    """

    matrix: Floats
    largest: float
    orientation: int
    diagonal: bool
    projected: Floats
    scratch: Floats
    ratios: Floats


def encode_floor(floor: Floats, model: ModelSpec) -> KernelFloor:
    """The floor in the form that kernels take."""
    p, orientation = len(floor), "IEV".index(letters_of(model).orientation)
    matrices = aligned_zeros(2 + max(copies_of(model).orientations, 1), p, padded(p))
    matrices[:, :, :p] = floor
    diagonal = np.count_nonzero(floor) == np.count_nonzero(floor.diagonal())
    return KernelFloor(
        matrix=matrices[0],
        largest=float(floor.max() if diagonal else np.linalg.eigvalsh(floor)[-1]),
        orientation=orientation,
        diagonal=bool(diagonal and orientation == IDENTITY),
        projected=matrices[2:],
        scratch=matrices[1],
        ratios=np.zeros(p),
    )


@step
def project_floor(state: State, floor: KernelFloor, g: int) -> None:
    """M ← B F Bᵀ for the g-th set of axes."""
    if floor.orientation != IDENTITY:
        multiply(state.axes[g], floor.matrix, floor.scratch)
        for j in range(len(floor.matrix)):
            for k in range(j + 1):
                entry = dot_rows(floor.scratch, j, state.axes[g], k)
                floor.projected[g, j, k] = floor.projected[g, k, j] = entry


@step
def turn_floor(projected: Floats, i: int, j: int, turn: complex) -> None:
    """Update M for a turn of axes i and j by the angle of the unit number `turn`."""
    cosine, sine = turn.real, turn.imag
    along, cross, across = projected[i, i], projected[i, j], projected[j, j]
    for k in range(len(projected)):
        first, second = projected[i, k], projected[j, k]
        projected[i, k] = projected[k, i] = cosine * first + sine * second
        projected[j, k] = projected[k, j] = cosine * second - sine * first
    mixed = 2.0 * cosine * sine * cross
    projected[i, i] = cosine * cosine * along + sine * sine * across + mixed
    projected[j, j] = sine * sine * along + cosine * cosine * across - mixed
    cross = (cosine * cosine - sine * sine) * cross + cosine * sine * (across - along)
    projected[i, j] = projected[j, i] = cross


@step
def largest_ratio(state: State, floor: KernelFloor, first: int, count: int, j: int) -> float:
    """The largest M_jj / λA_j among `count` components from `first`."""
    largest = 0.0
    for g in range(first, first + count):
        own = floor.projected[g if floor.orientation == VARIABLE else 0, j, j]
        largest = max(largest, own / (state.volumes[g] * state.shapes[g, j]))
    return largest


@step
def exceeds_variance(state: State, first: int, count: int, least: float) -> bool:
    """Whether `count` components from `first` have more than this variance in every direction."""
    above = True
    for g in range(first, first + count):
        for j in range(state.means.shape[1]):
            above &= state.volumes[g] * state.shapes[g, j] > least
    return above


@step
def has_cholesky_factor(state: State, g: int, projected: Floats, factor: Floats) -> bool:
    """Whether diag(λA) − M is positive definite."""
    for j in range(len(projected)):
        for k in range(j + 1):
            entry = -projected[j, k]
            for m in range(k):
                entry -= factor[j, m] * factor[k, m]
            if k < j:
                factor[j, k] = entry * factor[k, k]
            else:
                entry += state.volumes[g] * state.shapes[g, j]
                if not entry > 0.0:
                    return False
                factor[j, j] = 1.0 / math.sqrt(entry)  # The diagonal is kept as its reciprocal.
    return True


@step
def is_above(state: State, floor: KernelFloor, first: int, count: int) -> bool:
    """Whether `count` components from `first` exceed the floor, given their M. NaN does not.

    Every ratio M_jj / λA_j must be below 1. That is enough if M is diagonal, or if their sum is.
    """
    for g in range(first, first + count):
        own, total = g if floor.orientation == VARIABLE else 0, 0.0
        for j in range(state.means.shape[1]):
            ratio = floor.projected[own, j, j] / (state.volumes[g] * state.shapes[g, j])
            if not ratio < 1.0:
                return False
            total += ratio
        settled = floor.diagonal or total < 1.0
        if not (settled or has_cholesky_factor(state, g, floor.projected[own], floor.scratch)):
            return False
    return True


@step
def is_mixture_above(state: State, floor: KernelFloor) -> bool:
    """Whether every component exceeds the floor, whatever the axes were before."""
    if exceeds_variance(state, 0, len(state.weights), floor.largest):
        return True
    for g in range(len(floor.projected)):
        project_floor(state, floor, g)
    return is_above(state, floor, 0, len(state.weights))
