"""The evidence of a grid of models, and what becomes of estimates that cannot be trusted."""

from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from bmaclust.mixture.collection import SHOWN_MODELS, Fits
from bmaclust.mixture.prior import Prior
from bmaclust.mixture.structures import Model
from bmaclust.support.alerts import listing, warn
from bmaclust.support.display import Block, Displayable, with_error
from bmaclust.weighting.estimate import Estimate
from bmaclust.weighting.scores import Score, Scores
from bmaclust.weighting.survey import MINOR_GAP, Focus

POLICIES = ("drop", "keep", "raise")

TITLES = {
    "bic": "−BIC/2, an asymptotic approximation to the log evidence",
    "laplace": "Log evidence by Laplace's approximation",
    "bridge": "Log evidence by folded bridge sampling",
    "smc": "Log evidence by sequential Monte Carlo",
    "wbic": "WBIC, an asymptotic approximation to the log evidence",
}


class Evidence(Displayable):
    """Log marginal likelihoods of models, as returned by `evidence`.

    Pass it to `average` as ``weights``.

    Attributes
    ----------
    method : str
    prior : Prior
    """

    def __init__(
        self,
        method: str,
        fits: Fits,
        prior: Prior,
        estimates: Mapping[Model, Estimate],
        statuses: Mapping[Model, tuple[str, str]],
        policy: str,
    ) -> None:
        self.method, self.prior = method, prior
        values = np.array([estimate.value for estimate in estimates.values()])
        models = list(estimates)
        self._estimates = {
            models[k]: estimates[models[k]] for k in np.argsort(-values, kind="stable")
        }
        self._statuses, self._data, self._policy = dict(statuses), fits._data, policy

    @property
    def table(self) -> pd.DataFrame:
        """One row for each model, highest evidence first.

        ``structure``, ``n_components``, ``log_evidence`` (on the working scale) and ``mcse``, its
        Monte Carlo standard error, which is NaN where nothing was sampled. ``reason`` explains
        the ``status``:

        - ``"ok"``.
        - ``"screened"``: a cheap estimate, the one shown, put it too far behind to refine. It
          takes no weight.
        - ``"unreliable"``: the estimate failed its checks at the most effort that it was due.

        With ``method="bic"``, status and reason are those of `Fits.table`.
        """
        rows = [(*model, *e[:2], *self._statuses[model]) for model, e in self._estimates.items()]
        columns = ["structure", "n_components", "log_evidence", "mcse", "status", "reason"]
        return pd.DataFrame(rows, columns=columns)

    def _with_status(self, status: str) -> list[Model]:
        return [model for model in self._estimates if self._statuses[model][0] == status]

    def _is_past_peak(self, model: Model, gaps: Mapping[Model, float]) -> bool:
        """Whether its structure was already falling, and far behind, with fewer components."""
        smaller = sorted(
            other
            for other, estimate in self._estimates.items()
            if other.structure == model.structure and other < model and np.isfinite(estimate.value)
        )
        values = [self._estimates[other].value for other in smaller]
        return bool(values) and values[-1] < max(values) and gaps[smaller[-1]] > MINOR_GAP

    def _review(self, policy: str, focus: Focus) -> None:
        """Warn of, or refuse, estimates that are not ok and that might have taken weight."""
        gaps = focus.gaps(self._estimates)
        unreliable = self._with_status("unreliable")
        unknown = [
            model
            for model in unreliable
            if np.isnan(self._estimates[model].value) and not self._is_past_peak(model, gaps)
        ]
        close = [model for model in unreliable if gaps[model] < MINOR_GAP]
        for models in filter(None, (close, unknown)):
            causes = " ".join(dict.fromkeys(self._estimates[m].doubt for m in models[:2]))
            message = (
                f"The {self.method} evidence of {listing(models, most=12)} is unreliable. {causes}"
            )
            if policy == "raise":
                raise RuntimeError(f'{message} Pass unreliable="drop" to go on without.')
            if policy == "keep" and models is close:
                warn(f"{message} It is kept, as asked, so the weights may be wrong.")
            else:
                warn(f"{message} It is left out of the weights, and might have mattered.")
        if screened := [m for m in self._with_status("screened") if gaps[m] < MINOR_GAP]:
            warn(
                f"{listing(screened)} was screened out of this evidence, but might matter under "
                f'these settings. Pass weights="{self.method}" to screen with them in view.'
            )

    def _scores(self, policy: str) -> Scores:
        left_out = ("screened",) if policy == "keep" else ("screened", "unreliable")
        by_model = {}
        for model, (value, error, *_) in self._estimates.items():
            status, reason = self._statuses[model]
            counts = bool(np.isfinite(value)) and status not in left_out
            by_model[model] = Score(value, error, status, reason, counts)
        return Scores(self.method, by_model, self.prior)

    def _blocks(self) -> list[Block]:
        leaders = pd.DataFrame(
            {
                "model": str(model),
                "log evidence": with_error(estimate.value, estimate.mcse),
                "status": self._statuses[model][0],
            }
            for model, estimate in list(self._estimates.items())[: SHOWN_MODELS + 3]
        )
        counts = Counter(status for status, _ in self._statuses.values())
        statuses = listing(f"{count} {status}" for status, count in counts.most_common())
        return [TITLES[self.method], leaders, f"Status: {statuses}. Every model is in .table."]


def name_statuses(
    estimates: Mapping[Model, Estimate], screened: Collection[Model]
) -> dict[Model, tuple[str, str]]:
    """A status and a reason for each estimate."""
    statuses = {}
    for model, estimate in estimates.items():
        if model in screened:
            reason = f"A quick bridge puts its log evidence below {estimate.ceiling:.1f}."
            statuses[model] = "screened", reason
        else:
            status = "unreliable" if estimate.doubt else "ok"
            statuses[model] = status, f"{estimate.doubt} {estimate.note}".strip()
    return statuses
