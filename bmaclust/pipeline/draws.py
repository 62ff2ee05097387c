"""The clustering under each draw from a model-averaged posterior, in bounded memory."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from bmaclust.averaging.alignment import Clustering, pool
from bmaclust.averaging.averages import AGREEING, DISSOLVED, MOST_MEMBERSHIP_BYTES, jaccard
from bmaclust.averaging.reference import Reference
from bmaclust.data.dataset import Dataset
from bmaclust.model.density import evaluate_fitted, row_moments, simulate, with_noise
from bmaclust.model.ensemble import Ensemble, Mixture
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.result.assembly import Averaged
from bmaclust.result.groups import ClusterDraws, labelled
from bmaclust.support.alerts import warn
from bmaclust.support.arrays import TINY, Booleans, Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop

PREDICTIVE_STREAM = 7


def with_draws(
    averaged: Averaged,
    drawn: Sequence[tuple[Dataset, ModelSpec, Parameters]],
    slots: Integers,
    reference: Reference,
    values: Floats,
    rng: np.random.Generator,
) -> Averaged:
    """The average of drawn mixtures, each with its data and the slot of its model among those used.

    Each draw is aligned afresh, since it may be from another mode than its model's fit. Past a
    size, draws of the memberships are kept only for the most uncertain rows. The mean always covers
    every row. `values` are the rows, with any missing cells imputed.
    """
    plug_in = averaged.average
    complete = with_noise if plug_in.has_noise else np.asarray
    (n, H), N, labels = plug_in.memberships.shape, len(drawn), plug_in.memberships.argmax(axis=1)
    trusted = bool(averaged.facts["probability"].notna().any())
    rows = _tracked_rows(plug_in.memberships, N)
    tracked, p = np.empty((N, n if rows is None else len(rows), H)), values.shape[1]
    kept = Parameters(np.empty((N, H)), np.empty((N, H, p)), np.empty((N, H, p, p)))
    total, certainty, members = np.zeros((n, H)), np.zeros(n), {}
    for slot in np.unique(slots):
        own_total, own_draws = np.zeros((n, H)), np.flatnonzero(slots == slot)
        for t in own_draws.tolist():
            data, model, mixture = drawn[t]
            clustering = Clustering(
                evaluate_fitted(data, model, mixture)[0], mixture.weights, mixture.means
            )
            alignment = reference.align(
                clustering._replace(memberships=clustering.memberships[reference.rows])
            )
            memberships, whole = (
                complete(clustering.memberships @ alignment.shares),
                pool(clustering, alignment.clusters, H),
            )
            own_total += memberships
            members[t] = Mixture(data.view, mixture, alignment.shares, model.noise)
            tracked[t] = memberships if rows is None else memberships[rows]
            kept.weights[t] = complete(mixture.weights @ alignment.shares)
            agrees = (plug_in.overlaps[slot] >= AGREEING) & (whole.proportions > 0)
            agrees &= jaccard(memberships.argmax(axis=1), labels, H) >= DISSOLVED
            pooled = _pool_covariances(mixture, alignment.clusters, whole)
            kept.means[t], kept.covariances[t] = _cluster_moments(
                data, values, whole, pooled, agrees, plug_in.describing, trusted, rng
            )
        total += own_total
        certainty += own_total.max(axis=1)
        if plug_in.aligned is not None:
            plug_in.aligned[slot] = own_total / len(own_draws)
    average = plug_in._replace(memberships=total / N, certainty=certainty / N)
    return averaged._replace(
        average=average,
        clusters=Parameters(*(array.mean(axis=0) for array in kept)),
        predictor=Ensemble(np.full(N, 1 / N), [members[t] for t in range(N)], plug_in.has_noise),
        draws=ClusterDraws(tracked, kept, averaged.selection.used[slots], rows),
    )


def _tracked_rows(memberships: Floats, n_draws: int) -> Integers | None:
    (n, H) = memberships.shape
    room = max(int(MOST_MEMBERSHIP_BYTES / (8 * n_draws * H)), 1)
    if n <= room:
        return None
    warn(
        f"{n_draws:,} draws of all {n:,} rows' memberships would not fit in "
        f"{MOST_MEMBERSHIP_BYTES / 1e6:.0f} MB, so posterior.membership holds the {room:,} "
        "most uncertain rows, along tracked_obs. clustering.membership covers every row."
    )
    return np.sort(np.argsort(memberships.max(axis=1), kind="stable")[:room])


def _pool_covariances(mixture: Parameters, clusters: Integers, pooled: Clustering) -> Floats:
    """Each cluster's covariance: that within its components, and that between them."""
    gaps = mixture.means - pooled.means[clusters]
    shares = np.eye(len(pooled.proportions))[clusters] * mixture.weights[:, None]
    spreads = mixture.covariances + gaps[:, :, None] * gaps[:, None]
    return np.tensordot(shares / np.maximum(pooled.proportions, TINY), spreads, (0, 0))


def _cluster_moments(
    data: Dataset,
    values: Floats,
    drawn: Clustering,
    covariances: Floats,
    agrees: Booleans,
    describing: Floats,
    trusted: bool,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """A draw of each cluster's mean and covariance, in the user's units.

    It is a Bayesian bootstrap of the cluster's rows where the draw has no mean in those units,
    where its components hold other rows, and where weights that are not probabilities admit
    models that cannot be `trusted` with the spread of a mean.
    """
    usable = agrees & (trusted and data.view.powers is None)
    means, covariances = (
        data.scale.to_user(drawn.means),
        data.scale.covariances_to_user(covariances),
    )
    if not usable.all():
        counts = data.weights[:, None]
        weights = np.where(agrees, drawn.memberships, describing / np.maximum(counts, 1))[
            :, ~usable
        ]
        weights = weights * rng.standard_gamma(counts) + TINY
        means[~usable], covariances[~usable] = row_moments(values, weights)
    return means, covariances


def log_likelihood_group(drawn: Ensemble, data: Dataset) -> xr.Dataset:
    """Each observation's log density under each drawn mixture, in the user's units."""
    table, rows = data.table, data.observations()
    classes = None if table.classes is None else table.classes[rows]
    terms = np.empty((1, len(drawn.members), len(rows)))
    for t, (_, log_density) in enumerate(drawn.evaluate_each(table.values[rows], classes)):
        terms[0, t] = log_density
    return labelled({"X": (("chain", "draw", "obs"), terms)}, table, obs=table.index[rows])


def predictive_group(drawn: Ensemble, data: Dataset, seed: int) -> xr.Dataset:
    """A new table from each drawn mixture, in the user's units."""
    rng = np.random.default_rng([seed, PREDICTIVE_STREAM])
    tables = np.empty((1, len(drawn.members), data.n_rows, data.n_columns))
    for t, member in enumerate(drawn.members):
        tables[0, t] = member.view.to_user(simulate(member.parameters, data.n_rows, rng)[0])
        check_stop()
    return labelled({"X": (("chain", "draw", "obs", "feature"), tables)}, data.table)
