"""The eight factor structures, and the parameters of a mixture that has one.

A structure's letters say whether the loadings Λ are shared, whether the uniquenesses Ψ are shared,
and whether Ψ is a multiple of the identity: each is Constrained or Unconstrained.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmaclust.families.factor.block import FactorAnalysers
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats

FACTOR_STRUCTURES = ("CCC", "CCU", "CUC", "CUU", "UCC", "UCU", "UUC", "UUU")


class FactorLetters(NamedTuple):
    """What a structure constrains."""

    shared_loadings: bool
    shared_uniquenesses: bool
    isotropic: bool


def letters_of(model: ModelSpec) -> FactorLetters:
    """The model's structure as a record."""
    return FactorLetters(*(letter == "C" for letter in model.structure))


def count_loadings(model: ModelSpec) -> int:
    """How many matrices of loadings the model has: 1 or G."""
    return 1 if letters_of(model).shared_loadings else model.n_components


def without_factors(model: ModelSpec) -> ModelSpec:
    """The model whose covariance is Ψ alone: EII, VII, EEI or VVI. Ψ has that model's prior."""
    _, shared, isotropic = letters_of(model)
    volume = "E" if shared else "V"
    return replace(model, structure=volume + ("I" if isotropic else volume) + "I", n_factors=0)


class FactorParameters(Parameters):
    """A mixture whose `covariances` (..., G, q + 1, p) hold Λᵀ and then the diagonal of Ψ.

    Shared parts are repeated for each component.
    """

    is_compact = True

    @classmethod
    def of(
        cls, weights: Floats, means: Floats, loadings: Floats, uniquenesses: Floats
    ) -> "FactorParameters":
        """From loadings (..., G, p, q) and uniquenesses (..., G, p)."""
        return cls(weights, means, np.concatenate([loadings.mT, uniquenesses[..., None, :]], -2))

    @property
    def loadings(self) -> Floats:
        """Λ, of shape (..., G, p, q)."""
        return self.covariances[..., :-1, :].mT

    @property
    def uniquenesses(self) -> Floats:
        """The diagonal of Ψ, of shape (..., G, p)."""
        return self.covariances[..., -1, :]

    @property
    def variances(self) -> Floats:
        """The diagonals of the covariances, of shape (..., G, p)."""
        return self.uniquenesses + np.square(self.loadings).sum(axis=-1)

    def expanded(self) -> Parameters:
        """The same mixture with whole covariance matrices."""
        diagonal = self.uniquenesses[..., None] * np.eye(self.means.shape[-1])
        return Parameters(self.weights, self.means, self.loadings @ self.loadings.mT + diagonal)

    def block(self) -> FactorAnalysers:
        """The laws of the components."""
        return FactorAnalysers(self.means, self.covariances)


def principal_rotation(loadings: Floats) -> Floats:
    """Loadings (..., p, q) turned to be orthogonal, longest first, and each summing above zero."""
    axes, lengths, _ = np.linalg.svd(loadings, full_matrices=False)
    return axes * lengths[..., None, :] * np.where(axes.sum(axis=-2, keepdims=True) < 0, -1, 1)
