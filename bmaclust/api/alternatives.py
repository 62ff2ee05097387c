"""Other ways to sum up clusterings: consensus, co-clustering, and merging components."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.merging import CRITERIA, merge_clusters
from bmaclust.averaging.consensus import METHODS, find_consensus
from bmaclust.averaging.variation_of_information import coclustering_matrix
from bmaclust.data.labels import read_partitions, read_weights
from bmaclust.em.results import FittedGrid
from bmaclust.pipeline.average import average_fits
from bmaclust.pipeline.options import OCCAM, AverageOptions
from bmaclust.pipeline.weights import choose_prior
from bmaclust.pipeline.window import window_labels, window_memberships
from bmaclust.result.clusters import NOISE_NUMBER, coclustering_of
from bmaclust.result.fits import Fit, Fits, fitted_grid, fitted_model
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result, wrap
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.alerts import Kind, warn
from bmaclust.support.arguments import (
    DefaultFloat,
    check_choice,
    check_count,
    check_seed,
    warn_unused,
)
from bmaclust.support.arrays import Integers
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.methods import SamplingOptions

# Hennig's cutoff for the estimated probability of misclassification.
MISCLASSIFICATION_CUTOFF = DefaultFloat(0.025)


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
        From fits, the hard labels of the models in Occam's window. Fits with row weights or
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
        labels, shares, clustered = window_labels(fitted_grid(partitions), weights, occam, seed)
        default = int(labels[0].max()) + 1
    else:
        warn_unused("label vectors have no window", occam=occam)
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
        warn(
            Kind.CONSENSUS_SIZE,
            f"The {method} consensus has {result.max() + 1} clusters, not {wanted}.",
        )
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
        reference model and no matching. From a result, the models used count as merged; if it
        has ``draws``, or its reference is the posterior partition, then each draw does.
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
    if isinstance(source, Fits):
        grid = fitted_grid(source)
        index, cases = grid.data.table.index[chosen], grid.data.cases.take(chosen)
        memberships, shares = window_memberships(grid, weights, occam, 0, cases)
        matrix = coclustering_matrix(memberships, shares, len(index))
    elif weights is not None:
        raise ValueError("A result has its weights already. Pass the fits to choose others.")
    else:
        warn_unused("a result has its own window", occam=occam)
        result = read_average(source)
        index = read_index(result.groups["clustering"], "obs")[chosen]
        matrix = coclustering_of(result, chosen)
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
    if method != "misclassification" or n_clusters is not None:
        warn_unused('it serves method="misclassification" without n_clusters', cutoff=cutoff)
    return wrap(merge_clusters(_as_result(source), n_clusters, method, labels, cutoff))


def _as_result(source: Any) -> Result:
    if isinstance(source, Fits):
        raise TypeError("Expected one mixture, such as fits.best or a result of bc.average.")
    if not isinstance(source, Fit):
        return read_average(source)
    outcome, data, prior = fitted_model(source)
    grid = FittedGrid({outcome.model: outcome}, data, {data.view: data}, {}, prior)
    sampling = SamplingOptions(choose_prior(grid, None), seed=0)
    return average_fits(grid, "bic", AverageOptions().checked(), sampling)
