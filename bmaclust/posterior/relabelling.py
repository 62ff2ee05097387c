"""Undo label switching, by matching each draw's components to those of a fit."""

import numpy as np

from bmaclust.model.parameters import Parameters
from bmaclust.model.points import Points, point_bytes
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import CHUNK_FLOATS, Floats, Integers
from bmaclust.support.assignment import assign
from bmaclust.support.parallel.interrupt import check_stop


def match_components(model: ModelSpec, centre: Floats, points: Points, fit: Parameters) -> Integers:
    """The order (N, G) of each draw's components in which they are nearest to the fit's.

    The cost of a pairing is the Kullback–Leibler divergence from the fit's weighted component to
    the draw's, so components that share a centre are told apart by their spread.
    """
    G, p = fit.means.shape
    size = max(CHUNK_FLOATS // (G * p * (G + p) + point_bytes(model)), 1)
    orders = []
    for start in range(0, points.size, size):
        costs = points.take(slice(start, start + size)).divergences(centre, fit)
        orders.append(assign(costs, model.n_known)[0])
        check_stop()
    return np.concatenate(orders)
