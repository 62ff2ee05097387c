"""How an outside variable differs between clusters."""

from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.bch import (
    Corrected,
    corrected_means,
    rao_scott_test,
    score_test,
    welch_test,
    wilson_interval,
)
from bmaclust.analysis.outside import MOST_CODES, Sample, check_levels, name_of, read_outside
from bmaclust.analysis.relation_errors import clustering_error
from bmaclust.averaging.ari import contingency, table_index
from bmaclust.data.containers import as_frame
from bmaclust.result.clusters import label_positions
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.arguments import check_probability
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.support.display import Block, Displayable
from bmaclust.support.parallel.workers import interruptibly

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
        Rows by assigned cluster and level, for categories or a few whole numbers. Sampling weights
        are not applied.
    ari : float
        The adjusted Rand index of that table, or NaN.
    """

    def __init__(self, sample: Sample, categorical: bool, ci_prob: float) -> None:
        column, memberships, weights = sample.values.iloc[:, 0], sample.memberships, sample.weights
        self._name, self._ci_prob = name_of(column.name), ci_prob
        self._n_rows, self._notes = len(column), sample.notes
        names = sample.clusters.names[: memberships.shape[1]]
        if len(names) > sample.clusters.n_clusters:
            self._notes.append("The test compares noise too.")
        levels, outcomes = (
            sample.indicators(column) if categorical else (None, sample.numbers(column))
        )
        self.crosstab, self.ari = _cross(sample, column, categorical)
        corrected = corrected_means(memberships, outcomes, weights)
        covariances = corrected.covariances + _clustering_covariances(sample, corrected)
        if not categorical:
            self.test = welch_test(corrected)
        elif np.ptp(weights):
            self.test = rao_scott_test(memberships, outcomes, weights)
        else:
            self.test = score_test(memberships, outcomes, corrected)
        if categorical:
            corrected = self._as_proportions(corrected, weights @ outcomes / weights.sum())
        corrected = corrected._replace(covariances=covariances)
        self.table, self.differences = _tables(corrected, names, levels, ci_prob)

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

    def _blocks(self) -> list[Block]:
        is_numeric, test = self.table.index.nlevels == 1, self.test
        decimals = int(np.clip(1 - np.floor(np.log10(self.table["se"].max() + TINY)), 0, 12))
        shown = self.table.map(f"{{:.{decimals if is_numeric else 2}f}}".format)
        limits = "[" + shown["lower"] + ", " + shown["upper"] + "]"
        percent, freedom = f"{100 * self._ci_prob:g}%", f"{round(test.df, 1):g}"
        if is_numeric:
            what, freedom = "The mean", f"{freedom} and {test.df_denominator:.1f}"
            table = shown[["estimate", "se"]].assign(**{f"{percent} interval": limits})
        else:
            what = f"Proportions ({percent} intervals)"
            clusters, levels = map(self.table.index.unique, ("cluster", "level"))
            cells = (shown["estimate"] + " " + limits).to_numpy().reshape(-1, len(levels))
            table = pd.DataFrame(cells, clusters, levels).iloc[:, :SHOWN_LEVELS]
            table = table.rename(columns=str).rename_axis(columns=None)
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
        return [title, table.reset_index(allow_duplicates=True), " ".join([*notes, *self._notes])]


def _clustering_covariances(sample: Sample, corrected: Corrected) -> Floats:
    """A change δz in the memberships moves the means m by −Σ_i loadings_i δz_i·m.

    A row's residual is uncorrelated with its influence on the fits, unless a weight links the two.
    """

    def direct(rows: Integers) -> Floats:
        return corrected.loadings[rows, :, None] * corrected.residuals[rows, None]

    levels = corrected.means.mean(axis=0) - corrected.means
    error = clustering_error(sample, corrected.loadings, levels, prefer_draws=True)
    return error.covariances(direct if np.ptp(sample.weights) else None)


def _cross(
    sample: Sample, values: pd.Series, categorical: bool
) -> tuple[pd.DataFrame | None, float]:
    labels, names = label_positions(sample.result)[sample.rows], sample.clusters.names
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


def _tables(
    corrected: Corrected, names: pd.Index, levels: pd.Index | None, ci_prob: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The estimates by cluster, and their differences by pair of clusters."""
    from scipy import stats

    # A mean has Student's interval, and a proportion has Wilson's.
    means, covariances, freedom = corrected.means, corrected.covariances, corrected.freedom[:, None]
    variances, tail = np.diagonal(covariances, axis1=1, axis2=2).T, (1 - ci_prob) / 2
    if levels is None:
        half = stats.t.isf(tail, freedom) * np.sqrt(variances)
        limits = means - half, means + half
    else:
        counts = corrected.effective_rows[:, None]
        limits = wilson_interval(means, variances, counts, stats.norm.isf(tail))
    by_cluster = _frame({"cluster": names}, levels, means, np.sqrt(variances), *limits)

    # A difference has Welch's interval, with Satterthwaite's degrees of freedom.
    (h, j), own = np.tril_indices(len(means), -1), variances + TINY**0.25
    errors = np.sqrt(np.maximum(own[h] + own[j] - 2 * covariances[:, h, j].T, 0))
    gaps, shares = means[h] - means[j], own[h] / (own[h] + own[j])
    pooled = 1 / (shares**2 / freedom[h] + (1 - shares) ** 2 / freedom[j])
    half = stats.t.isf(tail, pooled) * errors
    most = np.inf if levels is None else 1
    lower, upper = np.clip([gaps - half, gaps + half], -most, most)
    pairs = {"cluster": names[h], "other": names[j]}
    return by_cluster, _frame(pairs, levels, gaps, errors, lower, upper)


def relate(
    idata: Any, variable: Any, *, categorical: bool | None = None, ci_prob: float = 0.95
) -> Relation:
    """How a variable that was not clustered differs between the clusters.

    Comparing rows by their labels shrinks every difference, because some labels are wrong. This
    corrects for that by the BCH method. It assumes that within a cluster, the variable does not
    depend on the clustered columns. The errors count the sampling of the variable, the error in
    the mixtures' parameters, and disagreement between the models.

    Rows count by their ``sampling_weight``, or by their ``sample_weight``, which must be whole.
    Noise is a further group.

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
    if isinstance(variable, str) or as_frame(variable).shape[1] != 1:
        raise ValueError(
            'variable must be one column of values, such as table["age"], and not a name or a '
            "table. Relate each variable in turn, or take several together with bc.regress."
        )
    frame = read_outside(result, variable, "variable")
    column = frame.iloc[:, 0]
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
    if categorical:
        check_levels("variable", count)
    return interruptibly(lambda: Relation(Sample(result, frame), categorical, ci_prob))
