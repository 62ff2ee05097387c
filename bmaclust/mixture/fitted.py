"""One fitted mixture."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bmaclust.data.dataset import Dataset
from bmaclust.data.table import as_new_rows
from bmaclust.mixture.density import evaluate, simulate
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import Prior
from bmaclust.mixture.structures import Model
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.display import Block, Displayable
from bmaclust.support.limits import require_memory
from bmaclust.support.options import check_count, check_seed

SHOWN_COLUMNS = 6


class Outcome(NamedTuple):
    """What came of fitting one model. `parameters` is on the working scale, or None if it failed.

    `log_certainty` is Σ_i log max_g z_ig, which turns BIC into ICL. `rivals` are the other good
    optima that the search met, best first.
    """

    model: Model
    status: str
    reason: str = ""
    parameters: Parameters | None = None
    log_likelihood: float = np.nan
    log_certainty: float = np.nan
    rivals: tuple[Parameters, ...] = ()

    def bic(self, n_rows: int, n_columns: int) -> float:
        """−2 log L + ρ log n."""
        penalty = self.model.count_parameters(n_columns) * np.log(n_rows)
        return float(penalty - 2 * self.log_likelihood)


def score_parameters(model: Model, parameters: Parameters, working: Floats) -> Outcome:
    """The outcome for parameters that were found elsewhere."""
    memberships, log_density = evaluate(working, parameters)
    log_certainty = float(np.log(memberships.max(axis=1)).sum())
    return Outcome(model, "ok", "", parameters, float(log_density.sum()), log_certainty)


class Fit(Displayable):
    """One Gaussian mixture fitted to the data, as found in `Fits`.

    Means and covariances are in the user's units; the likelihood and the criteria are on the
    working scale. Memberships are computed when asked for, so a grid holds no n × G matrices.

    Attributes
    ----------
    structure : str
    n_components, n_parameters : int
    log_likelihood : float
    bic, icl : float
        Smaller is better. ICL is BIC − 2 Σ_i log max_g z_ig.
    status, reason : str
        As in `Fits.table`.
    """

    def __init__(self, outcome: Outcome, data: Dataset, prior: Prior | None = None) -> None:
        self._outcome = outcome
        self._model = outcome.model
        self._data = data
        self._prior = prior
        self.structure, self.n_components = outcome.model
        self.n_parameters = outcome.model.count_parameters(data.n_columns)
        self.log_likelihood = outcome.log_likelihood
        self.bic = outcome.bic(data.n_rows, data.n_columns)
        self.icl = self.bic - 2 * outcome.log_certainty
        self.status, self.reason = outcome.status, outcome.reason

    @property
    def _stored(self) -> Parameters:
        """The parameters on the working scale, which may be compact."""
        assert self._outcome.parameters is not None
        return self._outcome.parameters

    @property
    def _parameters(self) -> Parameters:
        return self._stored.expanded()

    @property
    def weights(self) -> Floats:
        """Mixing proportions, of shape (G,)."""
        return self._stored.weights.copy()

    @property
    def means(self) -> Floats:
        """Component means, of shape (G, p)."""
        return self._data.scale.to_user(self._stored.means)

    @property
    def covariances(self) -> Floats:
        """Component covariances, of shape (G, p, p)."""
        return self._data.scale.covariances_to_user(self._parameters.covariances)

    @property
    def memberships(self) -> Floats:
        """The probability that each fitted row belongs to each component, of shape (n, G)."""
        return evaluate(self._data.working, self._stored)[0]

    @property
    def labels(self) -> Integers:
        """Each fitted row's most probable component, counted from 0."""
        return self.memberships.argmax(axis=1)

    def predict_proba(self, X: Any) -> Floats:
        """Memberships of new rows.

        Parameters
        ----------
        X : array_like or data frame of shape (m, p)
            In the user's units. Named columns are matched by name.

        Returns
        -------
        ndarray of shape (m, G)
        """
        rows = as_new_rows(X, self._data.table.columns, self._data.table.named)
        return evaluate(self._data.scale.to_working(rows.values), self._stored)[0]

    def simulate(self, n_rows: int, random_seed: Any = 0) -> tuple[pd.DataFrame, Integers]:
        """Draw new rows from the fitted mixture.

        Parameters
        ----------
        n_rows : int
        random_seed : int, numpy.random.Generator or None, default 0

        Returns
        -------
        rows : pandas.DataFrame of shape (n_rows, p)
            In the user's units, with the fitted column names.
        labels : ndarray of shape (n_rows,)
            The component that gave each row.
        """
        n_rows = check_count("n_rows", n_rows)
        n_bytes = 32 * n_rows * self._data.n_columns
        require_memory(n_bytes, f"Simulating {n_rows:,} rows", "Ask for fewer.")
        rng = np.random.default_rng(check_seed(random_seed))
        values, labels = simulate(self._parameters, n_rows, rng)
        rows = pd.DataFrame(self._data.scale.to_user(values), columns=self._data.table.columns)
        return rows, labels

    def _blocks(self) -> list[Block]:
        names = self._data.table.columns[:SHOWN_COLUMNS].tolist()
        cells = [
            [str(g), f"{weight:.3f}", *(f"{value:.4g}" for value in mean[:SHOWN_COLUMNS])]
            for g, (weight, mean) in enumerate(zip(self.weights, self.means, strict=True))
        ]
        title = f"{self._model}: BIC {self.bic:.2f}, {self.n_parameters} parameters"
        header = ["component", "proportion", *(f"mean {name}" for name in names)]
        blocks: list[Block] = [title, pd.DataFrame(cells, columns=header)]
        if self._data.n_columns > SHOWN_COLUMNS:
            blocks.append(f"The means of all {self._data.n_columns} columns are in .means.")
        return [*blocks, self.reason] if self.reason else blocks


def check_fit(fit: Any) -> Fit:
    """Refuse anything but a `Fit`."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f'Expected one fit, such as fits.best or fits["VEV", 3], not {type(fit).__name__}.'
        )
    return fit
