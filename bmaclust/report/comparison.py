"""Several ways to weight one grid of models, side by side."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.model_weights import (
    LEAST_TELLING_WEIGHT,
    MODEL_KEYS,
    by_components,
    model_columns,
    total_evidence,
    unresolved_models,
    weight_moved,
)
from bmaclust.averaging.alignment import best_assignment
from bmaclust.averaging.ari import adjusted_rand_index, contingency
from bmaclust.report.verdict import SAME_WEIGHTS, Verdict
from bmaclust.result.clusters import ClusterNames, clusters_of, label_positions, row_counts
from bmaclust.result.groups import model_facts
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result, findings_of, wrap
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.alerts import Finding, Kind, listing
from bmaclust.support.arrays import Booleans, Integers
from bmaclust.support.display import (
    LARGE_ERROR,
    Block,
    Displayable,
    with_error,
    with_limits,
    with_spread,
)
from bmaclust.weighting.results import describe_scale
from bmaclust.weighting.scores import PREDICTIVE_METHODS

SHOWN_MODELS, SHOWN_WEIGHT = 8, 0.005

# Clusterings are called the same above this ARI.
SAME_CLUSTERING = 0.95

# The mean log evidence is printed with its interval if that is wider than this.
WIDE_EVIDENCE = 2.0

# The data conflict with a prior whose interval of log evidence is this far below another's.
# A change in the vagueness of a prior that covers the data costs a few units.
CONFLICT = 10.0


class Comparison(Displayable):
    """Weights and clusterings under several methods or priors.

    It is returned by `compare_weights` and `compare_priors`. Below, *name* is a method's name or
    a prior's.

    Attributes
    ----------
    verdict : str
        What holds across the intervals of the log evidences: whether BIC's weights can be trusted,
        what each name says of the number of components, whether the clusters change, and what is
        still open. It says "inconclusive" only if the first two are both open.
    unresolved : dict of str to list of str
        For each name, the models that might matter but have no estimate.
    failed : dict of str to str
        The names that gave no model any weight, with the reasons. They are in no table.
    table : pandas.DataFrame
        A row for each model, by its largest weight: ``structure``, ``n_components``, any
        ``transform`` and ``noise``, ``bic``, and for each name ``log_evidence_name``,
        ``mcse_name``, ``weight_name`` (over the whole grid), ``weight_se_name`` (its Monte Carlo
        error), ``status_name``, the interval ``lower_name`` to ``upper_name`` of the log evidence,
        and the 95% limits ``weight_lower_name`` and ``weight_upper_name``.
    by_components, by_structure : pandas.DataFrame
        The total weight of each G and each structure. For an evidence these are probabilities.
    by_components_se, by_components_lower, by_components_upper : pandas.DataFrame
        The Monte Carlo error and the 95% limits of `by_components`; NaN where nothing was sampled.
    log_evidence : pandas.Series
        For each name, the log evidence of the whole grid: the mean of its models' evidences under
        their prior probabilities. A difference between two priors is their log Bayes factor. It is
        NaN for weights that are not an evidence. Every log evidence is on the working scale.
    distance : pandas.DataFrame
        The share of the weight that moves between two names (the total variation distance), among
        the models that both weighed.
    ari : pandas.DataFrame
        The adjusted Rand index between the averaged clusterings, with rows counted by weight.
    changed : pandas.DataFrame
        The rows whose cluster is not the same under all, with clusters matched to the first's.
    """

    def __init__(
        self, results: Mapping[str, Result], subject: str, failed: Mapping[str, str] = {}
    ) -> None:
        self._subject, self.failed = subject, dict(failed)
        self._results = results = {name: read_average(own) for name, own in results.items()}
        each = {name: model_columns(result) for name, result in results.items()}
        facts = pd.concat(map(model_facts, results.values())).groupby(level=0, sort=False).first()
        weights = pd.DataFrame({name: own["weight"] for name, own in each.items()}, facts.index)
        order = np.argsort(-weights.max(axis=1).to_numpy(), kind="stable")
        self._weights = weights = weights.fillna(0.0).iloc[order]
        self._table = facts[[key for key in (*MODEL_KEYS, "bic") if key in facts]].iloc[order]
        for name, own in each.items():
            own = own.drop(columns=list(MODEL_KEYS), errors="ignore").reindex(weights.index)
            self._table = self._table.join(own.assign(weight=weights[name]).add_suffix(f"_{name}"))
        self.table = self._table.reset_index(drop=True)
        self.by_components = weights.groupby(self._table["n_components"]).sum()
        sizes = pd.concat({name: by_components(result) for name, result in results.items()}, axis=1)
        self.by_components_se, self.by_components_lower, self.by_components_upper = (
            sizes.xs(name, axis=1, level=1).reindex(self.by_components.index)
            for name in ("se", "lower", "upper")
        )
        self.by_structure = weights.groupby(self._table["structure"], sort=False).sum()
        self._totals = pd.DataFrame({name: total_evidence(r) for name, r in results.items()}).T
        self.log_evidence = self._totals["log_evidence"].rename(None)
        self.distance = self._pairwise(lambda a, b: weight_moved(results[a], results[b]))
        first = next(iter(results.values()))
        counts, (names, self._renumbered) = row_counts(first), _match_clusters(results)
        labels = {n: self._renumbered[n][label_positions(result)] for n, result in results.items()}
        self.ari = self._pairwise(lambda a, b: adjusted_rand_index(labels[a], labels[b], counts))
        named = {name: names.to_numpy()[own] for name, own in labels.items()}
        frame = pd.DataFrame(named, read_index(first.groups["clustering"], "obs"))
        self._labels, self.changed = labels, frame[np.ptp(list(labels.values()), axis=0) > 0]
        self.unresolved = unresolved_models(results)
        self.verdict = "\n\n".join(self._verdict())
        heaviest = weights.index[weights.max(axis=1) >= LEAST_TELLING_WEIGHT].tolist()
        self.unresolved |= dict.fromkeys(failed, heaviest)

    @cached_property
    def results(self) -> dict[str, Any]:
        """The averaged clustering under each name, as `average` returns it."""
        return {name: wrap(result) for name, result in self._results.items()}

    def _pairwise(self, measure: Callable[[str, str], float]) -> pd.DataFrame:
        names = list(self._results)
        return pd.DataFrame([[measure(a, b) for b in names] for a in names], names, names)

    def _blocks(self) -> list[Block]:
        names, weights = list(self._results), self._weights
        in_doubt = self._table.filter(like="weight_se_").max(axis=1) > LARGE_ERROR
        shown = self._table[(weights.max(axis=1) >= SHOWN_WEIGHT) | in_doubt].head(SHOWN_MODELS)
        cells = [[model, *(_cell(row, name) for name in names)] for model, row in shown.iterrows()]
        totals = self.by_components
        parts = totals, self.by_components_se, self.by_components_lower, self.by_components_upper
        by_size = [
            [str(G), *(with_spread(*(part.at[G, name] for part in parts)) for name in names)]
            for G in totals.index[
                (totals.max(axis=1) >= SHOWN_WEIGHT) | (parts[1].max(axis=1) > LARGE_ERROR)
            ]
        ]
        blocks: list[Block] = [
            f"Model weights by {self._subject}",
            pd.DataFrame(cells, columns=["model", *names]),
            "P(G), the total weight of the models with G components",
            pd.DataFrame(by_size, columns=["G", *names]),
        ]
        if self._subject == "prior" and np.isfinite(self.log_evidence).any():
            scale = describe_scale(self._results[names[0]].attrs["log_jacobian"])
            blocks += [f"Log evidence by prior. {scale}", self._evidence_table(shown)]
        return [*blocks, self.verdict, *self._conflicts(), *self._cautions(), *self._warnings()]

    def _evidence_table(self, shown: pd.DataFrame) -> pd.DataFrame:
        names = list(self._results)
        cells = [
            [model, *(with_error(row[f"log_evidence_{n}"], row[f"mcse_{n}"]) for n in names)]
            for model, row in shown.iterrows()
        ]
        means = [
            f"{value:.1f}" + f" ({with_limits(lower, upper)})" * (upper - lower > WIDE_EVIDENCE)
            for lower, value, upper in self._totals.to_numpy().tolist()
        ]
        cells.append(["mean of all models", *means])
        return pd.DataFrame(cells, columns=["model", *names])

    def _conflicts(self) -> list[str]:
        if self._subject != "prior":
            return []
        gaps = self.log_evidence.max() - self.log_evidence
        least_gaps = self._totals["lower"].max() - self._totals["upper"]
        return [
            f"The data conflict with the prior {name!r}: its log evidence is {gap:.0f} below that "
            f"of {gaps.idxmin()!r}. It puts little mass where the data lie, by being too narrow, "
            "too vague or misplaced, so do not trust the weights under it."
            for name, gap in gaps[least_gaps > CONFLICT].items()
        ]

    def _verdict(self) -> list[str]:
        """Paragraphs on the weights, on the clusters, and on what is still open."""
        failures = [f"There is no result by {name}. {why}" for name, why in self.failed.items()]
        if len(self._results) < 2:
            return [" ".join(["The comparison is inconclusive.", *failures])]
        verdict = Verdict(self._results, self.unresolved, self._subject)
        judged = [] if verdict.is_inconclusive else self._judge(verdict)
        paragraphs = verdict.opening(), judged, [*verdict.closing(), *failures]
        return [" ".join(sentences) for sentences in paragraphs if sentences]

    def _judge(self, verdict: Verdict) -> list[str]:
        """Whether the choice among the verdict's sides changes the clusters, and the reasons."""
        names = [side.name for side in verdict.sides]
        moved = self.distance.loc[names, names].fillna(1).to_numpy().max()
        agreement = self.ari.loc[names, names].to_numpy().min()
        sizes = {name: clusters_of(self._results[name]).n_clusters for name in names}
        if len(set(sizes.values())) > 1:
            effect = f"matters on this data: the number of clusters is {verdict.by_each(sizes)}"
        elif agreement < SAME_CLUSTERING:
            effect = "matters on this data: the clusterings differ"
        elif moved > SAME_WEIGHTS:
            effect = "changes which models are favoured, but hardly the clustering"
        elif self._conflicts():
            effect = "changes the evidence, though hardly the weights or the clustering"
        else:
            effect = "hardly matters on this data"
        favourites = {name: self._weights[name].idxmax() for name in names}
        changed = np.ptp([self._labels[name] for name in names], axis=0) > 0
        return [
            f"The choice of {self._subject} {effect}.",
            f"The cluster changes for {changed.sum():,} of {len(changed):,} rows, and the lowest "
            f"ARI is {agreement:.3f}.",
            *(self._blame_references(verdict, changed) if agreement < SAME_CLUSTERING else []),
            f"The heaviest model is {verdict.by_each(favourites)}.",
        ]

    def _blame_references(self, verdict: Verdict, changed: Booleans) -> Iterator[str]:
        """Say so if the reference models themselves differ on most of the rows that change."""
        references = {side.name: side.result.attrs["reference_model"] for side in verdict.sides}
        labels = []
        for name, reference in references.items():
            models = self._results[name].groups["models"]
            if reference not in models.indexes["used_model"]:
                return
            own = models["membership"].sel(used_model=reference).values.argmax(axis=1)
            labels.append(self._renumbered[name][own])
        count = int((changed & (np.ptp(labels, axis=0) > 0)).sum())
        if len(set(references.values())) > 1 and 2 * count >= changed.sum():
            yield (
                "That is mostly because another reference model defines the clusters "
                f"({verdict.by_each(references)}): the references alone differ on {count:,} of "
                'those rows. With reference="consensus", no single model defines them.'
            )

    def _cautions(self) -> list[str]:
        cautions = []
        for name, result in self._results.items():
            is_doubted = self.table[f"status_{name}"] == "unreliable"
            if (share := self.table[f"weight_{name}"][is_doubted].sum()) >= SAME_WEIGHTS:
                cautions.append(
                    f"Imprecise estimates hold {share:.0%} of the weight by {name}; see .table."
                )
            if result.attrs["weights"] in PREDICTIVE_METHODS:
                cautions.append(f"The {name} weights are predictive, not model probabilities.")
            if result.attrs["weights"] == "tempered":
                cautions.append("Tempered weights are not model probabilities.")
            if result.attrs["weights"] == "wbic":
                cautions.append("WBIC is an asymptotic approximation.")
        return [" ".join(cautions)] if cautions else []

    def _warnings(self) -> list[str]:
        """The findings of the fits, once, and those of each average under its name."""
        owners: dict[str, list[str]] = {}
        for name, result in self._results.items():
            for finding in findings_of(result):
                owners.setdefault(finding.message, []).append(name)
        return [
            f"Warning{f' ({listing(names)})' * (len(names) < len(self._results))}: {message}"
            for message, names in owners.items()
        ]


def _cell(row: pd.Series, name: str) -> str:
    status = row[f"status_{name}"]
    parts = [row[f"weight_{part}{name}"] for part in ("", "se_", "lower_", "upper_")]
    if not (parts[0] > 0 or parts[3] > 0) and status not in ("ok", "high k"):
        return status if isinstance(status, str) else ""
    return with_spread(*parts)


def _match_clusters(results: Mapping[str, Result]) -> tuple[pd.Index, dict[str, Integers]]:
    """Names for the clusters of all results, and where each one's clusters are among them.

    Clusters are renumbered to agree with the first's on as many rows as can be. Known classes and
    noise stay what they are.
    """
    each, first = [clusters_of(own) for own in results.values()], next(iter(results.values()))
    H, K, counts = max(own.n_clusters for own in each), each[0].n_known, row_counts(first)
    places = [np.append(np.arange(own.n_clusters), H) for own in each]
    target, matched = places[0][label_positions(first)], dict[str, Integers]()
    for (name, result), own in zip(results.items(), places, strict=True):
        table = contingency(own[label_positions(result)], target, (H + 1, H + 1), counts)
        order = np.arange(H + 1)
        if matched:
            order[K:H] = K + best_assignment(-table[K:H, K:H])
        matched[name] = order[own]
    return ClusterNames(each[0].classes, H, any(own.has_noise for own in each)).names, matched


def missing_estimates(comparison: Comparison) -> Iterator[Finding]:
    """A finding for each name that failed, or has an unreliable estimate among `unresolved`."""
    for name, why in comparison.failed.items():
        yield Finding(Kind.METHOD_FAILED, f"The comparison leaves out {name}. {why}")
    for name, result in named_results(comparison).items():
        facts = model_facts(result).loc[comparison.unresolved[name]]
        if len(facts := facts[facts["status"] == "unreliable"]):
            yield Finding(
                Kind.UNRELIABLE_EVIDENCE,
                f"The {name} evidence of {listing(facts.index, most=12)} is unreliable. "
                f"{facts['reason'].iloc[0]} It is left out of the weights, and might have "
                "mattered.",
            )


def subject_of(comparison: Comparison) -> str:
    """What differs between its results: the "weighting method" or the "prior"."""
    return comparison._subject


def named_results(source: Any) -> dict[str, Result]:
    """A comparison's results, or one result under the name of its weights."""
    if isinstance(source, Comparison):
        return source._results
    result = read_average(source)
    return {result.attrs["weights"]: result}
