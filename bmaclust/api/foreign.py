"""Average clusterings that come from any source."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.api.recipe import Recipe
from bmaclust.averaging.alignment import Clustering
from bmaclust.averaging.averages import average_clusterings
from bmaclust.averaging.window import select
from bmaclust.data.dataset import prepare
from bmaclust.data.labels import check_same_index, read_memberships, read_weights
from bmaclust.data.scale import Scale
from bmaclust.data.table import Table
from bmaclust.report.arviz_lines import wrap
from bmaclust.report.assembly import Averaged, assemble
from bmaclust.report.provenance import describe
from bmaclust.support.workers import interruptibly


def average_memberships(
    memberships: Iterable[Any] | Mapping[str, Any],
    weights: Any = None,
    *,
    X: Any = None,
    reference: str | int = "best",
    occam: float | None = None,
    match: str = "overlap",
) -> Any:
    """Average membership matrices from any models, with the merging and matching of `average`.

    Parameters
    ----------
    memberships : sequence of array_like of shape (n, G_k), or mapping of names to them
        For example ``GaussianMixture.predict_proba(X)``. Rows must sum to one.
    weights : sequence of float, or mapping by name, optional
        Equal by default. They need not sum to one.
    X : array_like or data frame of shape (n, p), optional
        The data. It gives the result its index and cluster means, and ``match="means"`` needs it.
    reference, match
        As in `average`.
    occam : float, optional
        By default there is no window.

    Returns
    -------
    arviz.InferenceData or xarray.DataTree
        As from `average`, but without the models' parameters, so it cannot `predict`.
    """
    recipe = Recipe(reference=reference, occam=occam, match=match).checked()
    if not isinstance(memberships, Mapping):
        memberships = {f"model {k}": matrix for k, matrix in enumerate(memberships)}
    if isinstance(weights, Mapping) or (
        isinstance(weights, pd.Series) and weights.index.isin(list(memberships)).any()
    ):
        if set(weights.keys()) != set(memberships):
            raise ValueError(f"weights must name exactly the models {list(memberships)}.")
        weights = [weights[name] for name in memberships]
    matrices = [
        read_memberships(z, f"The memberships of {name}") for name, z in memberships.items()
    ]
    check_same_index([X, *memberships.values()], "data and memberships")
    lengths = {len(matrix) for matrix in matrices}
    if X is not None:
        data = prepare(X)
        table, scale, working = data.table, data.scale, data.working
        lengths.add(data.n_rows)
    if len(lengths) != 1 or not matrices:
        raise ValueError(
            f"Give one or more membership matrices, all for the same rows as the data; these have "
            f"{sorted(lengths)} rows."
        )
    if X is None:
        if match == "means":
            raise ValueError('match="means" needs the data. Pass X, or use match="overlap".')
        first, working = next(iter(memberships.values())), np.empty((len(matrices[0]), 0))
        index = first.index if isinstance(first, pd.DataFrame) else pd.RangeIndex(len(working))
        table = Table(working, index, pd.RangeIndex(0), False, index[:0], np.arange(0))
        scale = Scale(np.zeros(0), np.ones(0))

    def clustering_of(position: int) -> Clustering:
        masses = matrices[position].sum(axis=0)
        means = matrices[position].T @ working / np.maximum(masses, np.finfo(float).tiny)[:, None]
        return Clustering(matrices[position], masses / masses.sum(), means)

    sizes = np.array([matrix.shape[1] for matrix in matrices])
    with np.errstate(divide="ignore"):
        log_weights = np.log(read_weights(weights, len(matrices)))
    selection = select(log_weights, sizes, recipe.reference, recipe.occam, same_size=False)
    columns = {"n_components": sizes, "probability": selection.shares}
    facts = pd.DataFrame(columns, [str(name) for name in memberships])
    settings = {**recipe.settings(), "weights": "supplied"}
    mean = interruptibly(average_clusterings, clustering_of, selection, match)
    averaged = Averaged(facts, selection, mean)
    return wrap(assemble(averaged, table, scale, describe("average", settings, None)))
