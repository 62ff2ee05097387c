"""The models in Occam's window with their own components, for methods that align nothing."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from bmaclust.averaging.window import normalize, occam_window
from bmaclust.data.cases import Cases
from bmaclust.data.labels import read_partitions, read_weights
from bmaclust.em.results import FittedGrid
from bmaclust.model.mixture import Mixture
from bmaclust.pipeline.average import fitted_parameters
from bmaclust.pipeline.options import AverageOptions
from bmaclust.pipeline.weights import choose_prior, weigh_models
from bmaclust.support.arrays import Booleans, Floats, Integers
from bmaclust.weighting.methods import SamplingOptions


def window_memberships(
    grid: FittedGrid, weights: Any, occam: Any, seed: int, cases: Cases
) -> tuple[Iterator[Floats], Floats]:
    """The models in Occam's window, heaviest first: their memberships (n, G) and weights."""
    weights = "bic" if weights is None else weights
    options = AverageOptions(occam=occam).checked(weights)
    sampling = SamplingOptions(choose_prior(grid, None, weights), seed)
    weighted = weigh_models(grid, weights, options, sampling)
    count = occam_window(weighted.log_weights, options.occam).sum()
    order = np.argsort(-weighted.log_weights, kind="stable")[:count]
    fits = fitted_parameters(weighted, [weighted.models[k] for k in order])
    each = (Mixture.of(m, fit).memberships(cases)[:, : m.n_components] for m, fit in fits.items())
    return each, normalize(weighted.log_weights[order])


def window_labels(
    grid: FittedGrid, weights: Any, occam: Any, seed: int
) -> tuple[Integers, Floats, Booleans]:
    """Each model's labels of the rows that are not noise, its vote, and which rows those are."""
    table = grid.data.table
    for name, given in (table.given_weights | {"known_labels": table.classes}).items():
        if given is not None:
            raise ValueError(
                f"These fits have {name}, which the methods of bc.consensus would ignore. Use "
                'bc.average(fits, reference="consensus"), which respects it.'
            )
    memberships, shares = window_memberships(grid, weights, occam, seed, grid.data.cases)
    votes = read_weights(None if weights is None else shares, len(shares))
    labels, as_noise = [], np.zeros(grid.data.n_rows)
    for vote, own in zip(votes, memberships, strict=True):
        labels.append(own.argmax(axis=1))
        as_noise += vote * (1 - own.sum(axis=1) > own.max(axis=1))
    if not (clustered := as_noise <= 0.5).any():
        raise ValueError("Most models take every row for noise. Fit them without noise.")
    return read_partitions([own[clustered] for own in labels]), votes, clustered
