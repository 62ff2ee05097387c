"""Starts for the 14 structures."""

import numpy as np

from bmaclust.em.kernels.partitions import add_moments
from bmaclust.families.gaussian.kernels.state import Layout
from bmaclust.model.rows import Observations
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop, stop_flag


def label_moments(rows: Observations, labels: Integers, G: int, compact: bool = False) -> Floats:
    """The start that a partition (n,) gives, or the starts that a stack of partitions gives."""
    shape, stack = Layout(G, rows.values.shape[1], compact).moment_shape, np.atleast_2d(labels)
    moments = np.zeros((len(stack), *shape))
    add_moments(rows.values, rows.weights, stack, moments, compact, stop_flag())
    check_stop()
    return moments.reshape(*labels.shape[:-1], *shape)


def membership_moments(rows: Observations, memberships: Floats, compact: bool = False) -> Floats:
    """The start that soft memberships (n, G) give."""
    bordered = np.column_stack([rows.values, np.ones(len(rows.values))])
    memberships = memberships * rows.weights[:, None]
    if compact:
        return np.stack([memberships.T @ bordered**2, memberships.T @ bordered], axis=1)
    return np.tril([bordered.T @ (bordered * share[:, None]) for share in memberships.T])
