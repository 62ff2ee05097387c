"""The parameters of a mixture, whole and split into volume, shape and orientation."""

from typing import NamedTuple

import numpy as np

from bmaclust.data.views import Scale
from bmaclust.families.gaussian.block import Gaussian
from bmaclust.model.block import ClusterBlock, LevelBlock
from bmaclust.model.spec import Structure
from bmaclust.support.arrays import Floats


class Parameters(NamedTuple):
    """Proportions (..., G), means (..., G, p) and covariances (..., G, p, p)."""

    weights: Floats
    means: Floats
    covariances: Floats

    @property
    def is_compact(self) -> bool:
        """Whether the covariances are held in a smaller form, whose last axis is the columns."""
        return False

    @property
    def variances(self) -> Floats:
        """The diagonals of the covariances, of shape (..., G, p)."""
        return self.covariances if self.is_compact else self.covariances.diagonal(0, -2, -1)

    @property
    def profiles(self) -> tuple[Floats, Floats]:
        """Means and variances (..., G, k) by which to tell whether two fits have one partition."""
        return self.means, self.variances

    def level_block(self) -> LevelBlock | None:
        """The laws of any categorical columns."""
        return None

    def expanded(self) -> "Parameters":
        """The same mixture with whole covariance matrices."""
        return self

    def block(self) -> ClusterBlock:
        """The laws of the components of one mixture."""
        return Gaussian(self.means, self.covariances)

    def to_user(self, scale: Scale) -> "Parameters":
        """The same mixture in the user's units."""
        covariances = scale.covariances_to_user(self.expanded().covariances)
        return Parameters(self.weights.copy(), scale.to_user(self.means), covariances)

    def to_working(self, scale: Scale) -> "Parameters":
        """The same mixture on the working scale."""
        covariances = scale.covariances_to_working(self.covariances)
        return Parameters(self.weights, scale.to_working(self.means), covariances)


class CompactParameters(Parameters):
    """A mixture with only the diagonals (..., G, p) of its covariances, as wide data gives.

    `evaluate` takes it; everything else needs it `expanded`.
    """

    is_compact = True

    def expanded(self) -> Parameters:
        """The same mixture with whole covariance matrices."""
        covariances = self.covariances[..., None] * np.eye(self.means.shape[-1])
        return Parameters(self.weights, self.means, covariances)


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
