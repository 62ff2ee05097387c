"""Several ways to weight one grid of models, side by side."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from bmaclust.averaging.alignment import best_assignment
from bmaclust.averaging.ari import adjusted_rand_index, contingency
from bmaclust.averaging.window import normalize
from bmaclust.data.views import PLAIN
from bmaclust.model.spec import NOISE
from bmaclust.result.clusters import ClusterNames, clusters_of, label_positions, row_counts
from bmaclust.result.indexes import read_index
from bmaclust.result.inference_data import Result, wrap
from bmaclust.result.upgrade import read_average
from bmaclust.support.alerts import listing
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.display import Block, Displayable, with_error
from bmaclust.weighting.results import PREDICTIVE_METHODS
from bmaclust.weighting.screening import MINOR_GAP

MODEL_KEYS = ("structure", "n_components", "transform", "noise")

SHOWN_MODELS, SHOWN_WEIGHT = 8, 0.005

# Clusterings are called the same above this ARI, and weights below this distance.
SAME_CLUSTERING, SAME_WEIGHTS = 0.95, 0.1

# The data conflict with a prior whose log evidence is this far below another's.
# A change in the vagueness of a prior that covers the data costs a few units.
CONFLICT = 10.0

# Errors reach the weights through this many normal draws of the log evidences.
ERROR_DRAWS = 4000


class Comparison(Displayable):
    """Weights and clusterings under several methods or priors.

    It is returned by `compare_weights` and `compare_priors`. Below, *name* is a method's name or
    a prior's.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each model, by its largest weight: ``structure``, ``n_components``, any
        ``transform`` and ``noise``, and for each name ``log_evidence_name``, ``mcse_name``,
        ``weight_name`` (over the whole grid), ``weight_se_name`` (the Monte Carlo error carried
        into it) and ``status_name``.
    by_components, by_structure : pandas.DataFrame
        The total weight of each G and each structure. For an evidence these are probabilities.
    by_components_se : pandas.DataFrame
        The error of `by_components`: Monte Carlo error, and the weight that models which were
        screened out or unreliable would have. NaN where nothing was sampled.
    log_evidence : pandas.Series
        For each name, the log evidence of the whole grid: the mean of its models' evidences under
        their prior probabilities. A difference between two priors is their log Bayes factor. It is
        NaN for weights that are not an evidence.
    distance : pandas.DataFrame
        The total variation distance between weight vectors: the share of weight that moves.
    ari : pandas.DataFrame
        The adjusted Rand index between the averaged clusterings, with rows counted by weight.
    changed : pandas.DataFrame
        The rows whose cluster is not the same under all, with clusters matched to the first's.
    """

    def __init__(self, results: Mapping[str, Result], subject: str) -> None:
        self._results, self._subject = dict(results), subject
        keys = [k for k in MODEL_KEYS if any(k in r.groups["models"] for r in results.values())]
        columns = [model_columns(r).set_index(keys).add_suffix(f"_{n}") for n, r in results.items()]
        table = pd.concat(columns, axis=1)
        weight_columns = [f"weight_{name}" for name in results]
        table[weight_columns] = table[weight_columns].fillna(0.0)
        table = table.iloc[np.argsort(-table[weight_columns].max(axis=1).to_numpy(), kind="stable")]
        weights = table[weight_columns].set_axis(list(results), axis=1)
        self.table = table.reset_index()
        self.by_components = weights.groupby("n_components").sum()
        errors = {name: _component_errors(result) for name, result in results.items()}
        self.by_components_se = pd.DataFrame(errors).reindex(self.by_components.index)
        self.by_structure = weights.groupby("structure", sort=False).sum()
        self.log_evidence = pd.Series({n: _total_evidence(r) for n, r in results.items()})
        self.distance = self._pairwise(lambda a, b: (weights[a] - weights[b]).abs().sum() / 2)
        first = next(iter(results.values()))
        counts, (names, labels) = row_counts(first), _matched_labels(results)
        self.ari = self._pairwise(lambda a, b: adjusted_rand_index(labels[a], labels[b], counts))
        named = {name: names.to_numpy()[own] for name, own in labels.items()}
        frame = pd.DataFrame(named, read_index(first.groups["clustering"], "obs"))
        self.changed = frame[np.ptp(list(labels.values()), axis=0) > 0]
        self._sizes = {name: clusters_of(result).n_clusters for name, result in results.items()}
        self._n_rows = len(frame)

    @cached_property
    def results(self) -> dict[str, Any]:
        """The averaged clustering under each name, as `average` returns it."""
        return {name: wrap(result) for name, result in self._results.items()}

    def _pairwise(self, measure: Callable[[str, str], float]) -> pd.DataFrame:
        names = list(self._results)
        return pd.DataFrame([[measure(a, b) for b in names] for a in names], names, names)

    def _blocks(self) -> list[Block]:
        names = list(self._results)
        heaviest = self.table[[f"weight_{name}" for name in names]].max(axis=1)
        shown = self.table[heaviest >= SHOWN_WEIGHT].head(SHOWN_MODELS)
        cells = [[_name(row), *(_cell(row, name) for name in names)] for _, row in shown.iterrows()]
        table = pd.DataFrame(cells, columns=["model", *names])
        blocks: list[Block] = [f"Model weights by {self._subject}", table]
        if self._subject == "prior" and np.isfinite(self.log_evidence).any():
            blocks += ["Log evidence by prior", self._evidence_table(shown)]
        return [*blocks, self._verdict(), *self._conflicts(), *self._cautions()]

    def _evidence_table(self, shown: pd.DataFrame) -> pd.DataFrame:
        names = list(self._results)
        cells = [
            [
                _name(row),
                *(with_error(row[f"log_evidence_{n}"], row[f"mcse_{n}"]) for n in names),
            ]
            for _, row in shown.iterrows()
        ]
        cells.append(["all models", *(f"{value:.1f}" for value in self.log_evidence)])
        return pd.DataFrame(cells, columns=["model", *names])

    def _conflicts(self) -> list[str]:
        if self._subject != "prior":
            return []
        gaps = self.log_evidence.max() - self.log_evidence
        return [
            f"The data conflict with the prior {name!r}: its log evidence is {gap:.0f} below that "
            f"of {gaps.idxmin()!r}. It puts little mass where the data lie, by being too narrow, "
            "too vague or misplaced, so do not trust the weights under it."
            for name, gap in gaps[gaps > CONFLICT].items()
        ]

    def _verdict(self) -> str:
        names = list(self._results)
        a, b = max(combinations(names, 2), key=lambda pair: self.distance.at[pair])
        moved, agreement = self.distance.at[a, b], self.ari.to_numpy().min()
        if len(set(self._sizes.values())) > 1:
            sizes = listing(f"{size} by {name}" for name, size in self._sizes.items())
            verdict = f"matters on this data: the number of clusters is {sizes}"
        elif agreement < SAME_CLUSTERING:
            verdict = "matters on this data: the clusterings differ"
        elif moved > SAME_WEIGHTS:
            verdict = "changes which models are favoured, but hardly the clustering"
        elif self._conflicts():
            verdict = "changes the evidence, though hardly the weights or the clustering"
        else:
            verdict = "hardly matters on this data"
        leaders = self.table.loc[[self.table[f"weight_{name}"].idxmax() for name in names]]
        favourites = listing(
            f"{_name(row)} by {name}"
            for name, (_, row) in zip(names, leaders.iterrows(), strict=True)
        )
        return (
            f"The choice of {self._subject} {verdict}. The heaviest model is {favourites}. Up to "
            f"{moved:.0%} of the weight moves ({a} against {b}). {len(self.changed):,} of "
            f"{self._n_rows:,} rows change cluster, and the lowest ARI is {agreement:.3f}."
        )

    def _cautions(self) -> list[str]:
        cautions = []
        for name, result in self._results.items():
            if count := int((self.table[f"status_{name}"] == "unreliable").sum()):
                cautions.append(f"Unreliable estimates by {name}: {count} (see .table).")
            if result.attrs["weights"] in PREDICTIVE_METHODS:
                cautions.append(f"The {name} weights are predictive, not model probabilities.")
            if result.attrs["weights"] == "tempered":
                cautions.append("Tempered weights are not model probabilities.")
            if result.attrs["weights"] == "wbic":
                cautions.append("WBIC is an asymptotic approximation.")
        return [" ".join(cautions)] if cautions else []


def _total_evidence(result: Result) -> float:
    models = result.groups["models"]
    counted = models["grid_weight"].values > 0
    values, priors = (models[n].values[counted] for n in ("log_evidence", "prior_probability"))
    return float(logsumexp(values + np.log(priors)))


def _name(row: pd.Series) -> str:
    view = row.get("transform", PLAIN)
    variants = [view] * (view != PLAIN) + [NOISE] * bool(row.get("noise", False))
    return " ".join([row["structure"], str(row["n_components"]), *variants])


def _cell(row: pd.Series, name: str) -> str:
    status = row[f"status_{name}"]
    if row[f"weight_{name}"] == 0 and status not in ("ok", "high k"):
        return status if isinstance(status, str) else ""
    return with_error(row[f"weight_{name}"], row[f"weight_se_{name}"], decimals=3)


def _matched_labels(results: Mapping[str, Result]) -> tuple[pd.Index, dict[str, Integers]]:
    """Names for the clusters of all, and each one's labels as positions among them.

    Clusters are renumbered to agree with the first's on as many rows as can be. Known classes and
    noise stay what they are.
    """
    each, counts = (
        [clusters_of(r) for r in results.values()],
        row_counts(next(iter(results.values()))),
    )
    H, K = max(own.n_clusters for own in each), each[0].n_known
    matched: dict[str, Integers] = {}
    for (name, result), own in zip(results.items(), each, strict=True):
        labels = label_positions(result)
        labels = np.where(labels < own.n_clusters, labels, H)
        table = contingency(labels, next(iter(matched.values()), labels), (H + 1, H + 1), counts)
        order = np.arange(H + 1)
        if matched:
            order[K:H] = K + best_assignment(-table[K:H, K:H])
        matched[name] = order[labels]
    return ClusterNames(each[0].classes, H, any(own.has_noise for own in each)).names, matched


def _perturbed_weights(models: xr.Dataset) -> Floats:
    """Weights (draw, model) as the errors of the log evidences move them; NaN without errors."""
    weights = models["grid_weight"].values
    errors = models["mcse"].values if "mcse" in models else np.full(len(weights), np.nan)
    if not np.isfinite(errors[counted := weights > 0]).all():
        return np.full((1, len(weights)), np.nan)
    noise = np.random.default_rng(0).standard_normal((ERROR_DRAWS, counted.sum()))
    draws = np.zeros((ERROR_DRAWS, len(weights)))
    draws[:, counted] = normalize(np.log(weights[counted]) + errors[counted] * noise)
    return draws


def _component_errors(result: Result) -> pd.Series:
    models = result.groups["models"]
    weights, G = models["grid_weight"].values, models["n_components"].values
    variances = pd.DataFrame(_perturbed_weights(models).T).groupby(G).sum(min_count=1).var(axis=1)
    with np.errstate(divide="ignore"):
        logs = models["log_evidence"].values + np.log(models["prior_probability"].values)
    # A screened model's own estimate may be far too high, but it was shown to be this far behind.
    screened = models["status"].values == "screened"
    behind = np.minimum(logs - logs[weights.argmax()], np.where(screened, -MINOR_GAP, 0))
    whole = np.where(weights > 0, weights, weights.max() * np.nan_to_num(np.exp(behind)))
    shifts = pd.Series(whole / whole.sum() - weights).groupby(G).sum()
    return (variances + shifts**2) ** 0.5


def model_columns(result: Result) -> pd.DataFrame:
    """Each model's evidence and weight, with their errors, indexed by its name."""
    models = result.groups["models"]
    weights = models["grid_weight"].values
    spread = np.where(weights > 0, _perturbed_weights(models).std(axis=0), np.nan)
    names = (*MODEL_KEYS, "log_evidence", "mcse")
    columns = {name: models[name].values for name in names if name in models}
    columns |= {"weight": weights, "weight_se": spread}
    if "status" in models:
        columns["status"] = models["status"].values
    return pd.DataFrame(columns, models["model"].values)


def subject_of(comparison: Comparison) -> str:
    """What differs between its results: the "weighting method" or the "prior"."""
    return comparison._subject


def named_results(source: Any) -> dict[str, Result]:
    """A comparison's results, or one result under the name of its weights."""
    if isinstance(source, Comparison):
        return source._results
    result = read_average(source)
    return {result.attrs["weights"]: result}
