"""The 14 covariance structures, and the models that they make with a number of components.

A component's covariance is Σ_g = λ_g D_g A_g D_gᵀ. A structure's letters say whether the volume
λ, the shape A and the orientation D are Equal across components, Variable, or the Identity.
"""

from collections.abc import Iterable
from itertools import islice
from numbers import Integral
from typing import Any, NamedTuple

from bmaclust.support.limits import MAX_COMPONENTS
from bmaclust.support.options import check_choice, check_count

STRUCTURES = (
    *("EII", "VII"),
    *("EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE"),
    *("EEV", "VEV", "EVV", "VVV"),
)

# A longer list of G would take minutes just to be marked as skipped.
MOST_COUNTS = 100_000


def count_copies(letter: str, n_components: int) -> int:
    """How many free copies of a volume, shape or orientation a letter stands for."""
    return {"I": 0, "E": 1, "V": n_components}[letter]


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


class Model(NamedTuple):
    """A structure's name and a number of components. Equal to the plain tuple ``("VEV", 3)``."""

    structure: str
    n_components: int

    def __str__(self) -> str:
        return f"{self.structure} {self.n_components}"

    @property
    def letters(self) -> Structure:
        """The structure as a record."""
        return Structure(*self.structure)

    def count_parameters(self, n_columns: int) -> int:
        """The number of free parameters, ρ."""
        G, p = self.n_components, n_columns
        volumes, shapes, orientations = (count_copies(letter, G) for letter in self.structure)
        return G - 1 + G * p + volumes + shapes * (p - 1) + orientations * p * (p - 1) // 2

    def seed_words(self) -> tuple[int, int]:
        """Numbers that give this model a random stream of its own, whatever else is in the grid."""
        return STRUCTURES.index(self.structure), self.n_components


def distinct_model(structure: Any, n_components: Any, n_columns: int) -> Model:
    """The one name under which a model is counted.

    With one component, Variable is the same as Equal; with one column there is no shape and no
    orientation. Counting such aliases apart would multiply their weight.
    """
    name = structure.upper() if isinstance(structure, str) else structure
    check_choice("structure", name, STRUCTURES)
    n_components = check_count("n_components", n_components)
    if n_columns == 1:
        name = name[0] + "II"
    if n_components == 1:
        name = name.replace("V", "E")
    return Model(name, n_components)


def read_model(key: Any, n_columns: int) -> Model:
    """Read a caller's ``("VEV", 3)``, or its label ``"VEV 3"``."""
    parts = key.split() if isinstance(key, str) else key
    if not isinstance(parts, tuple | list) or len(parts) != 2:
        raise ValueError(f'{key!r} does not name a model. Write it as ("VEV", 3).')
    structure, count = parts
    if isinstance(key, str) and count.isdigit():
        count = int(count)
    return distinct_model(structure, count, n_columns)


def model_grid(structures: Any, n_components: Any, n_columns: int) -> list[Model]:
    """Each distinct model once, in order of G and then of `STRUCTURES`."""
    names = [structures] if isinstance(structures, str) else structures
    counts = [n_components] if isinstance(n_components, Integral) else n_components
    if not isinstance(names, Iterable) or not (names := list(names)):
        raise ValueError(f"structures={structures!r} names no structure. See bc.STRUCTURES.")
    if not isinstance(counts, Iterable) or not (counts := list(islice(counts, MOST_COUNTS + 1))):
        raise ValueError(
            f"n_components={n_components!r} holds no number of components. "
            "Give a whole number, or several: range(1, 10)."
        )
    if len(counts) > MOST_COUNTS:
        raise ValueError(
            f"n_components holds more than {MOST_COUNTS:,} numbers, and no model of more than "
            f"{MAX_COMPONENTS} components is fitted. Give a shorter range: range(1, 10)."
        )
    models = {distinct_model(name, count, n_columns) for name in names for count in counts}
    return sorted(models, key=lambda model: model.seed_words()[::-1])
