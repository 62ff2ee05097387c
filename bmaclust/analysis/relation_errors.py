"""The error that not knowing the model, or its parameters, adds to means by cluster.

`cases` are the observations, `loadings` (m, H) their weights in each mean, and `means` (H, L) the
centred means of all the result's clusters. Covariances have shape (L, H, H).
"""

import numpy as np

from bmaclust.analysis.influence import influences
from bmaclust.data.cases import Cases
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.spec import ModelSpec
from bmaclust.result.ensembles import member_memberships, read_ensemble
from bmaclust.result.inference_data import Result, n_draws
from bmaclust.support.arrays import Floats

# The error of the fits is taken on a sample of the rows.
MOST_ROWS = 20_000


def between_models(result: Result, cases: Cases, loadings: Floats, means: Floats) -> Floats:
    """The spread of the estimates over draws or models, to first order."""
    weights, memberships = member_memberships(result, cases)
    if n_draws(result):
        drawn = read_ensemble(result, "predictor")
        weights, memberships = drawn.shares, drawn.aligned_memberships(cases)
    shifts = np.array([(loadings.T @ own) @ means for own in memberships])
    shifts -= np.tensordot(weights, shifts, 1)
    return np.einsum("k,khl,kjl->lhj", weights, shifts, shifts)


def within_models(
    models: list[ModelSpec], fits: Ensemble, cases: Cases, loadings: Floats, means: Floats
) -> Floats:
    """The error from the parameters of the first fits, one for each of `models`.

    The fits share their rows, so their influences are averaged before they are squared.
    """
    rows = np.random.default_rng(0).permutation(len(cases))[:MOST_ROWS]
    sample, share = cases.take(rows), len(rows) / len(cases)
    total = np.zeros((len(rows), loadings.shape[1], means.shape[1]))
    for model, weight, mixture, alignment in zip(models, *fits, strict=False):
        total += weight * influences(
            sample, model, mixture, loadings[rows] / share, alignment @ means
        )
    total /= fits.shares[: len(models)].sum()
    return share * np.einsum("ihl,ijl->lhj", total, total)
