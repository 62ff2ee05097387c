"""Starts for a model with a categorical block.

A start (G, r + 2, p + L + 1) is compact, over the numeric columns and then the indicators of the
levels: its first row holds their sums of squares, and its last their sums and the mass. The r rows
between hold the numeric family's own start. So the search merges and compares starts as ever.
"""

from dataclasses import dataclass

import numpy as np

from bmaclust.data.categories import column_sums, indicators, level_totals, sparse_indicators
from bmaclust.model.objective import StartForm
from bmaclust.model.rows import Observations
from bmaclust.support.arrays import TINY, Floats, Integers

# Fresh starts divide rows along so many principal axes of the indicators, found on so many rows.
N_AXES, AXIS_ROWS = 12, 1000
# EM never leaves a probability of 0. So a start spreads one row, and this share of each
# component's rows, evenly over each column's levels.
SMOOTHING = 0.02
# A cut moves at most this share of a level's count to one half.
MOST_MOVED = 0.8


def level_scores(codes: Integers, sizes: tuple[int, ...]) -> Floats:
    """What each level adds to a row's principal scores, of shape (L + 1, r); a missing cell, 0."""
    marks = indicators(codes[:: 1 + len(codes) // AXIS_ROWS], sum(sizes))
    shares = marks.sum(axis=0) / np.maximum(column_sums(marks.sum(axis=0), sizes), 1)
    gaps = marks - shares * column_sums(marks, sizes)
    axes = np.linalg.svd(gaps, full_matrices=False)[2][:N_AXES]
    # Two rows that differ in a column are then as far apart as in a standardised one.
    scores = np.sqrt(2) * (axes - column_sums(shares * axes, sizes))
    return np.pad(scores.T, [(0, 1), (0, 0)])


def joint_coordinates(numeric: Floats, codes: Integers, scores: Floats) -> Floats:
    """Standardised numeric coordinates, and the principal scores of the levels."""
    own = sparse_indicators(codes, len(scores) - 1) @ scores
    return np.hstack([numeric / np.maximum(numeric.std(axis=0), TINY), own - own.mean(axis=0)])


class Masses(StartForm):
    """The numeric part (G, 1, 1) of a start of latent classes, which holds only the masses."""

    def of_memberships(self, rows: Observations, memberships: Floats) -> Floats:
        return (rows.weights @ memberships)[:, None, None]

    def cut(self, moments: Floats) -> Floats:
        """The two halves have the same mass."""
        return np.zeros(moments.shape)


@dataclass(frozen=True, eq=False)
class MixedStarts(StartForm):
    """The form of these starts. `deviations` (p,) put the numeric columns beside the levels."""

    numeric: StartForm
    deviations: Floats
    sizes: tuple[int, ...]
    scores: Floats

    def join(self, numeric: Floats, counts: Floats) -> Floats:
        """Join the numeric family's starts (..., G, r, p + 1) and counts (..., G, L)."""
        p, depth = len(self.deviations), numeric.shape[-2]
        starts = np.zeros((*counts.shape[:-1], depth + 2, p + counts.shape[-1] + 1))
        starts[..., 1:-1, : p + 1], starts[..., -1, -1] = numeric, numeric[..., -1, -1]
        starts[..., 0, :p] = self.numeric.squares(numeric) / self.deviations**2
        starts[..., -1, :p] = numeric[..., -1, :-1] / self.deviations
        starts[..., 0, p:-1] = starts[..., -1, p:-1] = counts
        return starts

    def split(self, starts: Floats) -> tuple[Floats, Floats]:
        """Undo `join`."""
        p = len(self.deviations)
        return starts[..., 1:-1, : p + 1], starts[..., -1, p:-1]

    def smoothed(self, starts: Floats) -> tuple[Floats, Floats]:
        """Split starts into their two parts, and raise every count above zero."""
        numeric, counts = self.split(starts)
        spare = 1 + SMOOTHING * starts[..., -1, -1:]
        return numeric, np.maximum(counts, 0) + spare / np.repeat(self.sizes, self.sizes)

    def coordinates(self, values: Floats, codes: Integers | None = None) -> Floats:
        """The numeric family's coordinates, and then the principal scores of the levels."""
        assert codes is not None
        return joint_coordinates(self.numeric.coordinates(values), codes, self.scores)

    def distances(self, rows: Observations, row: int) -> Floats:
        """A differing level counts as much as the gap between two random rows in a column."""
        assert rows.codes is not None
        gaps = (rows.values - rows.values[row]) / self.deviations
        return np.asarray(np.square(gaps).sum(axis=1) + 2 * (rows.codes != rows.codes[row]).sum(1))

    def of_labels(self, rows: Observations, labels: Integers, G: int) -> Floats:
        assert rows.codes is not None
        L, marks = sum(self.sizes), sparse_indicators(rows.codes, sum(self.sizes)).T
        stack = np.atleast_2d(labels)
        each = [(marks @ (np.eye(G)[own] * rows.weights[:, None]))[:L].T for own in stack]
        counts = np.reshape(each, (*labels.shape[:-1], G, L))
        return self.join(self.numeric.of_labels(rows, labels, G), counts)

    def of_memberships(self, rows: Observations, memberships: Floats) -> Floats:
        assert rows.codes is not None
        counts = level_totals(rows.codes, memberships * rows.weights[:, None], sum(self.sizes))
        return self.join(self.numeric.of_memberships(rows, memberships), counts)

    def cut(self, moments: Floats) -> Floats:
        """Cut across the numeric part's longest axis, and a blend of the levels' principal axes.

        Counts do not show which levels go together within a component, but EM soon finds that.
        """
        (numeric, counts), blend = self.split(moments), self.scores[:-1].sum(axis=1)
        shares = counts / (column_sums(counts, self.sizes) + TINY)
        gaps = blend - column_sums(shares * blend, self.sizes)
        size = np.sqrt((shares * gaps**2).sum(axis=-1, keepdims=True)) + TINY
        change = self.numeric.cut(numeric)
        return self.join(change, counts * np.clip(gaps / size, -MOST_MOVED, MOST_MOVED))
