"""The parameters of a factor mixture, and many values of them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bmaclust.families.factor.block import FactorAnalysers
from bmaclust.families.factor.structures import count_loadings
from bmaclust.families.shared.parameters import GaussianParameters, NormalParameters, NormalPoints
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class FactorParameters(NormalParameters):
    """A mixture with `loadings` (..., G, p, q) and `uniquenesses` (..., G, p).

    Shared parts are repeated for each component.
    """

    loadings: Floats
    uniquenesses: Floats

    @property
    def profiles(self) -> tuple[Floats, Floats]:
        return self.means, self.uniquenesses + np.square(self.loadings).sum(axis=-1)

    def block(self) -> FactorAnalysers:
        return FactorAnalysers(self.means, self.loadings, self.uniquenesses)

    def take_columns(self, columns: Integers) -> Self:
        means, uniquenesses = self.means[..., columns], self.uniquenesses[..., columns]
        return type(self)(self.weights, means, self.loadings[..., columns, :], uniquenesses)

    def expanded(self) -> GaussianParameters:
        diagonal = self.uniquenesses[..., None] * np.eye(self.means.shape[-1])
        covariances = self.loadings @ self.loadings.mT + diagonal
        return GaussianParameters(self.weights, self.means, covariances)


@dataclass(frozen=True, eq=False)
class FactorPoints(NormalPoints):
    """N factor mixtures, with `loadings` (N, 1 or G, p, q). The `diagonals` are those of Ψ."""

    loadings: Floats

    @classmethod
    def of(cls, model: ModelSpec, centred: FactorParameters) -> "FactorPoints":
        """The points of a stack of mixtures."""
        logs = np.log(centred.uniquenesses)
        log_volumes, loadings = logs.mean(axis=2), centred.loadings[:, : count_loadings(model)]
        shapes = logs - log_volumes[..., None]
        return cls(centred.weights, centred.means, np.exp(log_volumes), shapes, loadings.copy())

    def to_parameters(self, centre: Floats) -> FactorParameters:
        loadings = np.broadcast_to(self.loadings, (*self.means.shape, self.loadings.shape[-1]))
        return FactorParameters(self.weights, self.means + centre, loadings, self.diagonals)


def principal_rotation(loadings: Floats) -> Floats:
    """Loadings (..., p, q) turned to be orthogonal, longest first, and each summing above zero."""
    axes, lengths, _ = np.linalg.svd(loadings, full_matrices=False)
    return axes * lengths[..., None, :] * np.where(axes.sum(axis=-2, keepdims=True) < 0, -1, 1)
