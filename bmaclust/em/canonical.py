"""The data in an order that does not depend on the order in which it was given.

Random starts, ties in Ward's method and sweeps over planes all depend on the order of rows and
columns. Searching in a canonical order makes the answer depend on the data alone.
"""

from typing import NamedTuple

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.parameters import Parameters
from bmaclust.support.arrays import Booleans, Floats, Integers

# Rows this many standard deviations apart, or less, are repeats of one row.
REPEAT_DISTANCE = 1e-7


class Canonical(NamedTuple):
    """Centred values (n, p), equal to ``(working − centre)[row_order][:, column_order]``.

    `typical` is the same with far cells at their column's median, and `far` marks their rows.
    `distinct` (n,) is 1 over the number of times that each row occurs.
    """

    values: Floats
    typical: Floats
    far: Booleans
    distinct: Floats
    centre: Floats
    row_order: Integers
    column_order: Integers


def canonicalize(data: Dataset) -> Canonical:
    """Sort columns by their skewness and kurtosis, and rows along a generic direction."""
    working, far = data.working, data.far.any(axis=1)
    centre = working.mean(axis=0)
    deviations = working.std(axis=0)
    scores = (working - centre) / deviations
    squares = scores * scores
    column_keys = np.einsum("ij,ij->j", squares, scores) + np.einsum("ij,ij->j", squares, squares)
    del squares
    column_order = np.argsort(column_keys, kind="stable")
    direction = np.empty(len(centre))
    direction[column_order] = np.cos(1.0 + np.arange(len(centre)))
    row_order = np.argsort(scores @ direction, kind="stable")
    del scores
    values = np.ascontiguousarray((working[row_order] - centre)[:, column_order])
    typical = (data.typical[row_order] - centre)[:, column_order] if far.any() else values
    differs = np.abs(np.diff(values, axis=0)) > REPEAT_DISTANCE * typical.std(axis=0)
    group = np.concatenate([[0], np.cumsum(differs.any(axis=1))])
    return Canonical(
        values=values,
        typical=typical,
        far=far[row_order],
        distinct=1 / np.bincount(group)[group],
        centre=centre,
        row_order=row_order,
        column_order=column_order,
    )


def restore(stacked: Parameters, canonical: Canonical) -> list[Parameters]:
    """Take stacked mixtures of the canonical values to the working scale, largest part first."""
    columns = np.argsort(canonical.column_order)
    order = np.arange(len(stacked.weights))[:, None], np.argsort(-stacked.weights, kind="stable")
    means = stacked.means[order][..., columns] + canonical.centre
    entries = (columns,) if stacked.is_compact else (columns[:, None], columns)
    covariances = np.ascontiguousarray(stacked.covariances[order][(..., *entries)])
    return list(
        map(type(stacked), stacked.weights[order], np.ascontiguousarray(means), covariances)
    )
