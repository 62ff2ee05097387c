"""How an outside variable differs between clusters."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.bch import (
    LEAST_EFFECTIVE_ROWS,
    Corrected,
    corrected_means,
    effective_rows,
    score_test,
    welch_test,
    wilson_interval,
)
from bmaclust.analysis.outside import read_outside
from bmaclust.analysis.relation_errors import between_models, within_models
from bmaclust.averaging.ari import contingency, table_index
from bmaclust.data.cases import Cases
from bmaclust.data.columns import describe_column, far_cells
from bmaclust.model.own_components import OwnComponents
from bmaclust.result.clusters import ClusterNames, clusters_of, label_positions, row_counts
from bmaclust.result.ensembles import used_models
from bmaclust.result.inference_data import Result, n_draws
from bmaclust.result.observed import observed_cases
from bmaclust.result.upgrade import read_average
from bmaclust.support.alerts import listing, warn
from bmaclust.support.arguments import check_probability
from bmaclust.support.arrays import TINY, Booleans, Floats, Integers
from bmaclust.support.display import Block, Displayable
from bmaclust.support.limits import require_memory
from bmaclust.support.parallel.workers import interruptibly

# Past this many distinct values, a variable is not a set of classes.
MOST_LEVELS = 50
MOST_CODES = 12

# The error of the fits is taken from the heaviest models.
MOST_MODELS, MOST_PARAMETERS = 10, 1_500

SHOWN_LEVELS = 8

# Below this expected count, the χ² law is a poor guide.
LEAST_EXPECTED = 5


class Relation(Displayable):
    """An outside variable by cluster, as returned by `relate`.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each cluster, and each level if the variable is categorical: the ``estimate`` of
        its mean or proportion, its standard error ``se``, and ``lower`` and ``upper`` limits.
    differences : pandas.DataFrame
        The same for each ``cluster`` less each earlier ``other``, not adjusted for their number.
    test : named tuple
        Of no difference between clusters: ``name``, ``statistic``, ``df``, ``df_denominator``
        (NaN for χ²) and ``p_value``.
    crosstab : pandas.DataFrame or None
        Rows by assigned cluster and level, for categories or a few whole numbers.
    ari : float
        The adjusted Rand index of that table, or NaN.
    """

    def __init__(
        self, result: Result, column: pd.Series, categorical: bool, ci_prob: float
    ) -> None:
        cases, clusters = _observations(result), clusters_of(result)
        rows = cases.positions
        known = column.notna().to_numpy()[rows]
        self._name = "the variable" if column.name is None else repr(column.name)
        self._ci_prob, self._n_rows, self._notes = ci_prob, int(known.sum()), list[str]()
        values = column.iloc[rows[known]]
        if not known.all():
            self._note(f"Rows left out because {self._name} is missing: {(~known).sum():,}.")
        memberships = result.groups["clustering"]["membership"].values[rows[known]]
        memberships = self._estimable(memberships, clusters)
        names, labels = clusters.names[: memberships.shape[1]], label_positions(result)[rows[known]]
        self.crosstab, self.ari = _cross(values, labels, clusters.names, categorical)
        if categorical:
            assert self.crosstab is not None
            levels = self.crosstab.columns
            outcomes = np.eye(len(levels))[levels.get_indexer(values)]
        else:
            levels, outcomes = None, values.to_numpy(dtype=float)[:, None]
            self._check_numbers(cases.values[known], outcomes)
        corrected = corrected_means(memberships, outcomes)
        covariances = corrected.covariances + self._clustering_error(
            result, cases, known, corrected
        )
        self.test = (
            score_test(memberships, outcomes, corrected) if categorical else welch_test(corrected)
        )
        if categorical:
            corrected = self._as_proportions(corrected, outcomes.mean(axis=0))
        self.table = _by_cluster(corrected, covariances, names, levels, ci_prob)
        self.differences = _by_pair(corrected, covariances, names, levels, ci_prob)

    def _note(self, text: str) -> None:
        warn(text)
        self._notes.append(text)

    def _estimable(self, memberships: Floats, clusters: ClusterNames) -> Floats:
        """Noise is compared as a cluster is, unless there is too little of it to have a mean."""
        if clusters.has_noise and effective_rows(memberships)[-1] < LEAST_EFFECTIVE_ROWS:
            memberships = memberships[:, :-1]
            self._notes.append("Too few rows are clearly noise to estimate it there.")
        elif clusters.has_noise:
            self._notes.append("The test compares noise too.")
        if (vague := np.flatnonzero(effective_rows(memberships) < LEAST_EFFECTIVE_ROWS)).size:
            raise ValueError(
                f"Too few of the rows that have {self._name} are clearly in cluster "
                f"{listing(clusters.names[vague])}, so it cannot be estimated there. Average with "
                "fewer clusters, by reference=."
            )
        return memberships

    def _check_numbers(self, values: Floats, outcomes: Floats) -> None:
        if not np.isfinite(outcomes).all():
            raise ValueError(f"There are infinite values in {self._name}. Correct or empty them.")
        if not np.ptp(outcomes):
            return
        column = describe_column(outcomes[:, 0], np.ones(len(outcomes)))
        if (far := far_cells(outcomes, [column])).any():
            self._note(
                f"{far.sum():,} of the values of {self._name} lie far from the others "
                f"({column.low:.4g} to {column.high:.4g}), and distort its means: "
                f"{listing(f'{x:.10g}' for x in np.unique(outcomes[far]))}. If they are errors or "
                'mean "missing", replace them by NaN.'
            )
        same = values == outcomes
        if ((same | np.isnan(values)).all(axis=0) & same.any(axis=0)).any():
            self._note(
                f"The clusters were found from {self._name}, so they differ in it by construction, "
                "and the correction and the test do not hold. See bc.summary(idata).profiles."
            )

    def _as_proportions(self, corrected: Corrected, overall: Floats) -> Corrected:
        if (lowest := corrected.means.min()) < -0.005:
            self._notes.append(
                f"Corrected proportions below 0 (the least is {lowest:.2f}) were set to 0, and the "
                "others rescaled."
            )
        if corrected.effective_rows.min() * overall.min() < LEAST_EXPECTED:
            self._notes.append("Some expected counts are below 5, so the p-value is rough.")
        shares = corrected.means.clip(0)
        return corrected._replace(means=shares / shares.sum(axis=1, keepdims=True))

    def _clustering_error(
        self, result: Result, cases: Cases, known: Booleans, corrected: Corrected
    ) -> Floats:
        """The covariances (L, H, H) that come from not knowing the model or its parameters."""
        loadings = np.zeros((len(known), len(corrected.means)))
        loadings[known] = corrected.loadings
        means = np.zeros((result.groups["clustering"].sizes["cluster"], corrected.means.shape[1]))
        means[: len(corrected.means)] = corrected.means - corrected.means.mean(axis=0)
        between = between_models(result, cases, loadings, means)
        if n_draws(result):
            return between
        if "predictor" not in result.groups:
            self._notes.append("The errors take the supplied memberships as known.")
            return between
        models, fits = used_models(result)
        if any(isinstance(mixture.block, OwnComponents) for mixture in fits.mixtures):
            self._note(
                "Some mixtures have components of your own, so their own error is not counted and "
                "the intervals may be too short. Average with draws= to count it."
            )
            return between
        if max(model.n_parameters for model in models[:MOST_MODELS]) > MOST_PARAMETERS:
            self._note(
                f"The mixtures have over {MOST_PARAMETERS:,} parameters, so their own error is not "
                "counted and the intervals may be too short. Average with draws= to count it."
            )
            return between
        return between + within_models(models[:MOST_MODELS], fits, cases, loadings, means)

    def _blocks(self) -> list[Block]:
        is_numeric, test = self.table.index.nlevels == 1, self.test
        decimals = int(np.clip(1 - np.floor(np.log10(self.table["se"].max() + TINY)), 0, 12))
        shown = self.table.map(f"{{:.{decimals if is_numeric else 2}f}}".format)
        limits = "[" + shown["lower"] + ", " + shown["upper"] + "]"
        if is_numeric:
            table = shown[["estimate", "se"]].assign(
                **{f"{100 * self._ci_prob:g}% interval": limits}
            )
            table = table.reset_index()
        else:
            cells = (shown["estimate"] + " " + limits).to_numpy()
            levels = self.table.index.unique("level")
            table = pd.DataFrame(
                cells.reshape(-1, len(levels)), self.table.index.unique("cluster"), levels
            )
            table = table.iloc[:, :SHOWN_LEVELS].rename(columns=str).rename_axis(columns=None)
            table = table.reset_index(allow_duplicates=True)
        what = "The mean" if is_numeric else f"Proportions ({100 * self._ci_prob:g}% intervals)"
        freedom = f"{test.df:g}" + (f" and {test.df_denominator:.1f}" if is_numeric else "")
        p_value = f"= {test.p_value:.2g}" if test.p_value >= 1e-6 else "< 1e-06"
        figures = f"{test.name} = {test.statistic:.4g} on {freedom} df, p {p_value}"
        notes = [f"Test of whether the clusters differ: {figures}."]
        if self.crosstab is not None:
            notes.append(f"ARI with the labels: {self.ari:.3f}; the counts are in .crosstab.")
            if is_numeric:
                notes.append("If these numbers are classes, pass categorical=True.")
            elif self.crosstab.shape[1] > SHOWN_LEVELS:
                notes.append(f"All {self.crosstab.shape[1]} levels are in .table.")
        title = f"{what} of {self._name} by cluster in {self._n_rows:,} rows, corrected by BCH"
        return [title, table, " ".join([*notes, *self._notes])]


def _observations(result: Result) -> Cases:
    """Each row as often as its weight says."""
    counts = row_counts(result)
    if (counts != counts.round()).any():
        raise ValueError(
            "This result has a sample_weight that is not whole, but the errors and tests of "
            "bc.relate need counts of rows. Round the weights, or for survey weights take "
            "bc.summary(idata).rows to software that knows the design."
        )
    n_bytes = 64 * counts.sum() * result.groups["clustering"].sizes["cluster"]
    what = f"Relating with a sample_weight that sums to {counts.sum():,.0f}"
    require_memory(n_bytes, what, "Use a sample of the observations.")
    return observed_cases(result).observations()


def _cross(
    values: pd.Series, labels: Integers, names: pd.Index, categorical: bool
) -> tuple[pd.DataFrame | None, float]:
    if not categorical and (values.nunique() > MOST_CODES or (values.astype(float) % 1).any()):
        return None, np.nan
    classes = pd.Categorical(values).remove_unused_categories()
    counts = contingency(labels, classes.codes.astype(int), (len(names), len(classes.categories)))
    table = pd.DataFrame(counts.astype(int), names, classes.categories.rename("level"))
    return table, table_index(counts)


def _frame(keys: dict[str, Any], levels: pd.Index | None, *columns: Floats) -> pd.DataFrame:
    """Columns (rows, L) as a table, with a further level of the index for any `levels`."""
    if levels is not None:
        count = len(columns[0])
        keys = {name: np.repeat(key, len(levels)) for name, key in keys.items()}
        keys["level"] = levels.take(np.tile(np.arange(len(levels)), count))
    names = ("estimate", "se", "lower", "upper")
    cells = {name: column.ravel() for name, column in zip(names, columns, strict=True)}
    return pd.DataFrame(keys | cells).set_index(list(keys))


def _by_cluster(
    corrected: Corrected,
    covariances: Floats,
    names: pd.Index,
    levels: pd.Index | None,
    ci_prob: float,
) -> pd.DataFrame:
    from scipy import stats

    means, variances = corrected.means, np.diagonal(covariances, axis1=1, axis2=2).T
    errors, tail = np.sqrt(variances), (1 - ci_prob) / 2
    if levels is None:
        half = stats.t.isf(tail, corrected.freedom)[:, None] * errors
        limits = means - half, means + half
    else:
        counts = corrected.effective_rows[:, None]
        limits = wilson_interval(means, variances, counts, stats.norm.isf(tail))
    return _frame({"cluster": names}, levels, means, errors, *limits)


def _by_pair(
    corrected: Corrected,
    covariances: Floats,
    names: pd.Index,
    levels: pd.Index | None,
    ci_prob: float,
) -> pd.DataFrame:
    from scipy import stats

    h, j = np.tril_indices(len(corrected.means), -1)
    own = np.diagonal(covariances, axis1=1, axis2=2).T + TINY**0.25
    errors = np.sqrt(np.maximum(own[h] + own[j] - 2 * covariances[:, h, j].T, 0))
    shares = own[h] / (own[h] + own[j])
    freedom = 1 / (
        shares**2 / corrected.freedom[h, None] + (1 - shares) ** 2 / corrected.freedom[j, None]
    )
    gaps, half = (
        corrected.means[h] - corrected.means[j],
        stats.t.isf((1 - ci_prob) / 2, freedom) * errors,
    )
    limits = np.clip(
        [gaps - half, gaps + half], *((-np.inf, np.inf) if levels is None else (-1, 1))
    )
    return _frame({"cluster": names[h], "other": names[j]}, levels, gaps, errors, *limits)


def relate(
    idata: Any, variable: Any, *, categorical: bool | None = None, ci_prob: float = 0.95
) -> Relation:
    """How a variable that was not clustered differs between the clusters.

    Comparing rows by their labels shrinks every difference, because some labels are wrong. This
    corrects for that by the BCH method. It assumes that within a cluster, the variable does not
    depend on the clustered columns. The errors count the sampling of the variable, the error in
    the mixtures' parameters, and disagreement between the models.

    Rows count by their ``sample_weight``, which must be whole. Noise is a further group.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster`, `average` or their kin.
    variable : array_like or Series of shape (n,)
        A Series is matched to the rows by its index, and anything else by position. Rows where it
        is missing are left out, with a warning.
    categorical : bool, optional
        Whether to give the proportion of each level, and not a mean. By default, unless it holds
        numbers.
    ci_prob : float, default 0.95
        The level of the intervals.

    Returns
    -------
    Relation
    """
    result, ci_prob = read_average(idata), check_probability("ci_prob", ci_prob)
    if clusters_of(result).n_clusters == 1:
        raise ValueError("There is one cluster, so nothing to compare. Ask for more: reference=2.")
    column = read_outside(result, variable).infer_objects()
    count, is_numeric = column.nunique(), column.dtype.kind in "iuf"
    if count < 2:
        raise ValueError(
            f"variable has {count} distinct values, so it cannot differ. Choose another."
        )
    if categorical is not None and not categorical and column.dtype.kind not in "biuf":
        raise ValueError(
            "variable does not hold numbers, so it has no mean. Leave out categorical."
        )
    categorical = not is_numeric if categorical is None else bool(categorical)
    if categorical and count > MOST_LEVELS:
        raise ValueError(
            f"variable has {count:,} levels, past the limit of {MOST_LEVELS}. Group them, or "
            "convert it to numbers if it is a measurement."
        )
    return interruptibly(Relation, result, column, categorical, ci_prob)
