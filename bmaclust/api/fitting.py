"""Fit the grid of mixtures, or take mixtures that were fitted elsewhere."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from bmaclust.data.dataset import prepare
from bmaclust.mixture.collection import Fits
from bmaclust.mixture.supplied import score_supplied
from bmaclust.support.alerts import listing


def from_parameters(
    X: Any,
    models: Iterable[Mapping[str, Any]],
    *,
    standardize: bool = True,
    missing: str = "raise",
) -> Fits:
    """Score mixtures that were fitted elsewhere, so that they can be averaged.

    Parameters
    ----------
    X : array_like or data frame of shape (n, p)
    models : iterable of dict
        Each has ``structure``, ``weights`` (G,), ``means`` (G, p) and ``covariances``
        (G, p, p), in the units of `X`. The parameters are not refitted.
    standardize : bool, default True
        Whether the structures hold on the standardised columns. Use False for fits that mclust
        or scikit-learn made on `X` as it is.
    missing : {"raise", "drop"}, default "raise"

    Returns
    -------
    Fits
    """
    data = prepare(X, standardize, missing)
    descriptions = [models] if isinstance(models, Mapping) else list(models)
    if not descriptions:
        raise ValueError("models is empty. Give a list with one dict for each mixture.")
    outcomes = [score_supplied(item, position, data) for position, item in enumerate(descriptions)]
    counts = Counter(outcome.model for outcome in outcomes)
    if repeated := [model for model, count in counts.items() if count > 1]:
        raise ValueError(
            f"{listing(repeated)} is given more than once, which would multiply its weight. "
            "Keep the fit with the highest likelihood."
        )
    return Fits(outcomes, data, {"method": "supplied", "missing": missing})
