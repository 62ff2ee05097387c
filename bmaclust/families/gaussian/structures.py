"""The 14 Gaussian structures, and what follows from their letters.

A component's covariance is Σ_g = λ_g D_g A_g D_gᵀ. A structure's letters say whether the volume
λ, the shape A and the orientation D are Equal across components, Variable, or the Identity.
"""

from typing import NamedTuple

from bmaclust.model.spec import ModelSpec

STRUCTURES = (
    *("EII", "VII"),
    *("EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE"),
    *("EEV", "VEV", "EVV", "VVV"),
)


class Copies(NamedTuple):
    """Counts of a model's free parts: 0, 1 or G for the letter I, E or V."""

    volumes: int
    shapes: int
    orientations: int


class Structure(NamedTuple):
    """The three letters of a structure: ``Structure(*"VEV")``."""

    volume: str
    shape: str
    orientation: str

    @property
    def has_free_matrix(self) -> bool:
        """Whether D A Dᵀ is any matrix of determinant one (EEE, VEE, EVV, VVV)."""
        return self.shape == self.orientation != "I"

    @property
    def has_explicit_orientation(self) -> bool:
        """Whether D must be held apart from A, because only one is shared (EVE, VVE, EEV, VEV)."""
        return self.orientation not in ("I", self.shape)

    @property
    def has_spectral_shape(self) -> bool:
        """Whether the prior takes log A as the eigenvalues of a random symmetric matrix."""
        return self.has_free_matrix or self.orientation == "V"

    @property
    def has_repulsion(self) -> bool:
        """Whether A, held apart from D, has the density of eigenvalues: EEV and VEV."""
        return self.has_spectral_shape and not self.has_free_matrix


def letters_of(model: ModelSpec) -> Structure:
    """The model's structure as a record."""
    assert model.structure in STRUCTURES
    return Structure(*model.structure)


def copies_of(model: ModelSpec) -> Copies:
    """How many free volumes, shapes and orientations the model has."""
    return Copies(*({"I": 0, "E": 1, "V": model.n_components}[k] for k in model.structure))
