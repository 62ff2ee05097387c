"""The eight factor structures, and what follows from their letters.

A structure's letters say whether the loadings Λ are shared, whether the uniquenesses Ψ are shared,
and whether Ψ is a multiple of the identity: each is Constrained or Unconstrained.
"""

from typing import NamedTuple

from bmaclust.model.spec import ModelSpec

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


def count_uniquenesses(model: ModelSpec) -> tuple[int, int]:
    """How many volumes λ and how many shapes A the model has, where Ψ = λ A."""
    _, shared, isotropic = letters_of(model)
    count = 1 if shared else model.n_components
    return count, 0 if isotropic else count
