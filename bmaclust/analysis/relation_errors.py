"""The error that not knowing the model, or its parameters, adds to means by cluster.

`rows` are the positions of the observations, `loadings` (m, H) their weights in each mean, and
`means` the centred mean (H, L) of each cluster and of any noise. Covariances have shape (L, H, H).
"""

import numpy as np

from bmaclust.model.ensemble import Mixture
from bmaclust.model.scores import influences
from bmaclust.model.spec import ModelSpec
from bmaclust.result.clusters import known_classes
from bmaclust.result.groups import member_memberships, read_predictor, used_weights
from bmaclust.result.inference_data import Result
from bmaclust.result.members import n_draws
from bmaclust.support.arrays import Floats, Integers

# The error of the fits is taken on a sample of the rows.
MOST_ROWS = 20_000


def between_models(result: Result, rows: Integers, loadings: Floats, means: Floats) -> Floats:
    """The spread of the estimates over draws or models, to first order."""
    if n_draws(result):
        ensemble = read_predictor(result.groups["predictor"])
        values = result.groups["observed_data"]["X"].values[rows]
        drawn = ensemble.evaluate_each(values, known_classes(result, rows))
        shifts = np.array([(loadings.T @ own) @ means for own, _ in drawn])
        weights = ensemble.shares
    else:
        weights, memberships = member_memberships(result, rows)
        shifts = np.array([(loadings.T @ own) @ means for own in memberships])
    shifts -= np.tensordot(weights, shifts, 1)
    return np.einsum("k,khl,kjl->lhj", weights, shifts, shifts)


def within_models(
    result: Result,
    fits: list[tuple[ModelSpec, Mixture]],
    rows: Integers,
    loadings: Floats,
    means: Floats,
) -> Floats:
    """The fits share their rows, so their influences are averaged before they are squared."""
    sample = np.random.default_rng(0).permutation(len(rows))[:MOST_ROWS]
    values = result.groups["observed_data"]["X"].values[rows[sample]]
    classes, weights = known_classes(result, rows[sample]), used_weights(result.groups["models"])
    share = len(sample) / len(rows)
    total = np.zeros((len(sample), loadings.shape[1], means.shape[1]))
    for weight, (model, (view, mixture, alignment, noise)) in zip(weights, fits, strict=False):
        H = alignment.shape[1]
        levels = np.vstack([alignment @ means[:H], means[H : H + noise]])
        working, own = view.to_working(values), loadings[sample] / share
        total += weight * influences(working, model, mixture, own, levels, classes)
    total /= weights[: len(fits)].sum()
    return share * np.einsum("ihl,ijl->lhj", total, total)
