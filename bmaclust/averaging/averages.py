"""The weighted average of aligned memberships or matched parameters, over fits or over draws."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.averaging.ari import contingency
from bmaclust.averaging.reference import ALIGNED_ROWS, AlignedModels, comparison_rows, noise_width
from bmaclust.averaging.window import equal_weights
from bmaclust.data.cases import Cases
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.mixture import Mixture
from bmaclust.model.moments import Moments, case_moments
from bmaclust.model.parameters import Parameters
from bmaclust.support.alerts import Kind, warn
from bmaclust.support.arrays import TINY, Booleans, Floats, Integers
from bmaclust.support.limits import require_memory
from bmaclust.support.parallel.workers import Workers

# A model agrees closely about a cluster if it shares this much of its rows, by Jaccard's index.
# Hennig (2007) calls a cluster recovered from 0.75, and dissolved below 0.5.
AGREEING, DISSOLVED = 0.75, 0.5
# The most that memberships by model or by draw may take, where a result can do without them.
MOST_MEMBERSHIP_BYTES = 400e6


class Average(NamedTuple):
    """An averaged clustering of n rows into H clusters, from M models.

    Attributes
    ----------
    memberships : ndarray of shape (n, H)
    clusters : Moments
        Each cluster's proportion, mean and covariance, in the user's units.
    certainty : ndarray of shape (n,)
        The mean over the models of their own largest membership.
    overlaps : ndarray of shape (members, H)
        The Jaccard index between the rows that a member and the average give to a cluster.
    support : ndarray of shape (H,)
        The weight of the models that have each cluster, in the sense of `compare_clusters`.
    by_model : ndarray of shape (M, n, H), or None if it was not kept
        Each model's own memberships of the clusters.
    """

    memberships: Floats
    clusters: Moments
    certainty: Floats
    overlaps: Floats
    support: Floats
    by_model: Floats | None


def average_memberships(
    aligned: AlignedModels, log_probabilities: Floats, stand_in: Ensemble | None, workers: Workers
) -> Average:
    """The weighted mean of the aligned memberships, and a description of each cluster.

    `log_probabilities` say how far to trust each model about missing cells. With a `stand_in`,
    such as the average of the parameters, its memberships are reported in place of the mean.
    """
    members, sources, cases = aligned.members, aligned.sources, aligned.cases
    (n, M), H = (len(cases), len(aligned.ari)), members.alignments[0].shape[1]
    # A consensus may use very many models, so their own memberships are kept only if they fit.
    keep = aligned.reference.losses is None or 8 * n * H * M <= MOST_MEMBERSHIP_BYTES
    what = f"The memberships of {n:,} rows in {H} clusters under {M} models"
    floats = H * (keep * M + 9) + 4 * cases.values.shape[1] + 6  # With the result's own copies.
    require_memory(8 * n * floats, what, "Narrow the window with a smaller occam.")
    overlaps, has = cluster_overlaps(members, stand_in or members, cases)
    agrees = agreement(members, overlaps >= AGREEING)
    support = np.minimum(members.shares @ agreement(members, has), 1)
    describers = _describers(members, agrees)
    pairs = zip(members.alignments, describers.alignments, strict=True)
    both = [np.hstack(pair).T for pair in pairs]
    totals, by_model = np.zeros((2 * H + 1, n)), np.empty((M * keep, n, H))

    def add_models(shared: None, rows: slice) -> None:
        some = cases.take(rows)
        for k, weight in enumerate(aligned.ensemble.shares):
            its, own = np.flatnonzero(sources == k).tolist(), np.zeros((2 * H, len(some)))
            for t in its:
                own += both[t] / len(its) @ members.mixtures[t].memberships(some).T
            totals[:-1, rows] += weight * own
            totals[-1, rows] += weight * own[:H].max(axis=0)
            if keep:
                by_model[k, rows] = own[:H].T

    chunks = [slice(start, start + ALIGNED_ROWS) for start in range(0, n, ALIGNED_ROWS)]
    workers.map(add_models, chunks, "Averaging")
    memberships = totals[:H].T.copy() if stand_in is None else stand_in.memberships(cases)
    describing = np.where(agrees.any(axis=0), totals[H:-1].T, labelled_rows(memberships, cases))
    log_shares = (log_probabilities - np.log(np.bincount(sources)))[sources]
    imputers = _most_probable(describers, log_shares)
    _, means, covariances = imputers.row_moments(cases, describing * cases.weights[:, None])
    parts = zip(members.mixtures, members.alignments, strict=True)
    proportions = members.shares @ [mixture.proportions @ shares for mixture, shares in parts]
    clusters = Moments(proportions, means, covariances)
    return Average(memberships, clusters, totals[-1], overlaps, support, by_model if keep else None)


def cluster_overlaps(models: Ensemble, average: Ensemble, cases: Cases) -> tuple[Floats, Booleans]:
    """`compare_clusters` of the models and the average, on all the rows or a sample."""
    is_small = max(len(cases), cases.weights.sum()) <= ALIGNED_ROWS and not len(cases.incomplete)
    sample = cases if is_small else comparison_rows(average.mixtures[0], cases)
    labels = average.memberships(sample).argmax(axis=1)
    return compare_clusters(models.aligned_memberships(sample), labels, sample.weights)


def compare_clusters(
    memberships: Iterable[Floats], labels: Integers, weights: Floats
) -> tuple[Floats, Booleans]:
    """Each model's overlap (M, H) with each cluster of the `labels`, and whether it has it.

    The overlap is Jaccard's index: the rows that both give the cluster over those that either does.
    A model has a cluster if it agrees closely, or if the overlap is above a half and does not come
    from joining the cluster with most of another.
    """
    tables = np.array(
        [contingency(z.argmax(axis=1), labels, (z.shape[1],) * 2, weights) for z in memberships]
    )
    both, sizes = tables.diagonal(0, 1, 2), tables.sum(axis=1)
    either = sizes + tables.sum(axis=2) - both
    overlaps = np.where(either > 0, both / np.maximum(either, TINY), 1.0)
    joins = (2 * tables > sizes[:, None]).sum(axis=2) > 1
    return overlaps, (overlaps >= AGREEING) | ((overlaps > DISSOLVED) & ~joins)


def _describers(models: Ensemble, agrees: Booleans) -> Ensemble:
    """How much each component counts in each cluster's mean and covariance.

    A cluster is described by the models that agree with the average about its rows. A model that
    splits the data elsewhere still has a component matched to the cluster, and the mean of the two
    would describe nobody. Where no model agrees, all of them count.
    """
    alignments, agreed = [], agrees.any(axis=0)
    for mixture, shares, own in zip(models.mixtures, models.alignments, agrees, strict=True):
        whole = main_clusters(shares)
        describing = whole * own / np.maximum(mixture.proportions @ whole, TINY**0.1)
        alignments.append(np.where(agreed, describing, shares))
    return models._replace(alignments=alignments)


def _most_probable(describers: Ensemble, log_probabilities: Floats) -> Ensemble:
    """The same models, weighted in each cluster by their probabilities among its describers."""
    counts = np.array([shares.any(axis=0) for shares in describers.alignments])
    logs = np.where(counts, log_probabilities[:, None], np.finfo(float).min / 2)
    ratios = np.exp(logs - logs.max(axis=0))
    ratios[ratios < np.finfo(float).eps] = 0
    alignments = [shares * own for shares, own in zip(describers.alignments, ratios, strict=True)]
    return Ensemble(np.ones(len(ratios)), describers.mixtures, alignments)


def agreement(models: Ensemble, overlapping: Booleans) -> Booleans:
    """Which clusters (M, H) each model has: it gives them a component, and the same rows.

    Noise is the same thing in every model that has it, whichever rows it holds.
    """
    H = overlapping.shape[1]
    present = np.array([main_clusters(shares).any(axis=0) for shares in models.alignments])
    return present & (overlapping | (np.arange(H) >= H - noise_width(models.mixtures)))


def main_clusters(shares: Floats) -> Floats:
    """An alignment (C, H) with each component wholly in the cluster that has most of it."""
    return np.eye(shares.shape[1])[shares.argmax(axis=1)]


def labelled_rows(memberships: Floats, cases: Cases) -> Floats:
    """Indicators (n, H) of the labels; the memberships themselves for a cluster with no rows."""
    indicators = main_clusters(memberships)
    return np.where(cases.weights @ indicators > 0, indicators, memberships)


def average_parameters(fits: Sequence[Parameters], models: Ensemble) -> Parameters:
    """The weighted mean of the matched proportions, means and covariances of the models' fits."""
    orders = [np.argsort(a.argmax(axis=1))[: len(fits[0].weights)] for a in models.alignments]
    first, *others = (fit.expanded().take(order) for fit, order in zip(fits, orders, strict=True))
    return first.map(lambda *arrays: np.tensordot(models.shares, np.array(arrays), 1), *others)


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
