"""Covariances split into volume, shape and orientation, and many mixtures in that form."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bmaclust.families.gaussian.structures import Structure, copies_of, letters_of
from bmaclust.families.shared.parameters import GaussianParameters, NormalPoints
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats


class Factors(NamedTuple):
    """Σ_g = λ_g D_g A_g D_gᵀ, with shared factors repeated for each component.

    Attributes
    ----------
    volumes : ndarray of shape (..., G)
    log_shapes : ndarray of shape (..., G, p)
        The diagonal of log A, which sums to zero.
    orientations : ndarray of shape (..., G, p, p)
        Orthogonal matrices whose columns are the axes.
    """

    volumes: Floats
    log_shapes: Floats
    orientations: Floats

    def covariances(self) -> Floats:
        """Multiply the factors out."""
        deviations = np.sqrt(self.volumes[..., None] * np.exp(self.log_shapes))
        root = self.orientations * deviations[..., None, :]
        return root @ root.mT


def factorize(structure: Structure, covariances: Floats) -> Factors:
    """Split covariances (..., G, p, p) into factors that obey `structure` exactly.

    Covariances that obey it are reproduced; any others are replaced by a nearby set that does.
    """
    G, p = covariances.shape[-3], covariances.shape[-1]
    if structure.orientation == "I":
        orientations = np.broadcast_to(np.eye(p), covariances.shape)
    elif structure.orientation == "E":
        # Matrices with common axes share them with any blend. Unequal coefficients keep the
        # blend's eigenvalues apart where the components' shapes mirror each other.
        sizes = np.trace(covariances, axis1=-2, axis2=-1)
        blend = (covariances * (np.sqrt(np.arange(2, G + 2)) / sizes)[..., None, None]).sum(axis=-3)
        orientations = np.broadcast_to(np.linalg.eigh(blend)[1][..., None, :, :], covariances.shape)
    else:
        orientations = np.linalg.eigh(covariances)[1]
    variances = ((covariances @ orientations) * orientations).sum(axis=-2)
    log_variances = np.log(np.maximum(variances, np.finfo(float).tiny))
    log_volumes = log_variances.mean(axis=-1, keepdims=True)
    return Factors(
        np.exp(_share(log_volumes, structure.volume))[..., 0],
        _share(log_variances - log_volumes, structure.shape),
        orientations.copy(),
    )


def _share(logs: Floats, letter: str) -> Floats:
    """Impose a letter on logarithms (..., G, k)."""
    if letter == "I":
        return np.zeros_like(logs)
    if letter == "E":
        return np.broadcast_to(logs.mean(axis=-2, keepdims=True), logs.shape).copy()
    return logs


def constraint_gap(structure: Structure, covariances: Floats) -> float:
    """How far covariances are from obeying `structure`, relative to their own size."""
    nearest = factorize(structure, covariances).covariances()
    deviations = np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
    sizes = deviations[..., :, None] * deviations[..., None, :]
    return float(np.max(np.abs(nearest - covariances) / sizes))


@dataclass(frozen=True, eq=False)
class GaussianPoints(NormalPoints):
    """N mixtures with Σ_g = λ_g D_g A_g D_gᵀ.

    `orientations` (N, K, p, p) have the axes in their columns. K is 0, 1 or G for the letter I, E
    or V.
    """

    orientations: Floats

    def to_parameters(self, centre: Floats) -> GaussianParameters:
        axes = self.orientations if self.orientations.shape[1] else np.eye(len(centre))
        covariances = Factors(self.volumes, self.log_shapes, axes).covariances()
        return GaussianParameters(self.weights, self.means + centre, covariances)

    def precisions(self) -> tuple[Floats, Floats]:
        inverse = replace(self, volumes=1 / self.volumes, log_shapes=-self.log_shapes)
        return inverse.covariances(), 0.5 * self.means.shape[2] * np.log(self.volumes)

    def log_matrices(self) -> Floats:
        """D log(A) Dᵀ, of shape (N, G, p, p). The orientation must not be the identity."""
        return (self.orientations * self.log_shapes[..., None, :]) @ self.orientations.mT


def empty_points(model: ModelSpec, count: int) -> GaussianPoints:
    """Room for `count` points."""
    G, p, K = model.n_components, model.n_columns, copies_of(model).orientations
    return GaussianPoints(*(np.zeros((count, *s)) for s in ((G,), (G, p), (G,), (G, p), (K, p, p))))


def as_points(model: ModelSpec, parameters: GaussianParameters, centre: Floats) -> GaussianPoints:
    """Factor mixtures on the working scale, flattening any leading axes."""
    G, p = parameters.means.shape[-2:]
    factors = factorize(letters_of(model), parameters.covariances.reshape(-1, G, p, p))
    orientations = factors.orientations[:, : copies_of(model).orientations]
    weights, means = parameters.weights.reshape(-1, G), parameters.means.reshape(-1, G, p) - centre
    return GaussianPoints(weights, means, factors.volumes, factors.log_shapes, orientations)
