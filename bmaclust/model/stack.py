"""Records whose arrays share their leading axes, so that one record can hold many mixtures."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from bmaclust.support.arrays import Booleans, Floats, Integers


@dataclass(frozen=True, eq=False)
class Stack:
    """A record of arrays and of other such records. Any other field is common to the stack."""

    def __iter__(self) -> Iterator[Floats]:
        """Its arrays, in the order of the fields."""
        for field in fields(self):
            if isinstance(value := getattr(self, field.name), Stack):
                yield from value
            elif isinstance(value, np.ndarray):
                yield value

    def map(self, function: Callable[..., Floats], *others: Self) -> Self:
        """The record with `function` applied to each array, and to the same arrays of `others`."""
        values = []
        for field in fields(self):
            value, *rest = (getattr(record, field.name) for record in (self, *others))
            if isinstance(value, Stack):
                value = value.map(function, *rest)
            elif isinstance(value, np.ndarray):
                value = function(value, *rest)
            values.append(value)
        return type(self)(*values)

    def take(self, which: int | slice | Sequence[int] | Integers | Booleans) -> Self:
        """Index every array along its first axis. A single number drops that axis."""
        return self.map(lambda array: array[which])
