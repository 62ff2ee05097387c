"""The derivatives of Gaussian components' log densities by their structure's free parameters.

The block itself, `shared.block.Gaussian`, knows no structure.
"""

from collections.abc import Iterator

import numpy as np

from bmaclust.data.moments import patterns_of
from bmaclust.families.gaussian.parameters import factorize
from bmaclust.families.gaussian.structures import copies_of, letters_of
from bmaclust.families.shared.block import NormalBlock, join_scores
from bmaclust.model.block import ClusterBlock
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats, Integers


def gaussian_scores(
    block: ClusterBlock, values: Floats, model: ModelSpec
) -> Iterator[tuple[Integers, Floats]]:
    """For each component, the positions of its parameters and the derivatives (n, k) by them.

    Parameters are steps along the component's axes in its mean, log volume, log shape and plane
    rotations. Components have the same positions where the letter is E. By Fisher's identity, a
    row with missing cells has the expected score of the whole row.
    """
    assert isinstance(block, NormalBlock)
    (G, p), factors = block.means.shape, factorize(letters_of(model), block.moments()[1])
    copies, patterns = copies_of(model), patterns_of(np.isnan(values))
    first, second = np.triu_indices(p if copies.orientations else 0, 1)
    for g in range(G):
        deviations = np.sqrt(factors.volumes[g] * np.exp(factors.log_shapes[g]))
        whitener, filled = factors.orientations[g] / deviations, values.copy()
        for rows in patterns:
            filled[rows] = block.condition(values[rows], g)[1]
        u = (filled - block.means[g]) @ whitener
        squares, products = u**2, u[:, first] * u[:, second]
        for rows in patterns:
            conditional = block.condition(values[rows[:1]], g, covariances=True)[2][0]
            left = whitener.T @ conditional @ whitener
            squares[rows] += left.diagonal()
            products[rows] += left[first, second]
        ratios = deviations[first] / deviations[second]
        parts = [
            (G, u),
            (copies.volumes, (squares.sum(axis=1, keepdims=True) - p) / 2),
            (copies.shapes, (squares - squares.mean(axis=1, keepdims=True)) / 2),
            (copies.orientations, products * (ratios - 1 / ratios)),
        ]
        yield join_scores(g, parts)
