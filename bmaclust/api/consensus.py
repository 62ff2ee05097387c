"""Sum up several clusterings with no reference model: consensus and co-clustering."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.api.pipeline import mixtures_for
from bmaclust.api.recipe import Recipe
from bmaclust.api.weighing import choose_prior, weigh
from bmaclust.averaging.coclustering import coclustering_matrix
from bmaclust.averaging.consensus import METHODS, find_consensus
from bmaclust.averaging.window import normalize, occam_window
from bmaclust.data.labels import read_partitions, read_weights
from bmaclust.mixture.collection import Fits
from bmaclust.mixture.density import evaluate
from bmaclust.mixture.parameters import Parameters
from bmaclust.report.groups import used_weights
from bmaclust.report.labels import read_index
from bmaclust.report.provenance import read_result
from bmaclust.support.alerts import warn
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.options import check_choice, check_count, check_seed
from bmaclust.support.workers import interruptibly
from bmaclust.weighting.estimation import Sampling


def _window(fits: Fits, weights: Any, occam: Any, seed: int) -> tuple[list[Parameters], Floats]:
    """The mixtures in Occam's window and their weights, heaviest first."""
    recipe = Recipe(occam=occam).checked()
    sampling = Sampling(choose_prior(fits, None, weights), seed)
    weighed = weigh(fits, "bic" if weights is None else weights, recipe, sampling)
    count = occam_window(weighed.log_weights, recipe.occam).sum()
    order = np.argsort(-weighed.log_weights, kind="stable")[:count]
    mixtures = mixtures_for(fits, [weighed.models[k] for k in order], sampling)
    return list(mixtures.values()), normalize(weighed.log_weights[order])


def consensus(
    partitions: Fits | Iterable[Any],
    method: str = "mcla",
    *,
    n_clusters: int | None = None,
    occam: float | None = 20,
    weights: Any = None,
    random_seed: Any = 0,
) -> Integers:
    """One partition that sums up several.

    Parameters
    ----------
    partitions : Fits, sequence of label vectors, or data frame with one in each column
        From fits, the hard labels of the models in Occam's window.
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
        Labels from 0, in order of first appearance.
    """
    check_choice("method", method, METHODS)
    seed = check_seed(random_seed)
    if isinstance(partitions, Fits):
        mixtures, shares = _window(partitions, weights, occam, seed)
        working = partitions._data.working
        labels = read_partitions([evaluate(working, each)[0].argmax(axis=1) for each in mixtures])
        shares = read_weights(None if weights is None else shares, len(labels))
        default = int(labels[0].max()) + 1
    else:
        labels = read_partitions(partitions)
        shares = read_weights(weights, len(labels))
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
    return result


def coclustering(
    source: Any,
    *,
    weights: Any = None,
    occam: float | None = 20,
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
        Σ_k w_k Z_k Z_kᵀ, with ones on the diagonal.
    """
    chosen: Any = slice(None) if rows is None else np.asarray(rows)
    if isinstance(source, Fits):
        mixtures, shares = _window(source, weights, occam, 0)
        index = source._data.table.index[chosen]
        memberships: Any = (evaluate(source._data.working[chosen], each)[0] for each in mixtures)
    elif weights is not None:
        raise ValueError("A result has its weights already. Pass the fits to choose others.")
    else:
        models = read_result(source, "average").groups["models"]
        index, shares = read_index(models, "obs")[chosen], used_weights(models)
        memberships = models["membership"].values[:, chosen]
    matrix = coclustering_matrix(memberships, shares, len(index))
    return pd.DataFrame(matrix, index, index, copy=False)
