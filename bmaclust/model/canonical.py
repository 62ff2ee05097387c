"""The data in a form that does not depend on the form in which it was given.

Random starts, ties in Ward's method and sweeps over planes all depend on the order of rows and
columns. Searching in a canonical order makes the answer depend on the data alone. Copies of a row
become one row with their total weight, so whole weights give just what repeated rows give.

The search takes its rows and samples from here, so it need not know of weights, missing cells,
known classes or noise.
"""

from typing import NamedTuple

import numpy as np

from bmaclust.data.categories import pattern_numbers
from bmaclust.data.dataset import Dataset
from bmaclust.data.moments import patterns_of
from bmaclust.model.parameters import Parameters
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.resolution import ScaleRows
from bmaclust.model.rows import Observations, Rows, lay_out_rows
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Booleans, Floats, Integers

# Rows this many standard deviations apart, or less, count as one distinct row.
REPEAT_DISTANCE = 1e-7
# Agglomeration and the search for neighbours are quadratic, so they see at most this many rows.
TREE_ROWS = 1000
# A sample keeps about this many of the rows with far values, since each needs a component.
FAR_ROWS = 50
# With noise, starts come from this share of the rows: those nearest to this many neighbours.
DENSE_SHARE, NEIGHBOURS = 0.8, 5


class Canonical(NamedTuple):
    """Centred rows, whose values equal ``(filled − centre)[row_order][:, column_order]``.

    `typical` is the same with far cells at their column's median, and `far` marks their rows.
    `n_known` counts the known classes, and `n_distinct` the distinct rows.
    """

    rows: Observations
    typical: Floats
    far: Booleans
    centre: Floats
    row_order: Integers
    column_order: Integers
    n_known: int
    n_distinct: int

    @property
    def scale_rows(self) -> ScaleRows:
        """The rows on which the floors of a variance are measured."""
        values, missing = self.rows.values, self.rows.missing
        observed = values if missing is None else np.where(missing, np.nan, values)
        return ScaleRows(observed, self.typical, self.rows.weights)

    def sample(self, rows: Rows, size: int, rng: np.random.Generator) -> tuple[Integers, Rows]:
        """A sample of `size` rows, as positions and laid out, or all `rows` if there are few."""
        observed, n = self.rows, len(self.far)
        if n <= 2 * size:
            return np.arange(n), rows
        # A sample would seldom hold a row with far values, or with the weight of many others.
        heavy = observed.weights > rows.total / size
        chosen = spaced_rows(self.far | heavy, size, rng)
        if observed.classes is not None:
            chosen = np.union1d(chosen, np.unique(observed.classes, return_index=True)[1])
        sample, factors = observed.take(chosen), np.where(heavy[chosen], size / n, 1)
        return chosen, lay_out_by_pattern(
            sample._replace(weights=sample.weights * factors, distinct=sample.distinct / factors)
        )

    def start_rows(self, chosen: Integers, rng: np.random.Generator) -> Integers:
        """The `chosen` rows or, with noise, the densest of them: the others mislead a start."""
        if self.rows.log_widths is None:
            return chosen
        scores = self.typical[chosen] / np.maximum(self.typical[chosen].std(axis=0), TINY)
        others = scores[spaced_rows(np.zeros(len(scores), dtype=bool), TREE_ROWS, rng)]
        squares = (scores**2).sum(1)[:, None] - 2 * scores @ others.T + (others**2).sum(1)
        k = min(NEIGHBOURS, len(others) - 1)
        reach = np.partition(squares, k, axis=1)[:, k]
        return chosen[(reach <= np.quantile(reach, DENSE_SHARE)) & ~self.far[chosen]]


def spaced_rows(far: Booleans, most: int, rng: np.random.Generator) -> Integers:
    """One row from each of at most `most` runs of neighbours, and some of those that are `far`."""
    if len(far) <= most:
        return np.arange(len(far))
    edges, outliers = np.linspace(0, len(far), most + 1).astype(int), np.flatnonzero(far)
    some_far = outliers[:: 1 + len(outliers) // FAR_ROWS]
    return np.union1d(rng.integers(edges[:-1], edges[1:]), some_far)


def lay_out_by_pattern(observed: Observations) -> Rows:
    """Lay out the rows with each pattern of missing cells together, so that they share algebra."""
    if observed.missing is not None:
        complete = np.flatnonzero(~observed.missing.any(axis=1))
        observed = observed.take(np.concatenate([complete, *patterns_of(observed.missing)]))
    return lay_out_rows(observed)


def canonicalize(data: Dataset, model: ModelSpec) -> Canonical:
    """Sort columns by their skewness and kurtosis, and rows along a generic direction.

    `model` is any of those to be fitted, and supplies their known classes and their noise.
    """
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
    codes = data.cases.codes.positions if data.table.categories else None
    patterns = None if codes is None else pattern_numbers(codes)
    order = np.lexsort([key for key in (patterns, keys, classes) if key is not None])
    del scores
    order = order[data.weights[order] > 0]

    ordered = np.nan_to_num(data.working[order], copy=False, nan=np.inf)
    is_new = np.append(True, (ordered[1:] != ordered[:-1]).any(axis=1))
    for key in (classes, patterns):
        is_new[1:] |= key is not None and np.diff(key[order]) != 0
    weights, order = np.add.reduceat(data.weights[order], np.flatnonzero(is_new)), order[is_new]
    missing = None if data.is_complete else np.isnan(data.working[order][:, column_order])
    del ordered

    values = typical = np.ascontiguousarray((filled[order] - centre)[:, column_order])
    if (far := np.asarray(data.far.any(axis=1))[order]).any():
        typical = (data.typical[order] - centre)[:, column_order]
    differs = np.abs(np.diff(values, axis=0)) > REPEAT_DISTANCE * typical.std(axis=0)
    differs = differs.any(axis=1) | (patterns is not None and np.diff(patterns[order]) != 0)
    group = np.concatenate([[0], np.cumsum(differs)])
    rows = Observations(
        values=values,
        weights=weights,
        distinct=(1 if missing is None else 1 - missing.mean(axis=1))
        / np.bincount(group, weights)[group],
        missing=missing,
        classes=None if classes is None else classes[order],
        codes=None if codes is None else codes[order],
        log_widths=None if model.log_widths is None else model.log_widths[column_order],
    )
    n_distinct = round(float(rows.distinct @ weights))
    return Canonical(rows, typical, far, centre, order, column_order, model.n_known, n_distinct)


def restore(stacked: Parameters, canonical: Canonical) -> list[Parameters]:
    """Take stacked mixtures to the working scale: known classes, then the largest part first.

    Parts of one size go by their means, since rounding decides which start's order would be kept.
    """
    columns, sizes = np.argsort(canonical.column_order), -stacked.weights.round(12)
    sizes[:, : canonical.n_known] = np.arange(-canonical.n_known, 0) - 1
    order = np.arange(len(sizes))[:, None], np.lexsort([stacked.means[..., :1].sum(axis=2), sizes])
    restored = stacked.map(lambda array: array[order]).take_columns(columns)
    return restored.shifted(canonical.centre).map(np.ascontiguousarray).unstack()


def canonical_prior(prior: Hyperparameters | None, canonical: Canonical) -> Hyperparameters | None:
    """Express a prior in the canonical columns, which are centred and reordered."""
    if prior is None:
        return None
    order = canonical.column_order
    return prior._replace(mean=(prior.mean - canonical.centre)[order], mean_sd=prior.mean_sd[order])
