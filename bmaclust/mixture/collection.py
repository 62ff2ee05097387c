"""The fits of a whole grid of models."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data.dataset import Dataset
from bmaclust.mixture.fitted import Fit, Outcome
from bmaclust.mixture.floors import MIN_VARIANCE
from bmaclust.mixture.prior import Prior
from bmaclust.mixture.structures import read_model
from bmaclust.support.alerts import listing
from bmaclust.support.display import Block, Displayable

SHOWN_MODELS = 5


class Fits(Displayable):
    """The models fitted to one data set, as returned by `fit` and `from_parameters`.

    ``fits["VEV", 3]`` is one `Fit`; an alias such as ``fits["VVV", 1]`` gives the model that it
    equals. Iteration and `len` cover the models that have a fit, best BIC first.
    """

    def __init__(
        self,
        outcomes: Sequence[Outcome],
        data: Dataset,
        settings: dict[str, Any],
        prior: Prior | None = None,
    ) -> None:
        shape = data.n_rows, data.n_columns
        bics = np.array([outcome.bic(*shape) for outcome in outcomes])
        ranked = [outcomes[position] for position in np.argsort(bics, kind="stable")]
        self._outcomes = {outcome.model: outcome for outcome in ranked}
        self._fits = {
            outcome.model: Fit(outcome, data, prior)
            for outcome in ranked
            if outcome.parameters is not None
        }
        self._data = data
        self._settings = settings
        self._prior = prior
        self._memory: dict[str, Any] = {}  # Later stages keep here what they can reuse.
        if not self._fits:
            raise ValueError(_explain_total_failure(outcomes))

    @property
    def table(self) -> pd.DataFrame:
        """One row for each requested model, best BIC first.

        ``structure``, ``n_components``, ``log_likelihood``, ``n_parameters``, ``bic``,
        ``delta_bic`` (behind the best) and ``icl`` describe the fit. ``reason`` explains any
        ``status`` but ``"ok"``:

        - ``"not converged"``: EM reached its iteration limit, so the BIC is an upper bound.
        - ``"stopped"``: on large data, EM was ended early because the model was too far behind
          to gain weight. The BIC is an upper bound.
        - ``"failed"``: every start was degenerate. There is no fit.
        - ``"skipped"``: the model needs more rows than there are, or exceeds `max_parameters`.
        """
        outcomes = list(self._outcomes.values())
        n_rows, n_columns = self._data.n_rows, self._data.n_columns
        bic = np.array([outcome.bic(n_rows, n_columns) for outcome in outcomes])
        return pd.DataFrame(
            {
                "structure": [model.structure for model in self._outcomes],
                "n_components": [model.n_components for model in self._outcomes],
                "log_likelihood": [outcome.log_likelihood for outcome in outcomes],
                "n_parameters": [model.count_parameters(n_columns) for model in self._outcomes],
                "bic": bic,
                "delta_bic": bic - bic[0],
                "icl": bic - 2 * np.array([outcome.log_certainty for outcome in outcomes]),
                "status": [outcome.status for outcome in outcomes],
                "reason": [outcome.reason for outcome in outcomes],
            }
        )

    @property
    def best(self) -> Fit:
        """The fit with the smallest BIC."""
        return next(iter(self))

    @property
    def dropped_rows(self) -> pd.Index:
        """The index values of the rows that ``missing="drop"`` left out."""
        return self._data.table.dropped_index

    @property
    def _min_variance(self) -> float:
        return float(self._settings.get("min_variance", MIN_VARIANCE))

    def __getitem__(self, key: Any) -> Fit:
        model = read_model(key, self._data.n_columns)
        if model not in self._outcomes:
            raise KeyError(f"{model} is not in this grid. Add it to structures and n_components.")
        if model not in self._fits:
            outcome = self._outcomes[model]
            raise KeyError(f"{model} has no fit ({outcome.status}). {outcome.reason}")
        return self._fits[model]

    def __contains__(self, key: Any) -> bool:
        model = key._model if isinstance(key, Fit) else read_model(key, self._data.n_columns)
        return model in self._fits

    def __iter__(self) -> Iterator[Fit]:
        return iter(self._fits.values())

    def __len__(self) -> int:
        return len(self._fits)

    def _blocks(self) -> list[Block]:
        leaders = pd.DataFrame(
            {
                "model": str(fit._model),
                "BIC": f"{fit.bic:.2f}",
                "ΔBIC": f"{fit.bic - self.best.bic:.2f}",
                "ICL": f"{fit.icl:.2f}",
                "parameters": str(fit.n_parameters),
                "status": fit.status,
            }
            for fit in list(self)[:SHOWN_MODELS]
        )
        counts = Counter(outcome.status for outcome in self._outcomes.values())
        note = f"Status: {listing(f'{count} {status}' for status, count in counts.items())}."
        if len(self.dropped_rows):
            note += f" Rows left out for missing values: {len(self.dropped_rows)}."
        return [
            f"Gaussian mixtures of {self._data.n_rows:,} rows × {self._data.n_columns} columns",
            leaders,
            f"{note} Smaller BIC is better; every model is in .table.",
        ]


def check_fits(fits: Any) -> None:
    """Refuse anything but a `Fits`."""
    if not isinstance(fits, Fits):
        raise TypeError(
            f"Expected the result of bc.fit or bc.from_parameters, not {type(fits).__name__}. "
            "To go from data to a clustering in one step, use bc.cluster."
        )


def _explain_total_failure(outcomes: Sequence[Outcome]) -> str:
    first_of_kind = {outcome.status: outcome for outcome in reversed(outcomes)}
    examples = " ".join(f"{outcome.model}: {outcome.reason}" for outcome in first_of_kind.values())
    return (
        f"None of the {len(outcomes)} requested models could be fitted. {examples} "
        'Try fewer components, simpler structures such as "EII", or method="map".'
    )
