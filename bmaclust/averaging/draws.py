"""The clustering under each draw from a model-averaged posterior, in bounded memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.averaging.averages import (
    AGREEING,
    DISSOLVED,
    MOST_MEMBERSHIP_BYTES,
    Average,
    agreement,
    cluster_overlaps,
    labelled_rows,
    main_clusters,
)
from bmaclust.averaging.reference import AlignedModels, noise_width
from bmaclust.averaging.window import equal_weights
from bmaclust.data.cases import Cases
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.mixture import Mixture
from bmaclust.model.moments import Moments, case_moments
from bmaclust.support.alerts import Kind, warn
from bmaclust.support.arrays import TINY, Booleans, Floats, Integers


class ClusterDraws(NamedTuple):
    """N draws of a clustering.

    Attributes
    ----------
    mixtures : Ensemble
        The drawn mixtures, with equal shares.
    sources : ndarray of shape (N,)
        The position of each draw's model among the models used.
    memberships : ndarray of shape (N, m, H)
        Of all rows, or past a size of the most uncertain `rows` only.
    clusters : Moments
        With leading axes (N, H), in the user's units.
    """

    mixtures: Ensemble
    sources: Integers
    memberships: Floats
    rows: Integers | None
    clusters: Moments


def average_draws(
    mixtures: Sequence[Mixture],
    sources: Integers,
    aligned: AlignedModels,
    at_fits: Average,
    imputers: Sequence[Mixture] | None,
    rng: np.random.Generator,
) -> tuple[Average, ClusterDraws]:
    """The mean over mixtures drawn from the aligned models, in place of the average `at_fits`.

    Each draw is aligned afresh, since it may be from another mode than its model's fit.
    With `imputers`, a cluster is described by its rows and not by its components. They are as many
    draws, under weights that are probabilities, from which to draw missing cells.
    """
    (n, H), N, cases = at_fits.memberships.shape, len(mixtures), aligned.cases
    width = noise_width(aligned.ensemble.mixtures)
    alignments = [aligned.reference.align(mixture, width).shares for mixture in mixtures]
    drawn = Ensemble(equal_weights(mixtures), mixtures, alignments)
    rows = _tracked(at_fits.memberships, N)
    tracked = np.empty((N, n if rows is None else len(rows), H))
    total, certainty = np.zeros((n, H)), np.zeros(n)
    for source in np.unique(sources):
        own_total, own_draws = np.zeros((n, H)), np.flatnonzero(sources == source)
        for t in own_draws.tolist():
            memberships = mixtures[t].memberships(cases) @ alignments[t]
            own_total += memberships
            tracked[t] = memberships if rows is None else memberships[rows]
        total += own_total
        certainty += own_total.max(axis=1)
        if at_fits.by_model is not None:
            at_fits.by_model[source] = own_total / len(own_draws)
    overlaps = cluster_overlaps(drawn, aligned.members, cases)[0]
    overlapping = overlaps >= AGREEING
    if not aligned.of_draws:  # A model's fit then speaks for all of its draws that are near it.
        overlapping = (overlaps >= DISSOLVED) & (at_fits.overlaps[sources] >= AGREEING)
    agrees, labelled = agreement(drawn, overlapping), labelled_rows(at_fits.memberships, cases)
    clusters = _draw_clusters(drawn, agrees, labelled, cases, imputers, rng)
    average = at_fits._replace(
        memberships=total / N,
        certainty=certainty / N,
        clusters=Moments(*(array.mean(axis=0) for array in clusters)),
    )
    return average, ClusterDraws(drawn, sources, tracked, rows, clusters)


def _tracked(memberships: Floats, n_draws: int) -> Integers | None:
    (n, H) = memberships.shape
    room = max(int(MOST_MEMBERSHIP_BYTES / (8 * n_draws * H)), 1)
    if n <= room:
        return None
    warn(
        Kind.MEMBERSHIPS_NOT_KEPT,
        f"{n_draws:,} draws of all {n:,} rows' memberships would not fit in "
        f"{MOST_MEMBERSHIP_BYTES / 1e6:.0f} MB, so posterior.membership holds the {room:,} "
        "most uncertain rows, along tracked_obs. clustering.membership covers every row.",
    )
    return np.sort(np.argsort(memberships.max(axis=1), kind="stable")[:room])


def _draw_clusters(
    drawn: Ensemble,
    agrees: Booleans,
    labelled: Floats,
    cases: Cases,
    imputers: Sequence[Mixture] | None,
    rng: np.random.Generator,
) -> Moments:
    """Each cluster's proportion, mean and covariance in each draw, given that the cluster exists.

    A draw that has the cluster gives the moments of its components there. A Bayesian bootstrap of
    the cluster's rows is taken instead after powers, for noise, for a caller's own components, for
    the posterior partition, whose draws have nearly empty components, and under weights that are
    not probabilities, since those admit models that misjudge the spread of a mean. A draw that
    lacks the cluster takes a bootstrap from a random draw that has it, or else from the `labelled`
    rows.
    """
    (N, H), p, L = agrees.shape, cases.values.shape[1], sum(cases.codes.sizes)
    clusters = Moments(np.empty((N, H)), np.empty((N, H, p + L)), np.empty((N, H, p, p)))
    donors, agreed = np.tile(np.arange(N)[:, None], H), np.asarray(agrees.any(axis=0))
    for h in np.flatnonzero(agreed):
        donors[~agrees[:, h], h] = rng.choice(np.flatnonzero(agrees[:, h]), N - agrees[:, h].sum())
    for t, (mixture, shares) in enumerate(zip(drawn.mixtures, drawn.alignments, strict=True)):
        clusters.masses[t], done = mixture.proportions @ shares, np.zeros(H, dtype=bool)
        if imputers is None and (exact := mixture.exact_moments()) is not None:
            pooled = exact.pool(main_clusters(shares)[: mixture.n_components])
            _, clusters.means[t], clusters.covariances[t] = pooled
            done = agrees[t] & (pooled.masses > 0)
        for donor in np.unique(donors[t, ~done]):
            own, aligned = drawn.mixtures[donor], drawn.alignments[donor]
            completed = (own if imputers is None else imputers[t]).complete(cases, rng)
            memberships, wanted = own.memberships(completed), ~done & (donors[t] == donor)
            weights = memberships @ main_clusters(aligned)
            if not agreed[wanted].all():
                # This ratio is 1 for a complete row, and favours completions in the cluster.
                ratios = (memberships @ aligned + TINY) / (own.memberships(cases) @ aligned + TINY)
                weights = np.where(agreed, weights, labelled * ratios)
            weights = weights[:, wanted] * rng.standard_gamma(cases.weights)[:, None]
            bootstrap = case_moments(completed, weights)
            _, clusters.means[t, wanted], clusters.covariances[t, wanted] = bootstrap
    return clusters
