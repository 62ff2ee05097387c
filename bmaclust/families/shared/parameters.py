"""The parameters of mixtures with normal components, and many values of them."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bmaclust.data.views import Scale
from bmaclust.families.shared.block import Gaussian
from bmaclust.model.block import ClusterBlock
from bmaclust.model.parameters import Parameters, Points
from bmaclust.support.arrays import Floats, Integers

# Keeps a covariance that is singular to within rounding, as a prior draw can be, invertible.
RIDGE = 1e-12


@dataclass(frozen=True, eq=False)
class NormalParameters(Parameters):
    """A mixture of normal components. Each subclass holds their covariances in its own form."""

    weights: Floats
    means: Floats

    @abstractmethod
    def expanded(self) -> "GaussianParameters":
        """The same mixture with whole covariance matrices."""

    def shifted(self, offset: Floats) -> Self:
        return replace(self, means=self.means + offset)

    def to_user(self, scale: Scale) -> "GaussianParameters":
        covariances = scale.covariances_to_user(self.expanded().covariances)
        return GaussianParameters(self.weights.copy(), scale.to_user(self.means), covariances)


@dataclass(frozen=True, eq=False)
class GaussianParameters(NormalParameters):
    """A mixture with whole `covariances` (..., G, p, p)."""

    covariances: Floats

    @property
    def profiles(self) -> tuple[Floats, Floats]:
        return self.means, self.covariances.diagonal(0, -2, -1)

    def block(self) -> ClusterBlock:
        return Gaussian(self.means, self.covariances)

    def take_columns(self, columns: Integers) -> Self:
        covariances = self.covariances[..., columns[:, None], columns]
        return replace(self, means=self.means[..., columns], covariances=covariances)

    def expanded(self) -> "GaussianParameters":
        return self

    def to_working(self, scale: Scale) -> "GaussianParameters":
        """The same mixture on the working scale."""
        covariances = scale.covariances_to_working(self.covariances)
        return GaussianParameters(self.weights, scale.to_working(self.means), covariances)


@dataclass(frozen=True, eq=False)
class DiagonalParameters(NormalParameters):
    """A mixture whose covariances are diagonal, held as `variances` (..., G, p) to save room."""

    variances: Floats

    @property
    def profiles(self) -> tuple[Floats, Floats]:
        return self.means, self.variances

    def block(self) -> Gaussian:
        return Gaussian(self.means, self.variances)

    def take_columns(self, columns: Integers) -> Self:
        return replace(self, means=self.means[..., columns], variances=self.variances[..., columns])

    def expanded(self) -> GaussianParameters:
        covariances = self.variances[..., None] * np.eye(self.means.shape[-1])
        return GaussianParameters(self.weights, self.means, covariances)


def as_gaussian(parameters: Parameters) -> GaussianParameters:
    """A mixture of any family of normal components, with whole covariance matrices."""
    assert isinstance(parameters, NormalParameters)
    return parameters.expanded()


@dataclass(frozen=True, eq=False)
class NormalPoints(Points):
    """N mixtures with the diagonal covariances λ_g A_g, which a subclass rotates or adds to.

    Attributes
    ----------
    weights, volumes : ndarray of shape (N, G)
    means, log_shapes : ndarray of shape (N, G, p)
        `log_shapes` are the diagonals of log A_g, which sum to zero.
    """

    weights: Floats
    means: Floats
    volumes: Floats
    log_shapes: Floats

    @property
    def diagonals(self) -> Floats:
        """The diagonals (N, G, p) of λ_g A_g."""
        return self.volumes[..., None] * np.exp(self.log_shapes)

    def to_parameters(self, centre: Floats) -> NormalParameters:
        return DiagonalParameters(self.weights, self.means + centre, self.diagonals)

    def covariances(self) -> Floats:
        """The whole covariance matrices (N, G, p, p)."""
        return self.to_parameters(np.zeros(self.means.shape[2])).expanded().covariances

    def precisions(self) -> tuple[Floats, Floats]:
        """Σ⁻¹ (N, G, p, p), and half of log det Σ (N, G)."""
        covariances = self.covariances()
        return np.asarray(np.linalg.inv(covariances), float), np.linalg.slogdet(covariances)[1] / 2

    def divergences(self, centre: Floats, fit: Parameters) -> Floats:
        (precisions, log_roots), means = self.precisions(), self.means + centre
        gaps = fit.means - means[:, :, None]
        squares = ((gaps @ precisions) * gaps).sum(axis=3)
        squares += np.tensordot(precisions, as_gaussian(fit).covariances, axes=([2, 3], [1, 2]))
        own = log_roots - np.log(self.weights)
        return fit.weights * (0.5 * squares + own[:, :, None])

    def label_free(self) -> dict[str, Floats]:
        """The weighted mean of the log volumes, if there are numeric columns."""
        logs = (self.weights * np.log(self.volumes)).sum(axis=1)
        return {"the mean log volume": logs} if self.means.size else {}

    def squared_separations(self) -> Floats:
        """Each mixture's least (μ_g − μ_h)ᵀ ((Σ_g + Σ_h)/2)⁻¹ (μ_g − μ_h)."""
        (N, G, p), means = self.means.shape, self.means
        least, covariances = np.full(N, np.inf), self.covariances() * (1 + RIDGE * np.eye(p))
        for g in range(1, G):
            gaps = means[:, :g] - means[:, g, None]
            pooled = (covariances[:, :g] + covariances[:, g, None]) / 2
            squares = (gaps * np.linalg.solve(pooled, gaps[..., None])[..., 0]).sum(axis=2)
            least = np.minimum(least, np.nan_to_num(squares).min(axis=1))
        return least
