"""Starts for the 14 structures: the moments of each component's rows."""

from dataclasses import dataclass

import numpy as np

from bmaclust.families.gaussian.kernels.runs import add_moments
from bmaclust.families.gaussian.kernels.state import Layout
from bmaclust.model.objective import HALF_NORMAL_MEAN, StartForm
from bmaclust.model.rows import Observations
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop, stop_flag


@dataclass(frozen=True)
class Moments(StartForm):
    """A start is the lower triangle of Σ_i z_ig (x_i, 1)(x_i, 1)ᵀ, of shape (G, p + 1, p + 1).

    A `compact` one lacks the products of different columns. It has only the sums of squares, and
    then the last row.
    """

    compact: bool = False

    def of_labels(self, rows: Observations, labels: Integers, G: int) -> Floats:
        shape = Layout(G, rows.values.shape[1], self.compact).moment_shape
        moments = np.zeros((len(stack := np.atleast_2d(labels)), *shape))
        add_moments(rows.values, rows.weights, stack, moments, self.compact, stop_flag())
        check_stop()
        return moments.reshape(*labels.shape[:-1], *shape)

    def of_memberships(self, rows: Observations, memberships: Floats) -> Floats:
        bordered = np.column_stack([rows.values, np.ones(len(rows.values))])
        memberships = memberships * rows.weights[:, None]
        if self.compact:
            return np.stack([memberships.T @ bordered**2, memberships.T @ bordered], axis=1)
        return np.tril([bordered.T @ (bordered * share[:, None]) for share in memberships.T])

    def squares(self, starts: Floats) -> Floats:
        return starts[..., 0, :-1] if self.compact else starts.diagonal(0, -2, -1)[..., :-1]

    def cut(self, moments: Floats) -> Floats:
        masses, change = moments[..., -1, -1:], np.zeros(moments.shape)
        means = moments[..., -1, :-1] / masses
        if self.compact:  # The longest axis is a column.
            scatter = np.abs(moments[..., 0, :-1] - masses * means**2)
            longest = scatter.argmax(axis=-1, keepdims=True) == np.arange(scatter.shape[-1])
            shifts = HALF_NORMAL_MEAN * np.sqrt(masses * scatter) * longest
            change[..., 0, :-1] = 2 * shifts * means
        else:
            centres = masses[..., None] * means[..., :, None] * means[..., None, :]
            squares, axes = np.linalg.eigh(moments[..., :-1, :-1] - centres)
            shifts = HALF_NORMAL_MEAN * np.sqrt(masses * np.abs(squares[..., -1:])) * axes[..., -1]
            cross = shifts[..., :, None] * means[..., None, :]
            change[..., :-1, :-1] = cross + cross.mT
        change[..., -1, :-1] = shifts
        return change
