"""What averaging needs to know of any way to weight models."""

from typing import NamedTuple

from bmaclust.mixture.collection import Fits
from bmaclust.mixture.fitted import Fit
from bmaclust.mixture.prior import Prior
from bmaclust.mixture.structures import Model


class Score(NamedTuple):
    """One model's log evidence or log weight, with its Monte Carlo error (NaN if not sampled).

    A model takes weight only if `counts`; otherwise `reason` says why not.
    """

    log_value: float
    mcse: float
    status: str
    reason: str
    counts: bool


class Scores(NamedTuple):
    """A score for every model of the grid.

    Attributes
    ----------
    method : str
    by_model : dict
    fits : dict
        The mixture that stands for each model that counts.
    is_evidence : bool
        False for predictive or supplied weights, which are not model probabilities.
    prior : Prior or None
        The prior that the scores assume, if any.
    """

    method: str
    by_model: dict[Model, Score]
    fits: dict[Model, Fit]
    is_evidence: bool
    prior: Prior | None = None


def bic_scores(fits: Fits) -> Scores:
    """Log evidence approximated by −BIC/2."""
    shape = fits._data.n_rows, fits._data.n_columns
    by_model = {
        model: Score(
            -outcome.bic(*shape) / 2, float("nan"), outcome.status, outcome.reason, model in fits
        )
        for model, outcome in fits._outcomes.items()
    }
    return Scores("bic", by_model, dict(fits._fits), is_evidence=True, prior=fits._prior)
