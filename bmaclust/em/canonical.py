"""The data in a form that does not depend on the form in which it was given.

Random starts, ties in Ward's method and sweeps over planes all depend on the order of rows and
columns. Searching in a canonical order makes the answer depend on the data alone. Copies of a row
become one row with their total weight, so whole weights give just what repeated rows give.
"""

from typing import NamedTuple

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.em.degeneracy import ScaleRows
from bmaclust.em.kernels.state import Observations
from bmaclust.model.parameters import Parameters
from bmaclust.support.arrays import Booleans, Floats, Integers

# Rows this many standard deviations apart, or less, count as one distinct row.
REPEAT_DISTANCE = 1e-7


class Canonical(NamedTuple):
    """Centred rows, whose values equal ``(filled − centre)[row_order][:, column_order]``.

    `typical` is the same with far cells at their column's median, and `far` marks their rows.
    """

    rows: Observations
    typical: Floats
    far: Booleans
    centre: Floats
    row_order: Integers
    column_order: Integers

    @property
    def scale_rows(self) -> ScaleRows:
        """What floors are measured on."""
        values, missing = self.rows.values, self.rows.missing
        observed = values if missing is None else np.where(missing, np.nan, values)
        return ScaleRows(observed, self.typical, self.rows.weights)


def canonicalize(data: Dataset) -> Canonical:
    """Sort columns by their skewness and kurtosis, and rows along a generic direction."""
    filled, shares, classes = data.filled, data.weights / data.size, data.table.classes
    centre = shares @ filled
    scores = filled - centre
    scores /= np.sqrt(shares @ (scores * scores))
    squares = scores * scores
    column_order = np.argsort(shares @ (squares * (scores + squares)), kind="stable")
    del squares
    direction = np.empty(len(centre))
    direction[column_order] = np.cos(1.0 + np.arange(len(centre)))
    keys = np.einsum("ij,j->i", scores, direction)
    order = np.argsort(keys, kind="stable") if classes is None else np.lexsort([keys, classes])
    del scores
    order = order[data.weights[order] > 0]

    ordered = np.nan_to_num(data.working[order], copy=False, nan=np.inf)
    is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    if classes is not None:
        is_new[1:] |= np.diff(classes[order]) != 0
    weights, order = np.add.reduceat(data.weights[order], np.flatnonzero(is_new)), order[is_new]
    missing = None if data.is_complete else np.isnan(data.working[order][:, column_order])
    del ordered

    values = typical = np.ascontiguousarray((filled[order] - centre)[:, column_order])
    if (far := np.asarray(data.far.any(axis=1))[order]).any():
        typical = (data.typical[order] - centre)[:, column_order]
    differs = np.abs(np.diff(values, axis=0)) > REPEAT_DISTANCE * typical.std(axis=0)
    group = np.concatenate([[0], np.cumsum(differs.any(axis=1))])
    log_widths = data.view.log_widths
    rows = Observations(
        values=values,
        weights=weights,
        distinct=(1 if missing is None else 1 - missing.mean(axis=1))
        / np.bincount(group, weights)[group],
        missing=missing,
        classes=None if classes is None else classes[order],
        log_widths=None if log_widths is None else log_widths[column_order],
    )
    return Canonical(rows, typical, far, centre, row_order=order, column_order=column_order)


def restore(stacked: Parameters, canonical: Canonical, n_known: int) -> list[Parameters]:
    """Take stacked mixtures to the working scale: known classes, then the largest part first."""
    columns, keys = np.argsort(canonical.column_order), -stacked.weights
    keys[:, :n_known] = -np.inf
    order = np.arange(len(keys))[:, None], np.argsort(keys, kind="stable")
    means = stacked.means[order][..., columns] + canonical.centre
    entries = (columns,) if stacked.is_compact else (columns[:, None], columns)
    covariances = np.ascontiguousarray(stacked.covariances[order][(..., *entries)])
    return list(
        map(type(stacked), stacked.weights[order], np.ascontiguousarray(means), covariances)
    )
