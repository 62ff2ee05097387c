"""Other ways to sum up clusterings: consensus, co-clustering, and merging components."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.merging import regroup_clusters
from bmaclust.averaging.ari import contingency, merge_by_ari
from bmaclust.averaging.coclustering import coclustering_matrix
from bmaclust.averaging.consensus import METHODS, find_consensus
from bmaclust.averaging.hierarchy import CRITERIA, build_hierarchy
from bmaclust.averaging.window import normalize, occam_window
from bmaclust.data.labels import read_labels, read_partitions, read_weights
from bmaclust.em.results import Fit, Fits, FittedGrid, fitted_grid, fitted_model
from bmaclust.model.density import evaluate_fitted, with_noise
from bmaclust.pipeline.average import average_result, mixtures_for
from bmaclust.pipeline.options import OCCAM, AverageOptions
from bmaclust.pipeline.weights import choose_prior, model_weights
from bmaclust.result.clusters import NOISE_NUMBER, clusters_of, label_positions, row_counts
from bmaclust.result.groups import clustered_memberships
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result, read_result, wrap
from bmaclust.support.alerts import listing, warn
from bmaclust.support.arguments import check_choice, check_count, check_positive, check_seed
from bmaclust.support.arrays import Booleans, Floats, Integers
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.methods import SamplingOptions

# Hennig's cutoff for the estimated probability of misclassification.
MISCLASSIFICATION_CUTOFF = 0.025


def _window(
    grid: FittedGrid, weights: Any, occam: Any, seed: int, rows: Any = slice(None)
) -> tuple[Iterator[Floats], Floats]:
    """The memberships of the models in Occam's window and their weights, heaviest first."""
    weights = "bic" if weights is None else weights
    options = AverageOptions(occam=occam).checked(weights)
    sampling = SamplingOptions(choose_prior(grid, None, weights), seed)
    weighted = model_weights(grid, weights, options, sampling)
    count = occam_window(weighted.log_weights, options.occam).sum()
    order = np.argsort(-weighted.log_weights, kind="stable")[:count]
    mixtures = mixtures_for(grid, [weighted.models[k] for k in order], sampling)
    memberships = (evaluate_fitted(grid.views[m.view], m, f, rows)[0] for m, f in mixtures.items())
    return memberships, normalize(weighted.log_weights[order])


def _window_labels(
    grid: FittedGrid, weights: Any, occam: Any, seed: int
) -> tuple[Integers, Floats, Booleans]:
    """Each model's labels of the rows that are not noise, its vote, and which rows those are."""
    table = grid.data.table
    for name, given in (("sample_weight", table.sample_weight), ("known_labels", table.classes)):
        if given is not None:
            raise ValueError(
                f"These fits have {name}, which the methods of bc.consensus would ignore. Use "
                'bc.average(fits, reference="consensus"), which respects it.'
            )
    memberships, shares = _window(grid, weights, occam, seed)
    votes = read_weights(None if weights is None else shares, len(shares))
    labels, as_noise = [], np.zeros(grid.data.n_rows)
    for vote, own in zip(votes, memberships, strict=True):
        labels.append(own.argmax(axis=1))
        as_noise += vote * (with_noise(own).argmax(axis=1) == own.shape[1])
    if not (clustered := as_noise <= 0.5).any():
        raise ValueError("Most models take every row for noise. Fit them without noise.")
    return read_partitions([own[clustered] for own in labels]), votes, clustered


def consensus(
    partitions: Fits | Iterable[Any],
    method: str = "mcla",
    *,
    n_clusters: int | None = None,
    occam: float | None = OCCAM,
    weights: Any = None,
    random_seed: Any = 0,
) -> Integers:
    """One partition that sums up several.

    Parameters
    ----------
    partitions : Fits, sequence of label vectors, or data frame with one in each column
        From fits, the hard labels of the models in Occam's window. Fits with ``sample_weight`` or
        ``known_labels`` are refused: use ``average(fits, reference="consensus")``.
    method : {"mcla", "cspa", "hgpa", "eac", "dahl"}, default "mcla"
        Strehl and Ghosh's three, which need the ``consensus`` extra; Fred and Jain's evidence
        accumulation; or Dahl's least-squares choice among the partitions. CSPA and HGPA force
        clusters of nearly equal size.
    n_clusters : int, optional
        By default that of the best model, or the commonest among the label vectors. MCLA can
        return fewer, with a warning. Dahl's method takes none.
    occam : float or None, default 20
        The window, for fits.
    weights : optional
        By default every partition counts the same, as in the published methods, and the window
        is by BIC. Otherwise, for fits, anything that `average` takes; for label vectors, a
        number for each.
    random_seed : int, default 0

    Returns
    -------
    ndarray of shape (n,)
        Labels from 0, in order of first appearance; −1 for rows that most models take for noise.
    """
    check_choice("method", method, METHODS)
    seed = check_seed(random_seed)
    if isinstance(partitions, Fits):
        labels, shares, clustered = _window_labels(fitted_grid(partitions), weights, occam, seed)
        default = int(labels[0].max()) + 1
    else:
        labels = read_partitions(partitions)
        shares, clustered = read_weights(weights, len(labels)), np.ones(labels.shape[1], bool)
        default = int(np.bincount(labels.max(axis=1) + 1, shares).argmax())
    if n_clusters is not None and method == "dahl":
        raise ValueError("Dahl's method returns one of the partitions, so it takes no n_clusters.")
    wanted = default if n_clusters is None else check_count("n_clusters", n_clusters)
    if wanted > labels.shape[1]:
        raise ValueError(f"n_clusters={wanted} is more than the {labels.shape[1]} rows. Use fewer.")
    counted = shares > 0
    result = interruptibly(find_consensus, labels[counted], shares[counted], method, wanted, seed)
    if method != "dahl" and result.max() + 1 < wanted:
        warn(f"The {method} consensus has {result.max() + 1} clusters, not {wanted}.")
    every = np.full(len(clustered), NOISE_NUMBER)
    every[clustered] = result
    return every


def coclustering(
    source: Any,
    *,
    weights: Any = None,
    occam: float | None = OCCAM,
    rows: Sequence[int] | None = None,
) -> pd.DataFrame:
    """The probability that each two rows share a cluster, averaged over models.

    Parameters
    ----------
    source : Fits, or a result of `average`
        From fits, every model in the window counts with its own components, so there is no
        reference model and no matching. From a result, the models used count as merged.
    weights, occam
        As in `average`, for fits; BIC weights by default.
    rows : sequence of int, optional
        Positions of the rows to cover. At most 20,000 rows can be covered.

    Returns
    -------
    pandas.DataFrame of shape (n, n)
        Σ_k w_k Z_k Z_kᵀ, with ones on the diagonal. Noise is no cluster, so rows do not share it.
    """
    chosen: Any = slice(None) if rows is None else np.asarray(rows)
    memberships: Iterable[Floats]
    if isinstance(source, Fits):
        grid = fitted_grid(source)
        memberships, shares = _window(grid, weights, occam, 0, chosen)
        index = grid.data.table.index[chosen]
    elif weights is not None:
        raise ValueError("A result has its weights already. Pass the fits to choose others.")
    else:
        result = read_result(source, "average")
        index = read_index(result.groups["clustering"], "obs")[chosen]
        shares, memberships = clustered_memberships(result, chosen)
    matrix = coclustering_matrix(memberships, shares, len(index))
    return pd.DataFrame(matrix, index, index, copy=False)


def merge_components(
    source: Any,
    n_clusters: int | None = None,
    *,
    method: str = "entropy",
    labels: Any = None,
    cutoff: float = MISCLASSIFICATION_CUTOFF,
) -> Any:
    """Merge the components of one mixture into clusters that need not be Gaussian.

    Noise is never merged, and nor are two known classes. A class that takes in other components
    keeps its name.

    Parameters
    ----------
    source : Fit, or a result of `average`
        Usually a parameter average.
    n_clusters : int, optional
        Not counting noise. Needed for "entropy". The other methods can choose it.
    method : {"entropy", "misclassification", "ari"}, default "entropy"
        Repeatedly merge the pair that most lowers the entropy of the memberships (Baudry et al.),
        or that is most often confused (Hennig's DEMP); or take the merging with the largest
        adjusted Rand index with `labels`.
    labels : array_like of shape (n,), optional
        For "ari". By default there are as many clusters as distinct labels.
    cutoff : float, default 0.025
        Without `n_clusters`, "misclassification" merges while a pair's probability is above this.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        As from `average`, with a group ``merging``: each component's cluster, and the criterion
        at every step down to one cluster or the known classes (for "ari", the index reached).
    """
    check_choice("method", method, [*CRITERIA, "ari"])
    if (labels is None) == (method == "ari"):
        raise ValueError('method="ari" and labels go together. Give both, or neither.')
    result = _as_result(source)
    memberships = result.groups["clustering"]["membership"].values
    clusters, counts = clusters_of(result), row_counts(result)
    G, K = clusters.n_clusters, clusters.n_known
    if n_clusters is not None and check_count("n_clusters", n_clusters) > G:
        raise ValueError(f"n_clusters={n_clusters} is more than the {G} components. Use fewer.")
    if n_clusters is not None and n_clusters < K:
        raise ValueError(
            f"n_clusters={n_clusters} would merge some of the {K} known classes. Ask for at least "
            f"{K}, or give those classes one name in known_labels and fit again."
        )
    if method == "ari":
        codes = read_labels(labels, len(counts))
        shape = memberships.shape[1], codes.max() + 1
        table = contingency(label_positions(result), codes, shape, counts)[:G]
        count = n_clusters or max(min(G, int(table.any(axis=0).sum())), K, 1)
        groups, index, exact = interruptibly(merge_by_ari, table, count)
        if (joined := pd.Index(groups[:K]).duplicated(keep=False)).any():
            raise ValueError(
                "The best agreement with labels would merge among the known classes "
                f"{listing(map(repr, clusters.names[:K][joined].tolist()))}. Give those that "
                "belong together one name in known_labels and fit again, or use another method."
            )
        name = "ARI" if exact else "ARI, with a search that is not exact"
        return wrap(regroup_clusters(result, pd.factorize(groups)[0], name, np.array([index])))
    hierarchy = build_hierarchy(memberships, method, counts, K, clusters.has_noise)
    if n_clusters is not None:
        steps = G - n_clusters
    elif method == "misclassification":
        distinct = hierarchy.criteria <= check_positive("cutoff", cutoff)
        steps = int(np.append(distinct, True).argmax())
    else:
        drops = ", ".join(f"{drop:.1f}" for drop in hierarchy.criteria)
        raise ValueError(
            f"Grouping by entropy needs n_clusters. From {G} clusters down, each merge lowers the "
            f"entropy by {drops}; stop where the drops become small."
        )
    return wrap(regroup_clusters(result, hierarchy.groups[steps], method, hierarchy.criteria))


def _as_result(source: Any) -> Result:
    if isinstance(source, Fits):
        raise TypeError("Expected one mixture, such as fits.best or a result of bc.average.")
    if not isinstance(source, Fit):
        return read_result(source, "average")
    fitted = fitted_model(source)
    grid = FittedGrid(
        {fitted.model: fitted.outcome},
        fitted.data,
        {fitted.data.view: fitted.data},
        {},
        fitted.prior,
    )
    return average_result(
        grid, "bic", AverageOptions().checked(), SamplingOptions(choose_prior(grid, None), 0)
    )
