"""Merge the components of one mixture into clusters."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.api.pipeline import average_result
from bmaclust.api.recipe import Recipe
from bmaclust.api.weighing import choose_prior
from bmaclust.averaging.agreement import contingency
from bmaclust.averaging.combining import CRITERIA, combine
from bmaclust.averaging.merging import merge_by_ari
from bmaclust.data.labels import read_labels
from bmaclust.mixture.collection import Fits
from bmaclust.mixture.fitted import Fit
from bmaclust.report.arviz_lines import Result, wrap
from bmaclust.report.merged import merge_clusters
from bmaclust.report.provenance import read_result
from bmaclust.support.options import check_choice, check_count, check_positive
from bmaclust.support.workers import interruptibly
from bmaclust.weighting.estimation import Sampling

# Hennig's cutoff for the estimated probability of misclassification.
MISCLASSIFICATION_CUTOFF = 0.025


def merge_components(
    source: Any,
    n_clusters: int | None = None,
    *,
    method: str = "entropy",
    labels: Any = None,
    cutoff: float = MISCLASSIFICATION_CUTOFF,
) -> Any:
    """Merge the components of one mixture into clusters that need not be Gaussian.

    Parameters
    ----------
    source : Fit, or a result of `average`
        Usually a parameter average.
    n_clusters : int, optional
        Needed for "entropy". The other methods can choose it.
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
        at every step down to one cluster (for "ari", the index reached).
    """
    check_choice("method", method, [*CRITERIA, "ari"])
    if (labels is None) == (method == "ari"):
        raise ValueError('method="ari" and labels go together. Give both, or neither.')
    result = _as_result(source)
    memberships = result.groups["clustering"]["membership"].values
    n, G = memberships.shape
    if n_clusters is not None and check_count("n_clusters", n_clusters) > G:
        raise ValueError(f"n_clusters={n_clusters} is more than the {G} components. Use fewer.")
    if method == "ari":
        codes = read_labels(labels, n)
        table = contingency(memberships.argmax(axis=1), codes, (G, codes.max() + 1))
        groups, index, exact = interruptibly(merge_by_ari, table, n_clusters or min(table.shape))
        name = "ARI" if exact else "ARI, with a search that is not exact"
        return wrap(merge_clusters(result, pd.factorize(groups)[0], name, np.array([index])))
    hierarchy = combine(memberships, method)
    if n_clusters is not None:
        steps = G - n_clusters
    elif method == "misclassification":
        distinct = hierarchy.criteria <= check_positive("cutoff", cutoff)
        steps = int(np.append(distinct, True).argmax())
    else:
        drops = ", ".join(f"{drop:.1f}" for drop in hierarchy.criteria)
        raise ValueError(
            f"Merging by entropy needs n_clusters. From {G} clusters down, each merge lowers the "
            f"entropy by {drops}; stop where the drops become small."
        )
    return wrap(merge_clusters(result, hierarchy.groups[steps], method, hierarchy.criteria))


def _as_result(source: Any) -> Result:
    if isinstance(source, Fits):
        raise TypeError("Expected one mixture, such as fits.best or a result of bc.average.")
    if not isinstance(source, Fit):
        return read_result(source, "average")
    fits = Fits([source._outcome], source._data, {}, source._prior)
    return average_result(fits, "bic", Recipe().checked(), Sampling(choose_prior(fits, None), 0))
