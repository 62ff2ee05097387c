"""The 14 covariance structures, and the models that they make with a number of components.

A component's covariance is Σ_g = λ_g D_g A_g D_gᵀ. A structure's letters say whether the volume
λ, the shape A and the orientation D are Equal across components, Variable, or the Identity.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.views import PLAIN, TRANSFORMS, View
from bmaclust.support.arguments import check_choice, check_count
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.limits import MAX_COMPONENTS

STRUCTURES = (
    *("EII", "VII"),
    *("EEI", "VEI", "EVI", "VVI"),
    *("EEE", "VEE", "EVE", "VVE"),
    *("EEV", "VEV", "EVV", "VVV"),
)

# A longer list of G would take minutes just to be marked as skipped.
MOST_COUNTS = 100_000
# The word that marks a model with noise, and what sets its random stream apart from any view's.
NOISE, NOISE_SEED = "noise", 100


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


@dataclass(frozen=True)
class ModelSpec:
    """What a model is: a structure and a number of components, fitted to one view of the data.

    The first `n_known` components are the known classes, in order. With `noise` there is also a
    uniform component, which comes last.
    """

    structure: str
    n_components: int
    view: View
    noise: bool = False
    n_known: int = 0

    def __str__(self) -> str:
        return self.name

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.seed)

    @property
    def name(self) -> str:
        """How results and messages name it."""
        return " ".join(map(str, self.key))

    @property
    def key(self) -> tuple[Any, ...]:
        """How a caller looks it up."""
        view = () if self.view.name == PLAIN else (self.view.name,)
        return self.structure, self.n_components, *view, *(NOISE,) * self.noise

    @cached_property
    def seed(self) -> tuple[int, ...]:
        """Numbers that give this model a random stream of its own, whatever else is in the grid."""
        view = () if self.view.name == PLAIN else (TRANSFORMS.index(self.view.name),)
        noise = (NOISE_SEED,) * self.noise
        return STRUCTURES.index(self.structure), self.n_components, *view, *noise

    @cached_property
    def letters(self) -> Structure:
        """The structure as a record."""
        return Structure(*self.structure)

    @cached_property
    def copies(self) -> "Copies":
        """How many free volumes, shapes and orientations it has."""
        return Copies(*({"I": 0, "E": 1, "V": self.n_components}[k] for k in self.structure))

    @property
    def n_columns(self) -> int:
        """The number of columns, p."""
        return self.view.n_columns

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters, ρ. Noise has two: its proportion and its volume."""
        G, p, (volumes, shapes, orientations) = self.n_components, self.n_columns, self.copies
        covariances = volumes + shapes * (p - 1) + orientations * p * (p - 1) // 2
        return G - 1 + G * p + covariances + self.view.n_parameters + 2 * self.noise

    @property
    def log_jacobian(self) -> float:
        """What its view adds to a log-likelihood or a log evidence."""
        return self.view.log_jacobian

    @property
    def log_widths(self) -> Floats | None:
        """The sides of its noise's box, or None if it has no noise."""
        return self.view.log_widths if self.noise else None

    @property
    def log_symmetries(self) -> float:
        """The log number of identical copies of its posterior.

        They are the labellings of the components that are not known classes and, where D is
        explicit, p! orders of the axes and 2^p signs for each D.
        """
        p, axes = self.n_columns, 0.0
        if self.letters.has_explicit_orientation:
            axes = math.lgamma(p + 1) + self.copies.orientations * p * math.log(2)
        return math.lgamma(self.n_components - self.n_known + 1) + axes

    def proportions(self, weights: Floats) -> Floats:
        """The proportions of all components, from the G `weights` that compiled code works with."""
        rest = np.maximum(1 - weights.sum(axis=-1, keepdims=True), TINY)
        return np.concatenate([weights, rest], axis=-1) if self.noise else weights


def distinct_structure(structure: str, n_components: int, n_columns: int) -> str:
    """The one name under which a structure is counted.

    With one component, Variable is the same as Equal; with one column there is no shape and no
    orientation. Counting such aliases apart would multiply their weight.
    """
    structure = structure[0] + "II" if n_columns == 1 else structure
    return structure.replace("V", "E") if n_components == 1 else structure


def distinct_model(structure: Any, n_components: Any, view: View) -> ModelSpec:
    """Check a caller's structure and number of components, and give the model that they equal."""
    name = structure.upper() if isinstance(structure, str) else structure
    check_choice("structure", name, STRUCTURES)
    n_components = check_count("n_components", n_components)
    return ModelSpec(distinct_structure(name, n_components, view.n_columns), n_components, view)


def read_model(key: Any, kinds: Sequence[ModelSpec]) -> ModelSpec:
    """Read a caller's ``("VEV", 3)`` or ``("VEV", 3, "power", "noise")``, or its name, ``"VEV 3"``.

    It has the view and the noise of the first of `kinds` that has all that the key names.
    """
    parts = key.split() if isinstance(key, str) else key
    if not isinstance(parts, tuple | list) or len(parts) < 2:
        raise ValueError(f'{key!r} does not name a model. Write it as ("VEV", 3).')
    structure, count, *words = parts
    if isinstance(key, str) and count.isdigit():
        count = int(count)
    named = {check_choice("The variant of a model", word, (*TRANSFORMS, NOISE)) for word in words}
    kind = next((k for k in kinds if named <= {k.view.name, *k.key[2:]}), None)
    if kind is None:
        raise ValueError(f"{key!r} is of a kind that was not fitted. See transforms and noise.")
    model = replace(
        distinct_model(structure, count, kind.view), noise=kind.noise, n_known=kind.n_known
    )
    check_room_for_classes(model.n_components, model.n_known)
    return model


def check_room_for_classes(n_components: int, n_known: int) -> None:
    """Refuse a model with fewer components than there are known classes."""
    if n_components < n_known:
        raise ValueError(
            f"known_labels holds {n_known} classes, which is more classes than the {n_components} "
            f"components allowed. Each needs one: n_components=range({n_known}, {n_known + 4})."
        )


def model_grid(structures: Any, n_components: Any, view: View) -> dict[ModelSpec, tuple[str, ...]]:
    """Each distinct model once, by G and then as in `STRUCTURES`, with the names asked for."""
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
    aliases: dict[ModelSpec, tuple[str, ...]] = defaultdict(tuple)
    for name, count in product(names, counts):
        aliases[distinct_model(name, count, view)] += (name.upper(),)
    return {model: aliases[model] for model in sorted(aliases, key=lambda m: m.seed[::-1])}
