"""What a model is, and how a caller names one."""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import cached_property
from itertools import islice, product
from numbers import Integral
from typing import Any

import numpy as np

from bmaclust.data.views import PLAIN, TRANSFORMS, View
from bmaclust.support.arguments import check_choice, check_count, warn_unused
from bmaclust.support.arrays import TINY, Floats
from bmaclust.support.limits import MAX_COMPONENTS

# The one structure of a table with no numeric column: latent class analysis.
LATENT_CLASSES = "LCA"

# A longer list of G would take minutes just to be marked as skipped.
MOST_COUNTS = 100_000
# The word that marks a model with noise, and what sets its random stream apart from any view's.
NOISE, NOISE_SEED = "noise", 100
# Each factor adds this to the number of a structure in its seed.
FACTOR_SEED = 100


class Feature(StrEnum):
    """What some families cannot do. Each value is the argument that asks for it."""

    WBIC = 'method="wbic"'
    BUILD = "build="
    DRAWS = "draws= in bc.evidence"
    PRIORS = "priors="
    COMPONENT = "component="
    FROM_PARAMETERS = "from_parameters"


class Structures(ABC):
    """The part of a `Family` that names its models and counts their parameters.

    Attributes
    ----------
    structures : tuple of str
    first_seed : int
        Structures are numbered from here, and the numbers seed their random streams.
    default_factors : sequence of int
        The numbers of factors in the default grid. It is ``(0,)`` for a family without factors.
    unsupported : frozenset of Feature
        What does not work for its models. `remedy` is the sentence that follows a refusal.
    """

    structures: tuple[str, ...]
    first_seed: int
    default_factors: Sequence[int] = (0,)
    unsupported: frozenset[Feature] = frozenset()
    remedy: str = ""

    @property
    def has_factors(self) -> bool:
        """Whether its models have a number of factors."""
        return any(self.default_factors)

    @abstractmethod
    def distinct_structure(self, structure: str, n_components: int, n_columns: int) -> str:
        """The one name under which a structure is counted. Aliases would multiply its weight."""

    @abstractmethod
    def spread_parts(self, model: "ModelSpec") -> list[tuple[int, int]]:
        """For each parameter of the spread about the means, its copies and its free values."""

    def n_level_parameters(self, model: "ModelSpec") -> int:
        """The number of free parameters that describe categorical columns."""
        return 0

    def log_symmetries(self, model: "ModelSpec") -> float:
        """The log number of copies of the posterior in its chart, beyond those of the labels."""
        return 0.0

    def why_unidentified(self, model: "ModelSpec") -> str:
        """Why no number of rows could determine the model's parameters, or nothing."""
        return ""

    def why_not_unique(self, model: "ModelSpec") -> str:
        """Why other parameters fit as well, although the model can be fitted; or nothing."""
        return ""

    @abstractmethod
    def point_size(self, model: "ModelSpec") -> int:
        """The number of floats that one posterior draw takes."""


# By structure: the families for numeric columns alone, and for tables with categorical columns.
FAMILIES: dict[str, Structures] = {}
WITH_CATEGORIES: dict[str, Structures] = {}


@dataclass(frozen=True)
class ModelSpec:
    """What a model is: a structure and a number of components, fitted to one view of the data.

    The first `n_known` components are the known classes, in order. With `noise` there is also a
    uniform component, which comes last. `n_factors` is 0 in a family without factors. `build` is
    the name that a caller gave to a model of their own, and is otherwise empty. `table` tells
    apart the copies of a model that one search fits to the many tables of a bootstrap.
    """

    structure: str
    n_components: int
    view: View
    noise: bool = False
    n_known: int = 0
    n_factors: int = 0
    build: str = ""
    table: int = 0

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
    def family(self) -> Structures:
        """What names and counts it. `family.family_of` gives the whole family."""
        return (WITH_CATEGORIES if self.view.categories else FAMILIES)[self.structure]

    @property
    def variant(self) -> tuple[str, ...]:
        """The words for its view and its noise, if they are not the plain ones."""
        view = () if self.view.name == PLAIN else (self.view.name,)
        return *view, *(NOISE,) * self.noise

    @property
    def key(self) -> tuple[Any, ...]:
        """How a caller looks it up."""
        factors = (self.n_factors,) if self.n_factors else ()
        return self.structure, self.n_components, *factors, *self.variant, *self.build.split()

    @property
    def unnamed(self) -> "ModelSpec":
        """The model of the grid that a caller's named model varies."""
        return replace(self, build="") if self.build else self

    @cached_property
    def seed(self) -> tuple[int, ...]:
        """Numbers that give this model a random stream of its own, whatever else is in the grid."""
        view = () if self.view.name == PLAIN else (TRANSFORMS.index(self.view.name),)
        noise, family = (NOISE_SEED,) * self.noise, self.family
        table = (self.table,) if self.table else ()
        number = family.first_seed + family.structures.index(self.structure)
        return number + FACTOR_SEED * self.n_factors, self.n_components, *view, *noise, *table

    @property
    def n_columns(self) -> int:
        """The number of numeric columns, p."""
        return self.view.n_columns

    @cached_property
    def n_parameters(self) -> int:
        """The number of free parameters, ρ. Noise has two: its proportion and its volume."""
        G, p = self.n_components, self.n_columns
        spreads = sum(copies * size for copies, size in self.family.spread_parts(self))
        others = self.n_level_parameters + self.view.n_parameters + 2 * self.noise
        return G - 1 + G * p + spreads + others

    @property
    def n_level_parameters(self) -> int:
        """The part of ρ that describes categorical columns."""
        return self.family.n_level_parameters(self)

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

        They are the labellings of the components that are not known classes, times any that its
        family has.
        """
        return math.lgamma(self.n_components - self.n_known + 1) + self.family.log_symmetries(self)

    def proportions(self, weights: Floats) -> Floats:
        """The proportions of all components, from the G `weights` that compiled code works with."""
        rest = np.maximum(1 - weights.sum(axis=-1, keepdims=True), TINY)
        return np.concatenate([weights, rest], axis=-1) if self.noise else weights


def distinct_structure(structure: str, n_components: int, n_columns: int) -> str:
    """The one name under which a structure is counted."""
    if not n_columns:
        return LATENT_CLASSES
    return FAMILIES[structure].distinct_structure(structure, n_components, n_columns)


def read_structure(structure: Any) -> str:
    """Check a caller's structure."""
    name = structure.upper() if isinstance(structure, str) else structure
    return check_choice("structure", name, list(FAMILIES))


def distinct_model(
    structure: Any, n_components: Any, view: View, n_factors: Any = None
) -> ModelSpec:
    """Check a caller's structure and numbers, and give the model that they equal."""
    name, G = read_structure(structure), check_count("n_components", n_components)
    if not view.n_columns:
        return ModelSpec(LATENT_CLASSES, G, view)
    if name == LATENT_CLASSES:
        raise ValueError(
            f"{name} is for tables whose columns are all categorical, and this has "
            f"{view.n_columns} of numbers. Name those in categorical=, or use bc.STRUCTURES."
        )
    if FAMILIES[name].has_factors and n_factors is None:
        raise ValueError(
            f'{name} needs a number of factors too. Name the model as ("{name}", {G}, 2), or pass '
            "n_factors=2 to bc.build_model."
        )
    if not FAMILIES[name].has_factors and n_factors is not None:
        raise ValueError(
            f"{name} has no factors. Leave their number out, or use one of bc.FACTOR_STRUCTURES."
        )
    q = 0 if n_factors is None else check_count("n_factors", n_factors)
    return ModelSpec(distinct_structure(name, G, view.n_columns), G, view, n_factors=q)


def require_identified(model: ModelSpec) -> ModelSpec:
    """Return a model that was asked for by name, unless the columns cannot identify it."""
    if reason := model.family.why_unidentified(model):
        raise ValueError(f"{model} cannot be estimated. {reason}")
    return model


def require_support(models: Iterable[ModelSpec], feature: Feature) -> None:
    """Refuse an argument that does not work for the family of one of the models."""
    if model := next((model for model in models if feature in model.family.unsupported), None):
        raise ValueError(
            f"{feature} does not take {model}, or any other model of its family. "
            f"{model.family.remedy}"
        )


def read_model(key: Any, kinds: Sequence[ModelSpec], builds: Collection[str] = ()) -> ModelSpec:
    """Read a caller's ``("VEV", 3)`` or ``("CUU", 3, 4, "power")``, or its name, ``"VEV 3"``.

    It has the view and the noise of the first of `kinds` that has all that the key names. The
    key may end with one of `builds`, the names of a caller's own models.
    """
    parts = key
    if isinstance(key, str):
        parts = [int(part) if part.isdecimal() else part for part in key.split()]
    if not isinstance(parts, tuple | list) or len(parts) < 2:
        raise ValueError(f'{key!r} does not name a model. Write it as ("VEV", 3).')
    structure, count, *words = parts
    n_factors = words.pop(0) if words and not isinstance(words[0], str) else None
    build = words.pop() if words and words[-1] in list(builds) else ""
    variants = (*TRANSFORMS, NOISE, *builds)
    named = {check_choice("The variant of a model", word, variants) for word in words}
    kind = next((k for k in kinds if named <= {k.view.name, *k.variant}), None)
    if kind is None:
        raise ValueError(f"{key!r} is of a kind that was not fitted. See transforms and noise.")
    model = distinct_model(structure, count, kind.view, n_factors)
    check_room_for_classes(model.n_components, kind.n_known)
    return replace(model, noise=kind.noise, n_known=kind.n_known, build=build)


def check_build_name(name: Any) -> None:
    """Refuse a name for a caller's models that could not be read back from a model's name."""
    taken = (*TRANSFORMS, NOISE)
    if not isinstance(name, str) or name.split() != [name] or name.isdecimal() or name in taken:
        raise ValueError(
            f'{name!r} cannot name a build. Use one word, such as "t", that is not a number or '
            f"one of {', '.join(map(repr, taken))}."
        )


def check_room_for_classes(n_components: int, n_known: int) -> None:
    """Refuse a model with fewer components than there are known classes."""
    if n_components < n_known:
        raise ValueError(
            f"known_labels holds {n_known} classes, which is more classes than the {n_components} "
            f"components allowed. Each needs one: n_components=range({n_known}, {n_known + 4})."
        )


def model_grid(
    structures: Any, n_components: Any, view: View, n_factors: Any = None
) -> dict[ModelSpec, tuple[str, ...]]:
    """Each distinct model once, by G and then as in `FAMILIES`, with the names asked for."""
    names = [structures] if isinstance(structures, str) else structures
    if not isinstance(names, Iterable) or not (names := list(map(read_structure, names))):
        raise ValueError(f"structures={structures!r} names no structure. See bc.STRUCTURES.")
    counts = _read_counts("n_components", n_components, "range(1, 10)")
    factors = None if n_factors is None else _read_counts("n_factors", n_factors, "range(1, 6)")
    if not any(FAMILIES[name].has_factors for name in names):
        warn_unused("structures holds none of bc.FACTOR_STRUCTURES", n_factors=n_factors)
    aliases: dict[ModelSpec, tuple[str, ...]] = defaultdict(tuple)
    for name, count in product(names, counts):
        family = FAMILIES[name]
        for q in (factors or family.default_factors) if family.has_factors else [None]:
            aliases[distinct_model(name, count, view, q)] += (name,)
    return {model: aliases[model] for model in sorted(aliases, key=lambda m: m.seed[::-1])}


def _read_counts(name: str, given: Any, example: str) -> list[Any]:
    counts, what = [given] if isinstance(given, Integral) else given, name.removeprefix("n_")
    if not isinstance(counts, Iterable) or not (counts := list(islice(counts, MOST_COUNTS + 1))):
        raise ValueError(
            f"{name}={given!r} holds no number of {what}. "
            f"Give a whole number, or several: {example}."
        )
    if len(counts) > MOST_COUNTS:
        raise ValueError(
            f"{name} holds more than {MOST_COUNTS:,} numbers, and no model of more than "
            f"{MAX_COMPONENTS} components is fitted. Give a shorter range: {example}."
        )
    return counts
