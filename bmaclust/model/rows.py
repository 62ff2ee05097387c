"""The rows of a table, laid out for compiled code."""

from typing import NamedTuple

import numpy as np

from bmaclust.support.arrays import Booleans, Floats, Integers
from bmaclust.support.jit import require_compilation
from bmaclust.support.lanes import aligned_zeros, padded

# Rows are visited in blocks whose intermediate results stay in the nearest caches.
BLOCK_ROWS = 256


class Extras(NamedTuple):
    """Missing cells, known classes and noise. Kernels for data with none are compiled without.

    Attributes
    ----------
    gap_starts : (N + 1,)
        Row i misses the columns ``gap_columns[gap_starts[i]:gap_starts[i + 1]]``.
    same_gaps : (N,)
        1 if a row misses the same columns as the one before.
    classes : (N,), or (0,) if none is known
    log_noise : (N,)
        The log density of each row under noise.
    """

    gap_starts: Integers
    gap_columns: Integers
    same_gaps: Integers
    classes: Integers
    log_noise: Floats


class Rows(NamedTuple):
    """The data, one column to a row of `values` (p, N), with N padded.

    A missing cell holds any number, which the E-step replaces.

    Attributes
    ----------
    present : (N,)
        1 for a row and 0 for padding.
    weights : (N,)
        How much each row counts in the likelihood; 0 for padding. `total` is their sum.
    distinct : (N,)
        What each unit of a row's weight adds to a count of distinct, complete rows.
    codes : (N, c), or None
        As in `Observations`. Rows that have them always have `extras`.
    """

    values: Floats
    present: Floats
    weights: Floats
    distinct: Floats
    total: float
    extras: Extras | None
    codes: Integers | None = None

    def observations(self) -> "Observations":
        """The rows without their padding or their extras."""
        rows = self.present > 0
        values = np.ascontiguousarray(self.values.T[rows])
        codes = None if self.codes is None else self.codes[rows]
        return Observations(values, self.weights[rows], self.distinct[rows], codes=codes)


class Observations(NamedTuple):
    """Centred rows (n, p), since kernels accumulate uncentred moments, and what is known of each.

    `missing` (n, p) marks the cells of `values` that hold only a guess. `codes` (n, c) are the
    `Codes.positions` of the categorical cells. Both, `classes` and the `log_widths` of the noise's
    box are None where the data has no such thing.
    """

    values: Floats
    weights: Floats
    distinct: Floats
    missing: Booleans | None = None
    classes: Integers | None = None
    codes: Integers | None = None
    log_widths: Floats | None = None

    def take(self, rows: Integers | Booleans | slice) -> "Observations":
        """Some of the rows."""
        own = (None if array is None else array[rows] for array in self[:-1])
        return Observations(*own, log_widths=self.log_widths)  # type: ignore[misc, arg-type]


def lay_out_rows(observed: Observations) -> Rows:
    """Copy the rows into the form that kernels take."""
    require_compilation()
    (n, p), N = observed.values.shape, padded(len(observed.values))
    values, (present, weights, distinct) = aligned_zeros(p, N), aligned_zeros(3, N)
    values[:, :n], present[:n] = observed.values.T, 1.0
    weights[:n], distinct[:n] = observed.weights, observed.distinct
    rows = Rows(values, present, weights, distinct, total=float(weights.sum()), extras=None)
    if observed.missing is observed.classes is observed.codes is observed.log_widths is None:
        return rows
    missing, classes = np.zeros((N, p), dtype=bool), np.full(N, -1)
    missing[:n] = False if observed.missing is None else observed.missing
    if observed.classes is not None:
        classes[:n] = observed.classes
    extras = Extras(
        gap_starts=np.append(0, missing.sum(axis=1).cumsum()),
        gap_columns=np.nonzero(missing)[1].copy(),
        same_gaps=np.append(0, (missing[1:] == missing[:-1]).all(axis=1)),
        classes=classes[: 0 if observed.classes is None else N],
        log_noise=np.zeros(N) if observed.log_widths is None else -(~missing @ observed.log_widths),
    )
    codes = None if observed.codes is None else np.pad(observed.codes, [(0, N - n), (0, 0)])
    return rows._replace(extras=extras, codes=codes)
