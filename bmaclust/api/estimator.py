"""The scikit-learn estimator."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from bmaclust.analysis.prediction import new_rows
from bmaclust.api.averaging import fit_and_average
from bmaclust.data.cases import Cases
from bmaclust.data.containers import named_frame, unmask
from bmaclust.data.labels import row_weights
from bmaclust.data.table import as_table
from bmaclust.em.grid import N_STARTS
from bmaclust.families.gaussian.structures import STRUCTURES
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.prior import Prior
from bmaclust.pipeline.options import BEST, OCCAM, OVERLAP
from bmaclust.result.clusters import clusters_of
from bmaclust.result.ensembles import read_ensemble
from bmaclust.result.inference_data import wrap
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.arguments import DefaultText, DefaultTuple, check_choice, was_given
from bmaclust.support.arrays import Floats

BIC, PLAIN_ONLY = DefaultText("bic"), DefaultTuple(["none"])


# Its __init__ only stores the arguments, as scikit-learn requires. The repr stays scikit-learn's.
@dataclass(repr=False, eq=False)
class BMAClustering(ClusterMixin, BaseEstimator):
    """Clustering by a weighted average of Gaussian mixtures, as a scikit-learn estimator.

    Parameters
    ----------
    n_components : int or sequence of int, default (1, ..., 9)
    structures : str or sequence of str, default STRUCTURES
    n_factors, categorical, standardize, transforms, noise, prior, n_starts, n_jobs
        As in `fit`.
    missing : {"raise", "model"}, default "raise"
        Whether `fit` takes missing cells. Prediction always does.
    fit_method : {"ml", "map"}, default "ml"
        `fit`'s ``method``.
    weights, method, reference, occam, match, model_prior
        As in `average`.
    robust : bool, default False
        As in `cluster`. It sets `transforms`, `weights` and `reference`, unless you pass them.
    random_state : int, numpy.random.RandomState or None, default 0

    Attributes
    ----------
    labels_ : ndarray of shape (n,)
        From 0, with −1 for noise. With ``known_labels`` they are the names of the classes.
    clusters_ : ndarray
        The label of each column of `predict_proba`. Any noise is the last.
    n_clusters_ : int
        Not counting noise.
    idata_ : arviz.InferenceData or xarray.DataTree
        The whole result, for `summary`, `save` and the plots.
    n_features_in_, feature_names_in_
        As in scikit-learn.
    """

    n_components: Any = tuple(range(1, 10))
    structures: Any = STRUCTURES
    _: KW_ONLY
    standardize: bool = True
    fit_method: str = "ml"
    prior: Prior | None = None
    n_starts: int = N_STARTS
    weights: Any = BIC
    method: str = "memberships"
    reference: str | int = BEST
    occam: float | None = OCCAM
    match: str = OVERLAP
    model_prior: Any = None
    random_state: Any = 0
    n_jobs: int | None = -1
    robust: bool = False
    transforms: Any = PLAIN_ONLY
    missing: str = "raise"
    noise: Any = False
    n_factors: Any = None
    categorical: Any = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "model"
        tags.input_tags.categorical = tags.input_tags.string = self._takes_levels()
        return tags

    def _takes_levels(self) -> bool:
        return self.categorical is not None and self.categorical is not False

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        known_labels: Any = None,
        sampling_weight: Any = None,
    ) -> Self:
        """Fit the grid to `X` (n, p) and average it.

        `y` is ignored. `sample_weight`, `known_labels` and `sampling_weight` (n,) are as in
        `bmaclust.fit`.
        """
        check_choice("missing", self.missing, ("raise", "model"))
        X = _keeping_names(X)
        values = self._validate(X, ensure_min_samples=2)
        if self.missing == "raise" and not self._takes_levels() and np.isnan(values).any():
            raise ValueError(
                'X contains NaN. Pass missing="model" to use the other cells of those rows.'
            )
        options = {name: item for name, item in self.get_params(False).items() if was_given(item)}
        options |= {"random_seed": options.pop("random_state"), "progressbar": False}
        options |= {"sample_weight": sample_weight, "known_labels": known_labels}
        options |= {"sampling_weight": sampling_weight}
        _, result = fit_and_average(X if hasattr(X, "columns") else values, options)
        self.labels_ = result.groups["clustering"]["label"].values.copy()
        clusters = clusters_of(result)
        self.clusters_, self.n_clusters_ = clusters.names.to_numpy(copy=True), clusters.n_clusters
        self.idata_ = wrap(result)
        return self

    def _validate(self, X: Any, **checks: Any) -> Any:
        if self._takes_levels():  # Only the names and the number of columns are checked here.
            return validate_data(self, X, skip_check_array=True, **checks)
        return validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", **checks)

    def _new_rows(self, X: Any) -> tuple[Ensemble, Cases]:
        check_is_fitted(self)
        values = self._validate(X := _keeping_names(X), reset=False)
        result = read_average(self.idata_)
        cases = new_rows(result, X if hasattr(X, "columns") else values).cases
        return read_ensemble(result, "predictor"), cases

    def predict_proba(self, X: Any) -> Floats:
        """The averaged memberships of `X` (m, p), with a column for each of `clusters_`."""
        return Ensemble.memberships(*self._new_rows(X))

    def predict(self, X: Any) -> Any:
        """The most probable cluster of each row of `X`."""
        positions = self.predict_proba(X).argmax(axis=1)
        return self.clusters_[positions]

    def score_samples(self, X: Any) -> Floats:
        """The log of the model-averaged density at each row of `X`, in the units of `X`."""
        return Ensemble.log_density(*self._new_rows(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The weighted mean of `score_samples`, by which a grid search compares settings."""
        scores = self.score_samples(X)
        if sample_weight is None:
            return float(scores.mean())
        weights = row_weights(sample_weight, "sample_weight", X, as_table(np.zeros(len(scores))))
        if not weights.any():
            raise ValueError("sample_weight is all zero. Give some row a positive weight.")
        return float(np.average(scores[weights > 0], weights=weights[weights > 0]))


def _keeping_names(X: Any) -> Any:
    """scikit-learn checks the names of only some kinds of table, and refuses a Series."""
    frame = None if isinstance(X, pd.Series) or hasattr(X, "toarray") else named_frame(X)
    return unmask(X) if frame is None else frame
