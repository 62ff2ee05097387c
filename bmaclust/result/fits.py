"""The public faces of what was fitted: one mixture, and a grid of them."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.data.table import as_new_rows
from bmaclust.data.views import PLAIN
from bmaclust.em.results import SHOWN_MODELS, FittedGrid, FittedModel, model_keys
from bmaclust.model.ensemble import component_moments
from bmaclust.model.mixture import Mixture
from bmaclust.model.spec import ModelSpec
from bmaclust.support.alerts import findings_table, listing
from bmaclust.support.arguments import check_count, check_seed
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.display import Block, Displayable, telling_digits
from bmaclust.support.limits import require_memory

SHOWN_MEANS = 6


class Fit(Displayable):
    """One mixture fitted to the data, as found in `Fits`.

    Means and covariances are in the user's units; the likelihood and the criteria are on the
    working scale. Memberships are computed when asked for, so a grid holds no n × G matrices.
    In the power view, means and covariances are those of the rows, weighted by membership, with
    missing cells as each component expects them.

    Attributes
    ----------
    structure, transform : str
    n_components, n_parameters : int
    n_factors : int
        0 for the 14 structures without factors.
    log_likelihood : float
    bic, icl : float
        Smaller is better. ICL is BIC − 2 Σ_i log max_g z_ig.
    noise : float
        The proportion of noise. With noise, memberships have a last column for it, and its label
        is −1.
    classes : pandas.Index or None
        The names of the known classes, which are the first components.
    status, reason : str
        As in `Fits.table`.
    """

    def __init__(self, fitted: FittedModel) -> None:
        self._fitted, self._data, self._model = fitted, fitted.data, fitted.model
        self._mixture, outcome = Mixture.of(fitted.model, fitted.mixture), fitted.outcome
        self.noise = float(self._mixture.proportions[self._model.n_components :].sum())
        self.classes = fitted.data.table.class_names
        self.structure, self.n_components = outcome.model.structure, outcome.model.n_components
        self.transform = outcome.model.view.name
        self.n_factors, self.n_parameters = outcome.model.n_factors, outcome.model.n_parameters
        self.log_likelihood = outcome.log_likelihood
        self.bic = outcome.bic(fitted.data.size)
        self.icl = self.bic - 2 * outcome.log_certainty
        self.status, self.reason = outcome.status, outcome.reason

    @property
    def weights(self) -> Floats:
        """Mixing proportions, of shape (G,)."""
        return self._mixture.proportions[: self.n_components].copy()

    @property
    def means(self) -> Floats:
        """Component means of the numeric columns, of shape (G, p)."""
        if self.transform == PLAIN:  # Whole covariances may be far larger than the fit.
            return self._data.scale.to_user(self._mixture.block.means)
        return component_moments(self._mixture, self._data.cases).means[:, : self._data.n_columns]

    @property
    def levels(self) -> pd.DataFrame:
        """The probability of each categorical column's levels, with a column for each component."""
        index = self._data.table.categories.index()
        return pd.DataFrame(self._mixture.probabilities.T, index).rename_axis(columns="component")

    @property
    def covariances(self) -> Floats:
        """Component covariances, of shape (G, p, p)."""
        return component_moments(self._mixture, self._data.cases).covariances

    @property
    def loadings(self) -> Floats:
        """A factor model's loadings, of shape (G, p, q), in the units of the columns.

        They are rotated to the principal axes of the working scale, with the longest first. In the
        power view, they and `uniquenesses` are those of the transformed columns.
        """
        return self._part("loadings") * self._data.scale.spread[:, None]

    @property
    def uniquenesses(self) -> Floats:
        """The variances (G, p) that a factor model's factors leave to each column."""
        return self._part("uniquenesses") * self._data.scale.spread**2

    def _part(self, name: str) -> Floats:
        if name not in (parts := self._mixture.block.parts()):
            raise AttributeError(f"{self._model} has no {name}. Fit bc.FACTOR_STRUCTURES for them.")
        return parts[name]

    @property
    def memberships(self) -> Floats:
        """The probability that each fitted row belongs to each component, of shape (n, G)."""
        return np.ascontiguousarray(self._mixture.memberships(self._data.cases))

    @property
    def labels(self) -> Integers:
        """Each fitted row's most probable component, counted from 0."""
        return self._as_labels(self.memberships.argmax(axis=1))

    def _as_labels(self, labels: Integers) -> Integers:
        return np.where(labels < self.n_components, labels, -1)

    def predict_proba(self, X: Any) -> Floats:
        """Memberships of new rows.

        Parameters
        ----------
        X : array_like or data frame of shape (m, p)
            In the user's units. Named columns are matched by name, and cells may be missing.

        Returns
        -------
        ndarray of shape (m, G)
        """
        table = self._data.table
        rows = as_new_rows(X, table.columns, table.named, table.categories)
        return np.ascontiguousarray(self._mixture.memberships(rows.cases))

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
        n_bytes, categories = n_rows * (48 + 22 * self._data.width), self._data.table.categories
        require_memory(n_bytes, f"Simulating {n_rows:,} rows", "Ask for fewer.")
        rng = np.random.default_rng(check_seed(random_seed))
        rows, labels = self._mixture.simulate(n_rows, rng)
        numbers = pd.DataFrame(rows.values, columns=self._data.table.columns)
        return categories.frame(numbers, categories.decode(rows.codes)), self._as_labels(labels)

    def _blocks(self) -> list[Block]:
        names = self._data.table.columns[:SHOWN_MEANS].tolist()
        means = list(map(telling_digits, self.means.T[:SHOWN_MEANS]))
        known = [] if self.classes is None else list(self.classes)
        components = map(str, [*known, *range(len(known), self.n_components)])
        cells = list(zip(components, map("{:.3f}".format, self.weights), *means, strict=True))
        title = f"{self._model}: BIC {self.bic:.2f}, {self.n_parameters} parameters"
        header = ["component", "proportion", *(f"mean {name}" for name in names)]
        blocks: list[Block] = [title, pd.DataFrame(cells, columns=header)]
        if self._model.noise:
            blocks.append(f"Noise has the proportion {self.noise:.3f}.")
        if self._data.n_columns > SHOWN_MEANS:
            blocks.append(f"The means of all {self._data.n_columns} columns are in .means.")
        if self._data.table.categories:
            blocks.append("The probabilities of the categorical columns' levels are in .levels.")
        return [*blocks, self.reason] if self.reason else blocks


def fitted_model(fit: Any) -> FittedModel:
    """The record behind a `Fit`; anything else is refused."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f'Expected one fit, such as fits.best or fits["VEV", 3], not {type(fit).__name__}.'
        )
    return fit._fitted


class Fits(Displayable):
    """The models fitted to one data set, as returned by `fit` and `from_parameters`.

    ``fits["VEV", 3]`` is one `Fit`; an alias such as ``fits["VVV", 1]`` gives the model that it
    equals. ``fits["VEV", 3, "power"]`` is in the power view, and ``fits["CUU", 3, 4]`` has 4
    factors. Iteration and `len` cover the models that have a fit, best BIC first.
    """

    def __init__(self, grid: FittedGrid) -> None:
        self._grid, self._data, self._outcomes = grid, grid.data, grid.outcomes
        self._made: dict[ModelSpec, Fit] = {}

    def _fit(self, model: ModelSpec) -> Fit:
        if model not in self._made:
            data, prior = self._grid.views[model.view], self._grid.prior
            self._made[model] = Fit(FittedModel(self._outcomes[model], data, prior))
        return self._made[model]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each requested model, best BIC first.

        ``structure``, ``n_components``, ``log_likelihood``, ``n_parameters``, ``bic``,
        ``delta_bic`` (behind the best) and ``icl`` describe the fit. If the grid has them, so do
        ``n_factors``, ``transform`` and ``noise``. ``reason`` reports a uniqueness at its floor,
        and explains any ``status`` but ``"ok"``:

        - ``"not converged"``: EM reached its iteration limit, so the BIC is an upper bound.
        - ``"stopped"``: on large data, EM was ended early because the model was too far behind
          to gain weight. The BIC is an upper bound.
        - ``"failed"``: every start was degenerate. There is no fit.
        - ``"skipped"``: the model needs more rows or columns than there are, or exceeds
          `max_parameters`.
        """
        outcomes = list(self._outcomes.values())
        bic = np.array([self._grid.bic(model) for model in self._outcomes])
        columns = model_keys(self._outcomes) | {
            "log_likelihood": [outcome.log_likelihood for outcome in outcomes],
            "n_parameters": [model.n_parameters for model in self._outcomes],
            "bic": bic,
            "delta_bic": bic - bic[0],
            "icl": bic - 2 * np.array([outcome.log_certainty for outcome in outcomes]),
            "status": [outcome.status for outcome in outcomes],
            "reason": [outcome.reason for outcome in outcomes],
        }
        return pd.DataFrame(columns)

    @property
    def best(self) -> Fit:
        """The fit with the smallest BIC."""
        return next(iter(self))

    @property
    def dropped_rows(self) -> pd.Index:
        """The index values of the rows that ``missing="drop"`` left out."""
        return self._data.table.dropped_index

    @property
    def findings(self) -> pd.DataFrame:
        """What `fit` warned of: a row for each, with its ``kind`` and ``message``."""
        return findings_table(self._grid.findings)

    def __getitem__(self, key: Any) -> Fit:
        model = self._grid.find(key)
        if model not in self._outcomes:
            raise KeyError(f"{model} is not in this grid. Add it to structures and n_components.")
        if model not in self._grid.fitted:
            outcome = self._outcomes[model]
            raise KeyError(f"{model} has no fit ({outcome.status}). {outcome.reason}")
        return self._fit(model)

    def __contains__(self, key: Any) -> bool:
        model = fitted_model(key).model if isinstance(key, Fit) else self._grid.find(key)
        return model in self._grid.fitted

    def __iter__(self) -> Iterator[Fit]:
        return map(self._fit, self._grid.fitted)

    def __len__(self) -> int:
        return len(self._grid.fitted)

    def _blocks(self) -> list[Block]:
        leaders = pd.DataFrame(
            {
                "model": fitted_model(fit).model.name,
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
        if self._data.cases.is_survey:
            note += f" BIC uses the effective sample size, {self._data.size:,.1f}."
        p, c = self._data.n_columns, len(self._data.table.categories)
        kind = "Gaussian mixtures" if not c else "Mixed models" if p else "Latent class models"
        return [
            f"{kind} of {self._data.n_rows:,} rows × {p + c} columns"
            + f", {c} categorical" * (p * c > 0),
            leaders,
            f"{note} Smaller BIC is better; every model is in .table.",
            *(f"Warning: {finding.message}" for finding in self._grid.findings),
        ]


def fitted_grid(fits: Any) -> FittedGrid:
    """The record behind a `Fits`; anything else is refused."""
    if not isinstance(fits, Fits):
        raise TypeError(
            f"Expected the result of bc.fit or bc.from_parameters, not {type(fits).__name__}. "
            "To go from data to a clustering in one step, use bc.cluster."
        )
    return fits._grid
