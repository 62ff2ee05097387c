"""Checks of the arguments that public functions share."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from bmaclust.support.alerts import Kind, listing, warn


class Default:
    """Marks an argument's default, where passing the same value on purpose means something else.

    A marked value equals the plain one, and stays marked when it is copied or pickled. Calling it
    gives the plain value; scikit-learn allows a default of our own type only if it is callable.
    """

    def __call__(self) -> Any:
        """The plain value."""
        return type(self).__bases__[-1](self)


class DefaultText(Default, str):
    """A default that is a word."""


class DefaultInteger(Default, int):
    """A default that is a whole number."""


class DefaultFloat(Default, float):
    """A default that is any other number."""


class DefaultTuple(Default, tuple[str, ...]):
    """A default that is several words."""


def was_given(value: Any) -> bool:
    """Whether the caller passed this value, and did not leave a marked default in place."""
    return not isinstance(value, Default)


def warn_unused(reason: str, **arguments: Any) -> None:
    """Warn of those `arguments` that the caller passed, which have no effect for this `reason`."""
    names = [name for name, value in arguments.items() if value is not None and was_given(value)]
    if names:
        verb, them = ("is", "it") if len(names) == 1 else ("are", "them")
        warn(
            Kind.UNUSED_ARGUMENT,
            f"{listing(f'{name}=' for name in names)} {verb} not used: {reason}. Leave {them} out.",
        )


def check_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        known = listing(map(repr, choices), most=len(choices))
        raise ValueError(f"{name}={value!r} is not known. The choices are {known}.")
    return value


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    """Return `value` if it is a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, not {value!r}.")
    return float(value)


def check_probability(name: str, value: Any) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)


def check_seed(random_seed: Any) -> int:
    """Turn a seed, a NumPy generator or None (fresh entropy) into a number that can be recorded."""
    if random_seed is None or isinstance(random_seed, np.random.Generator):
        return int(np.random.default_rng(random_seed).integers(2**31))
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**31 - 1))
    return check_count("random_seed", random_seed, least=0)


def check_weight(name: str, value: Any) -> float:
    """Return `value` if it is a finite number that is not negative."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(
            f"{name} must be a finite number of at least 0, not {value!r}. "
            "Give weights, not their logarithms."
        )
    return float(value)
