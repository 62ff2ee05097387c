"""A short account of an averaged clustering."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.model_weights import EXACT_METHODS
from bmaclust.report.cluster_tables import (
    across,
    ball_table,
    certainty_blocks,
    classification_table,
    doubt_of,
    level_lines,
    level_table,
    losses_of,
    profile_table,
    relative_entropy,
    size_table,
)
from bmaclust.report.verdict import Weighting
from bmaclust.result.clusters import NOISE_NAME, clusters_of, row_counts
from bmaclust.result.ensembles import is_posterior_partition
from bmaclust.result.groups import model_facts
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result, findings_of, n_draws
from bmaclust.result.observed import observed_cases, table_group
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.alerts import findings_table, listing
from bmaclust.support.arguments import DefaultFloat, check_probability, warn_unused
from bmaclust.support.display import (
    Block,
    Displayable,
    counted,
    short_count,
    telling_digits,
    with_error,
    with_spread,
)
from bmaclust.weighting.results import describe_scale

SHOWN_MODELS = 10
SHOWN_COLUMNS, SHOWN_LEVELS = 5, 16

# A row is called uncertain if its cluster is less probable than this.
SURE = 0.9
CI_PROB = DefaultFloat(0.95)

# A table is wide from this many columns, if it has no more rows than their number squared.
LEAST_WIDE_COLUMNS = 8

MODEL_COLUMNS = (
    *("structure", "n_components", "n_factors", "transform", "noise", "build", "bic"),
    *("log_evidence", "mcse", "probability", "grid_weight", "weight", "why_unused"),
    *("lower", "upper", "elpd", "elpd_se", "pareto_k", "pareto_k_limit"),
)

WEIGHT_NAMES = {
    "bic": "BIC weights",
    "bicc": "weights from BIC corrected for few rows",
    "laplace": "Laplace evidence",
    "bridge": "bridge-sampled evidence",
    "smc": "SMC evidence",
    "wbic": "WBIC weights (an asymptotic approximation)",
    "stacking": "stacking weights (predictive, not model probabilities)",
    "pseudo-bma": "pseudo-BMA weights (predictive, not model probabilities)",
    "tempered": "tempered weights (not model probabilities)",
    "supplied": "supplied weights",
}


class Summary(Displayable):
    """An averaged clustering as tables, as returned by `summary`.

    Attributes
    ----------
    models : pandas.DataFrame
        Occam's window and the reference, heaviest first, with the ``models`` group's variables
        and each used model's ``ari`` with the reference.
    clusters : pandas.DataFrame
        For each cluster and any noise, ``size`` (rows labelled, each counted by any frequency),
        ``proportion``, the mean ``uncertainty`` of those rows, and ``support``: the share of the
        weight used that is on models which have the cluster. With draws, also ``proportion_lower``
        and ``proportion_upper``.
    profiles : pandas.DataFrame
        For each cluster and feature, ``mean`` and ``sd`` in the user's units. With draws, also the
        credible limits ``mean_lower``, ``mean_upper``, ``sd_lower`` and ``sd_upper``. All of these
        are conditional on the cluster's existing: they come from models that agree closely on it.
    levels : pandas.DataFrame
        For each cluster, categorical column and level, its ``probability``. With draws, also
        ``probability_lower`` and ``probability_upper``. They are conditional as `profiles` are.
    classification : pandas.DataFrame
        The mean membership of each cluster (columns), among the rows with each label.
    relative_entropy : float
        1 if every row is certain, 0 if none leans to any cluster, and NaN for one cluster.
    means : pandas.DataFrame
        Cluster means in the user's units.
    rows : pandas.DataFrame
        With the data's index: ``label``, ``uncertainty``, ``disagreement``, and a column
        for each cluster by its name: ``membership_0``, ``membership_1``, ...
    findings : pandas.DataFrame
        What was warned of while the result was made, by ``kind`` and ``message``.
    losses : pandas.Series
        The loss of the consensus at each number of clusters, or under a sampled evidence that of
        the posterior partition; otherwise empty. It is infinite where known classes rule it out.
    credible_ball : pandas.DataFrame
        Under a sampled evidence or ``reference="posterior"``, the ``coarsest`` and the ``finest``
        partition in the 95% credible ball around the clusters: their ``n_groups``, their
        ``distance`` from the clusters, and the ball's ``radius``; otherwise empty. Their labels
        are the result's ``partitions.group``.
    """

    def __init__(self, result: Result, ci_prob: float = 0.95) -> None:
        clustering, models = result.groups["clustering"], result.groups["models"]
        self._attrs, self._ci_prob, self._n_draws = result.attrs, ci_prob, n_draws(result)
        self._named, self._counts = clusters_of(result), observed_cases(result).counts
        self._is_survey = "sampling_weight" in table_group(result)
        self._is_consensus = "consensus" in result.groups
        self._is_posterior = is_posterior_partition(result)
        self._facts, self._remarks = model_facts(result), list(_remarks(result))
        self._doubt, self._certainty = doubt_of(result), certainty_blocks(result)
        is_sampled = self._attrs["weights"] in EXACT_METHODS
        self._sampled = Weighting("", result, (), seed=0) if is_sampled else None

        table = models[[name for name in MODEL_COLUMNS if name in models]].to_pandas()
        is_reference = table.index == self._attrs["reference_model"]
        window = pd.DataFrame(table[models["in_window"].values | is_reference])
        window["ari"] = models["ari"].to_series()
        order = ["weight", "grid_weight"] if self._is_consensus else ["grid_weight", "weight"]
        self.models = window.sort_values(order, ascending=False, kind="stable")

        memberships = clustering["membership"].values
        columns = {key: clustering[key].values for key in ("label", "uncertainty", "disagreement")}
        for name, column in zip(self._named.names, memberships.T, strict=True):
            columns[f"membership_{name}"] = column
        self.rows = pd.DataFrame(columns, read_index(clustering, "obs"))

        self.findings = findings_table(findings_of(result))
        self.losses, self.credible_ball = losses_of(result)["loss"], ball_table(result)
        self.clusters, self.profiles = size_table(result, ci_prob), profile_table(result, ci_prob)
        self.levels = level_table(result, ci_prob)
        self.classification = classification_table(result)
        self.relative_entropy = relative_entropy(memberships, row_counts(result))
        index = self.clusters.index
        self.means = pd.DataFrame(index=index)
        if "cluster_mean" in clustering:
            features = read_index(clustering, "feature")
            self.means = pd.DataFrame(clustering["cluster_mean"].values, index, features)

    def _blocks(self) -> list[Block]:
        # The weights of a consensus of fits are seldom probabilities, and its losses say more.
        has_table = self._is_posterior or not self._is_consensus
        notes, hidden = self._notes(), len(self.models) - len(self._shown_models())
        if hidden and has_table:
            notes += f" The other {hidden} models are in .models."
        if self.means.shape[1] > SHOWN_COLUMNS:
            notes += f" The means of all {self.means.shape[1]} columns are in .means."
        models = [*self._reference(), *self._model_table() * has_table]
        return [
            self._title(),
            *[self._doubt] * bool(self._doubt),
            *models * ("of_model" not in self._attrs),
            *self._certainty,
            self._support(),
            self._cluster_table(),
            *self._level_blocks(),
            notes,
            *(f"Warning: {message}" for message in self.findings["message"]),
        ]

    def _title(self) -> str:
        H, noise = self._named.n_clusters, " and noise" * self._named.has_noise
        how = f"averaging {self._attrs['method']} by {WEIGHT_NAMES[self._attrs['weights']]}"
        how = f"under {self._attrs['of_model']} alone" if "of_model" in self._attrs else how
        return (
            f"{counted(H, 'cluster')}{noise} in {len(self.rows):,} rows, {how}"
            + f", from {self._n_draws:,} posterior draws" * (self._n_draws > 0)
        )

    def _reference(self) -> Iterator[Block]:
        attrs, facts, count = self._attrs, self._facts, counted(len(self.models), "model")
        unresolved = facts[facts["unresolved"]].sort_values("bic").index if "bic" in facts else []
        if not self._is_consensus:
            unused = f"; unused models held {attrs['weight_left_out']:.1%} of the weight"
            yield (
                f"Occam's window (c = {attrs['occam']:g}) holds {facts['in_window'].sum()} of "
                f"{len(facts)} models. The reference is {attrs['reference_model']}"
                f"{unused * (not len(unresolved))}."
            )
        elif not self._is_posterior:
            heaviest = listing(f"{m} ({w:.2f})" for m, w in self.models["weight"].head(3).items())
            yield f"The reference is the consensus of {count}, led by {heaviest}."
        else:
            text = (
                "The reference is the posterior partition, which has the least expected loss over "
                f"{attrs['partition_draws']} draws from {count}. Rows are in different clusters "
                "only if the draws keep them apart, so a model's spare components add no clusters."
            )
            if "best_leaves_out" in attrs:
                text += (
                    f' It replaces the paper\'s reference="best", {self.models.index[0]}, which '
                    f"would leave out {attrs['best_leaves_out']:.1%} of the weight."
                )
            yield text
        if len(unresolved):
            yield (
                f"There is no estimate of {listing(unresolved)}, which might matter. These "
                "weights are shares among the other models only, so the weight left out is unknown."
            )

    def _shown_models(self) -> pd.DataFrame:
        is_reference = self.models.index == self._attrs["reference_model"]
        return self.models[(np.arange(len(self.models)) < SHOWN_MODELS) | is_reference]

    def _model_table(self) -> list[Block]:
        models = self._shown_models()
        cells: dict[str, Any] = {"model": models.index}
        if "bic" in models:
            cells["BIC"] = [with_error(bic, np.nan) for bic in models["bic"]]
            if self._attrs["weights"] != "bic" and models["log_evidence"].notna().any():
                estimates = map(with_error, models["log_evidence"], models["mcse"])
                cells["log evidence"] = list(estimates)
        if "elpd" in models:
            cells["elpd"] = list(map(with_error, models["elpd"], models["elpd_se"]))
            highest = models[["pareto_k", "pareto_k_limit"]].to_numpy()
            cells["Pareto k (limit)"] = [f"{k:.2f} ({limit:.2f})" for k, limit in highest]
        share = "probability" if models["probability"].notna().any() else "share of grid"
        cells[share], doubts = [f"{value:.3f}" for value in models["grid_weight"]], list[str]()
        if self._sampled is not None:
            spreads = self._sampled.drawn.table().loc[models.index].itertuples()
            cells[share] = [with_spread(w.weight, w.se, w.lower, w.upper) for w in spreads]
            doubts += self._sampled.doubt_of_leader("the evidence")
        cells["weight used"] = [f"{value:.3f}" for value in models["weight"]]
        cells["ARI with reference"] = [with_error(ari, np.nan, decimals=3) for ari in models["ari"]]
        if models["why_unused"].str.len().any():
            cells["unused because"] = models["why_unused"].tolist()
        if "log evidence" in cells:
            return [pd.DataFrame(cells), *doubts, describe_scale(self._attrs["log_jacobian"])]
        return [pd.DataFrame(cells)]

    def _cluster_table(self) -> pd.DataFrame:
        """A line for each cluster, and with draws one for each limit under it."""
        names, cells = self.means.columns[:SHOWN_COLUMNS], []
        ends = ("", "_lower", "_upper") if self._n_draws else ("",)
        for (name, row), end in product(self.clusters.iterrows(), ends):
            first = str(name), short_count(row["size"]), f"{row['support']:.2f}"
            cells.append([*((end[1:], "", "") if end else first), f"{row[f'proportion{end}']:.3f}"])
        table = pd.DataFrame(cells, columns=["cluster", "rows", "support", "proportion"])
        for j, name in enumerate(names):
            means = self.profiles[[f"mean{end}" for end in ends]].iloc[j :: self.means.shape[1]]
            table.insert(4 + j, str(name), telling_digits(means.to_numpy().ravel()), True)
        return table

    def _support(self) -> str:
        what = "means" if self.means.shape[1] else "probabilities"
        holders = "draws" if self._is_posterior else "models"
        text = (
            f"A cluster's support is the weight of the {holders} that have it, by giving it most "
            f"of the same rows; its {what} come from those that agree most closely"
        )
        if not self._n_draws:
            return f"{text}."
        return (
            f"Posterior means, with the limits of {100 * self._ci_prob:g}% credible intervals. "
            f"{text}, and their intervals are conditional on those."
        )

    def _level_blocks(self) -> list[Block]:
        """A line for each level of the first columns."""
        if not (lines := level_lines(self.levels)):
            return []
        columns = self.levels.index.get_level_values(1)[: len(lines)]
        shown = lines[: columns.isin(columns[:SHOWN_LEVELS]).sum()]
        text = "The probability of each level in each cluster"
        text += ", with its credible interval." if self._n_draws else "."
        text += " Pass draws=1000 for intervals." * (not self._n_draws and not self._is_survey)
        text += " The other columns are in .levels." * (len(shown) < len(lines))
        return [text, *across(self.clusters.index, ["variable", "level"], shown, self._n_draws > 0)]

    def _notes(self) -> str:
        unsure = self._counts @ (self.rows["uncertainty"] > 1 - SURE)
        notes = [f"Rows assigned with probability below {SURE}: {short_count(unsure)}."]
        if len(self.clusters) > 1:
            notes.append(f"Relative entropy: {self.relative_entropy:.3f}.")
        return " ".join(notes + self._remarks)


def sections_of(account: Summary) -> dict[str, Any]:
    """The wording that a report takes from a summary. None of it points to an attribute."""
    return {
        "title": account._title(),
        "doubt": account._doubt,
        "reference": list(account._reference()),
        "model_table": account._model_table(),
        "certainty": account._certainty,
        "support": account._support(),
        "notes": account._notes(),
    }


def _remarks(result: Result) -> Iterator[str]:
    """Sentences on how the result was made, and on what else is worth fitting."""
    attrs, models, clusters = result.attrs, result.groups["models"], clusters_of(result)
    if "merged_by" in attrs:
        yield f"Components were merged into clusters by {attrs['merged_by']}."
    elif (robust := attrs.get("robust_n_clusters", clusters.n_clusters)) != clusters.n_clusters:
        has_levels = "level_probability" in result.groups["clustering"]
        law = "locally independent" if has_levels else "Gaussian"
        yield (
            f"The robust average of these fits has {counted(robust, 'cluster')}; "
            f"if clusters need not be {law}, pass robust=True to bc.cluster."
        )
    if clusters.has_noise and (name := clusters.names.tolist()[-1]) != NOISE_NAME:
        yield f"Noise has the label {name!r}."
    yield from _describe_table(result)
    n, p = row_counts(result).sum(), models.sizes.get("feature", 0)
    was_fitted = attrs.get("fit_method") in ("ml", "map")
    if was_fitted and "n_factors" not in models and p >= LEAST_WIDE_COLUMNS and n <= p * p:
        yield (
            f"These rows are few for the covariances of {p} columns, so the clusters may only "
            "follow correlations or chance. Compare with structures=bc.FACTOR_STRUCTURES."
        )
    if not models["merge_exact"].values.all():
        yield "Some components were merged by a search that is not exact."


def _describe_table(result: Result) -> Iterator[str]:
    """How the data differed from complete rows that count once each and have no class."""
    observed = table_group(result)
    if "X" not in observed:
        return
    if n_dropped := observed.sizes.get("dropped", 0):
        yield f"Rows left out for missing values: {n_dropped:,}."
    cases = observed_cases(result)
    # A code below −1 is a level that only rows of weight 0 have.
    if n_missing := int(cases.missing.sum() - (cases.codes.values < -1).sum()):
        yield f"Missing cells, taken to be missing at random: {n_missing:,}."
    if "sample_weight" in observed:
        yield f"Rows count by their weights, which sum to {short_count(row_counts(result).sum())}."
    if "sampling_weight" in observed:
        yield (
            "Proportions and means use the sampling weights; counts of rows do not. The effective "
            f"sample size is {short_count(row_counts(result).sum())}."
        )
    if n_idle := int((cases.weights == 0).sum() - cases.empty.sum()):
        yield f"Rows of weight 0, which are assigned but count for nothing: {n_idle:,}."
    if cases.classes is not None:
        yield f"Rows of known class: {(cases.classes >= 0).sum():,}."


def summary(idata: Any, *, ci_prob: float = CI_PROB) -> Summary:
    """Summarise an averaged clustering: its window, its clusters and its rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster`, `average`, `average_memberships`, `merge_components` or `load`.
    ci_prob : float, default 0.95
        The level of the equal-tailed credible intervals, which a result with ``draws`` has.

    Returns
    -------
    Summary
        It prints as text and displays as HTML; its attributes are data frames.
    """
    result, level = read_average(idata), check_probability("ci_prob", ci_prob)
    if not n_draws(result):
        warn_unused("intervals need an average with draws=", ci_prob=ci_prob)
    return Summary(result, level)
