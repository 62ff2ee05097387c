"""The scikit-learn estimator."""

import inspect
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from bmaclust.api.averaging import cluster_result
from bmaclust.data.containers import named_frame
from bmaclust.em.grid import N_STARTS
from bmaclust.model.prior import Prior
from bmaclust.model.spec import STRUCTURES
from bmaclust.report.inference_data import wrap
from bmaclust.report.prediction import score_rows
from bmaclust.support.arrays import Floats, Integers


class BMAClustering(ClusterMixin, BaseEstimator):
    """Clustering by a weighted average of Gaussian mixtures, as a scikit-learn estimator.

    Parameters
    ----------
    n_components : int or sequence of int, default (1, ..., 9)
    structures : str or sequence of str, default STRUCTURES
    standardize, transforms, prior, n_starts, n_jobs
        As in `fit`.
    fit_method : {"ml", "map"}, default "ml"
        `fit`'s ``method``.
    weights, method, reference, occam, match, model_prior
        As in `average`.
    robust : bool, default False
        As in `cluster`. It sets `transforms`, `weights` and `reference`, unless you change them.
    random_state : int, numpy.random.RandomState or None, default 0

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
    n_clusters_ : int
    idata_ : arviz.InferenceData or xarray.DataTree
        The whole result, for `summary`, `save` and the plots.
    n_features_in_, feature_names_in_
        As in scikit-learn.
    """

    def __init__(
        self,
        n_components: Any = tuple(range(1, 10)),
        structures: Any = STRUCTURES,
        *,
        standardize: bool = True,
        fit_method: str = "ml",
        prior: Prior | None = None,
        n_starts: int = N_STARTS,
        weights: Any = "bic",
        method: str = "memberships",
        reference: str | int = "best",
        occam: float | None = 20,
        match: str = "overlap",
        model_prior: Any = None,
        random_state: Any = 0,
        n_jobs: int | None = -1,
        robust: bool = False,
        transforms: Any = ("none",),
    ) -> None:
        self.n_components = n_components
        self.structures = structures
        self.standardize = standardize
        self.fit_method = fit_method
        self.prior = prior
        self.n_starts = n_starts
        self.weights = weights
        self.method = method
        self.reference = reference
        self.occam = occam
        self.match = match
        self.model_prior = model_prior
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.robust = robust
        self.transforms = transforms

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the grid to `X` (n, p) and average it. `y` is ignored."""
        X = _keeping_names(X)
        values = validate_data(self, X, dtype=np.float64, ensure_min_samples=2)
        options = self.get_params(deep=False)
        for name in ("transforms", "weights", "reference", "occam"):
            default = inspect.signature(BMAClustering).parameters[name].default
            if type(options[name]) is type(default) and options[name] == default:
                del options[name]  # What its default means depends on the others.
        options |= {"random_seed": options.pop("random_state"), "progressbar": False}
        result = cluster_result(X if hasattr(X, "columns") else values, options)
        self.labels_ = result.groups["clustering"]["label"].values.copy()
        self.n_clusters_ = result.groups["clustering"].sizes["cluster"]
        self.idata_ = wrap(result)
        return self

    def _score(self, X: Any) -> tuple[Any, Any]:
        check_is_fitted(self)
        values = validate_data(self, _keeping_names(X), dtype=np.float64, reset=False)
        return score_rows(self.idata_, values)

    def predict_proba(self, X: Any) -> Floats:
        """The averaged memberships of `X` (m, p), of shape (m, `n_clusters_`)."""
        return self._score(X)[0].to_numpy(copy=True)

    def predict(self, X: Any) -> Integers:
        """The most probable cluster of each row of `X`."""
        return self.predict_proba(X).argmax(axis=1)

    def score_samples(self, X: Any) -> Floats:
        """The log of the model-averaged density at each row of `X`, in the units of `X`."""
        return self._score(X)[1].to_numpy(copy=True)

    def score(self, X: Any, y: Any = None) -> float:
        """The mean of `score_samples`, by which a grid search compares settings."""
        return float(self.score_samples(X).mean())


def _keeping_names(X: Any) -> Any:
    """scikit-learn checks the names of only some kinds of table, and refuses a Series."""
    frame = None if isinstance(X, pd.Series) or hasattr(X, "toarray") else named_frame(X)
    return X if frame is None else frame
