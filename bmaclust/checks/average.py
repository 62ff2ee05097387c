"""Findings about an average: where it is not what its weights might suggest."""

import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.averaging.ari import adjusted_rand_index, contingency
from bmaclust.averaging.averages import DISSOLVED
from bmaclust.checks.fits import could_fit_more
from bmaclust.checks.table import LEAST_ROWS, drop_remedy, is_tied, name_columns
from bmaclust.data.dataset import Dataset
from bmaclust.em.results import CLEAR_LEAD, FittedGrid
from bmaclust.model.spec import ModelSpec
from bmaclust.result.clusters import clusters_of, label_positions
from bmaclust.result.ensembles import used_weights
from bmaclust.result.groups import model_facts, with_attributes
from bmaclust.result.inference_data import Result
from bmaclust.support.alerts import Finding, Kind, listing
from bmaclust.support.limits import MAX_COMPONENTS
from bmaclust.weighting.corrected_bic import corrected_bic_scores
from bmaclust.weighting.scores import SAMPLED_METHODS

# From these shares of the weight, a model is checked for convergence, and for sitting on ties.
NOTABLE_WEIGHT, HEAVY_WEIGHT = 0.01, 0.1
# A disagreement is warned of from this share of the weight. A smaller one shows in the supports.
NOTABLE_DISSENT = 1 / 3
# Case I may leave out this much of a sampled evidence, and any reference the second share of any.
NOTABLE_LEFT_OUT, MOST_LEFT_OUT = 0.1, 0.5
# Clusters are just one column's values from this ARI with them.
SAME_AS_COLUMN = 0.9
# Findings about the data that explain spare components, and the words for them.
CAUSES = {
    Kind.SURVEY_WEIGHTS: "survey weights",
    Kind.FAR_VALUES: "far values",
    Kind.DEPENDENT_COLUMNS: "dependent columns",
    Kind.DERIVED_COLUMNS: "derived columns",
    Kind.REPEATED_ROWS: "repeated rows",
    Kind.SERIAL_NUMBER: "a serial number",
    Kind.TIED_VALUES: "tied values",
    Kind.SKEW: "skew",
}
# These findings say that there are too many components already, so more are never advised.
SPARE = {
    Kind.FEW_ROWS,
    Kind.ONE_POPULATION,
    Kind.PERHAPS_ONE_POPULATION,
    Kind.BELOW_ROUNDING,
    Kind.ON_ONE_VALUE,
}
# The corrected BIC prefers far fewer components if they are at most this share of BIC's.
FAR_FEWER = 0.6
# A cluster sits on one value if that holds this share of its rows, and at least so many.
ON_ONE_VALUE, LEAST_TIED_ROWS = 0.8, 10


def with_findings(
    result: Result, data: Dataset | None, known: Sequence[Finding], grid: FittedGrid | None = None
) -> Result:
    """Add to a result the `known` findings about its data and fits, and then those about itself."""
    facts, found = model_facts(result), list(known)
    found += _unconverged(facts)
    if grid is not None and Kind.NOT_IDENTIFIED not in dict(known):
        found += _not_identified(facts, grid)
    if grid is not None and result.attrs["weights"] in ("bic", "tempered"):
        found += _few_rows(result, grid)
    if data is not None and data.size >= LEAST_ROWS:
        found += [*_one_column(result, data), *_below_rounding(result, data)]
        found += _on_one_value(result, data, Kind.TIED_VALUES in dict(known))
    if "consensus" in result.groups:
        found += _outvoted(result)
    else:
        found += _reference(facts, result.attrs)
        # Weight that is left out has the same remedy, so it is not given twice.
        found += () if Kind.WEIGHT_LEFT_OUT in dict(found) else _disagreement(result, facts)
    top = list(_top_of_range(facts, result.attrs, dict(found)))
    if top and grid is not None and _wider_range_matters(result, facts) and could_fit_more(grid):
        found += top
    return with_attributes(result, {"findings": json.dumps(found)})


def draw_findings(
    unweighed: Mapping[ModelSpec, str], repeated: Mapping[ModelSpec, int]
) -> Iterator[Finding]:
    """Findings about posterior draws, from the facts that `ModelDraws` has under these names."""
    if repeated:
        yield Finding(
            Kind.REPEATED_DRAWS,
            "The evidence holds fewer draws of "
            f"{listing(f'{model} ({size:,})' for model, size in repeated.items())} than their "
            "share, so some are repeated, and ArviZ will overstate their precision. Ask for fewer "
            "draws.",
        )
    if unweighed:
        yield Finding(
            Kind.UNCHECKED_DRAWS,
            f"The modes of the posterior of {listing(unweighed)} could not be weighed, so its "
            f"draws may misjudge the uncertainty. {next(iter(unweighed.values()))} Compare with "
            "the average of the fits: draws=0, and a model or the consensus as the reference.",
        )


def _weight_of(facts: pd.DataFrame, model: Any) -> str:
    """A model's weight, as the tables of a summary and of a comparison print it."""
    kind = "probability" if facts["probability"].notna().any() else "share of grid"
    return f"{kind} {facts.at[model, 'grid_weight']:.3f}"


def _no_single_model(attrs: dict[str, Any]) -> str:
    """The reference that suits these weights, where no single model should define the clusters."""
    return f'reference="{"posterior" if attrs["weights"] in SAMPLED_METHODS else "consensus"}"'


def _few_rows(result: Result, grid: FittedGrid) -> Iterator[Finding]:
    best, data = grid.best, grid.data
    scores = {m: s.log_value for m, s in corrected_bic_scores(grid).by_model.items() if s.counts}
    if not scores:
        return
    choice = max(scores, key=scores.__getitem__)
    G, lead = choice.n_components, 2 * (scores[choice] - scores.get(best, -np.inf))
    far_fewer = FAR_FEWER * best.n_components >= G and clusters_of(result).n_clusters > G
    if far_fewer and lead > CLEAR_LEAD:
        yield Finding(
            Kind.FEW_ROWS,
            f"With so few {'effective ' * data.cases.is_survey}rows ({data.size:,.0f}), BIC buys "
            "too many components. Its best model, "
            f"{best}, has {best.n_parameters} parameters for {data.n_cells:,.0f} values; corrected "
            f'for that, it prefers {choice}. Pass weights="bicc", or give more rows.',
        )


def _not_identified(facts: pd.DataFrame, grid: FittedGrid) -> Iterator[Finding]:
    """Warn of the first heavy model that is not identified, whatever its BIC."""
    heavy = set(facts.index[facts["weight"] >= NOTABLE_DISSENT])
    for model in grid.outcomes:
        if model.name in heavy and (remark := model.family.why_not_unique(model)):
            yield Finding(Kind.NOT_IDENTIFIED, f"{model}: {remark}")
            return


def _unconverged(facts: pd.DataFrame) -> Iterator[Finding]:
    # Tempered weights hardly depend on the last digits of a likelihood.
    if "status" in facts and facts["probability"].notna().any():
        unfinished = facts["status"].isin(["stopped", "not converged"])
        if names := facts.index[unfinished & (facts["weight"] > NOTABLE_WEIGHT)].tolist():
            yield Finding(
                Kind.UPPER_BOUNDS,
                f"EM was not run to convergence for {listing(names)}, so these weights rest on "
                "upper bounds of the BIC. Fit those models alone, with n_components and "
                "structures.",
            )


def _reference(facts: pd.DataFrame, attrs: dict[str, Any]) -> Iterator[Finding]:
    name, sizes = attrs["reference_model"], facts["n_components"]
    if attrs["reference"] == "fewest" and sizes[name] == 1 < sizes[facts["in_window"]].max():
        yield Finding(
            Kind.ONE_CLUSTER,
            f'{name} is in the window, so reference="fewest" merges '
            'every model into one cluster. Use reference="best", or a number of clusters.',
        )
    is_case_one = attrs["reference"] == "best" and attrs["method"] == "memberships"
    is_sampled = attrs["weights"] in SAMPLED_METHODS
    limit = NOTABLE_LEFT_OUT if is_case_one and is_sampled else MOST_LEFT_OUT
    if (left_out := attrs["weight_left_out"]) > limit:
        heaviest = facts["grid_weight"][facts["weight"] == 0].idxmax()
        why = str(facts.at[heaviest, "why_unused"])
        yield Finding(
            Kind.WEIGHT_LEFT_OUT,
            f"The models left out of the average held {left_out:.0%} of the weight; the heaviest "
            f"is {heaviest} ({why}), with {_weight_of(facts, heaviest)}. Compare with "
            f"{_no_single_model(attrs)}, which leaves none out"
            f"{', or a wider occam' * ('window' in why)}.",
        )


def _wider_range_matters(result: Result, facts: pd.DataFrame) -> bool:
    """Further components are spare ones, unless the posterior makes a cluster of each already."""
    attrs, reference = result.attrs, str(result.attrs["reference"])
    if reference == "posterior" or (reference == "best" and "posterior_n_clusters" in attrs):
        count = attrs.get("posterior_n_clusters", clusters_of(result).n_clusters)
        return bool(count >= facts["n_components"].max())
    return "consensus" not in result.groups


def _top_of_range(
    facts: pd.DataFrame, attrs: dict[str, Any], kinds: Collection[Kind]
) -> Iterator[Finding]:
    sizes, best = facts["n_components"], facts["grid_weight"].idxmax()
    searched = attrs.get("fit_method") in ("ml", "map") and attrs["weights"] != "supplied"
    if searched and sizes.min() < sizes.max() == sizes[best] and SPARE.isdisjoint(kinds):
        advice = "More may fit better. Extend"
        if causes := [words for kind, words in CAUSES.items() if kind in kinds]:
            advice = (
                f"The likelier cause is {listing(causes)} in the data, not more clusters, so deal "
                "with that first. If it persists, extend"
            )
        yield Finding(
            Kind.TOP_OF_RANGE,
            f"The best model, {best}, has the most components that were "
            f"tried. {advice} the range: n_components=range(1, {sizes.max() + 6}).",
        )


def _outvoted(result: Result) -> Iterator[Finding]:
    clusters, labels = clusters_of(result), label_positions(result)
    if len(empty := np.setdiff1d(np.arange(clusters.n_clusters), labels)):
        yield Finding(
            Kind.OUTVOTED,
            f"No row is likeliest to be in cluster {listing(clusters.names[empty].tolist())}: most "
            "of the weight is on models that do not make that cut. Ask for fewer clusters, or for "
            "the best models with this many, by bc.average(fits, reference=) with BIC weights.",
        )


def _disagreement(result: Result, facts: pd.DataFrame) -> Iterator[Finding]:
    """Nothing is to be done about it where the posterior partition has as many clusters."""
    models, clusters = result.groups["models"], clusters_of(result)
    overlaps, weights = models["overlap"].values[:, : clusters.n_clusters], used_weights(models)
    dissent = weights @ (overlaps < DISSOLVED)
    is_open = len(weights) > 1 and result.attrs.get("posterior_n_clusters") != clusters.n_clusters
    if is_open and len(disputed := np.flatnonzero(dissent >= NOTABLE_DISSENT)):
        worst, names = int(dissent.argmax()), list(map(repr, clusters.names.tolist()))
        slot = int((weights * (overlaps[:, worst] < DISSOLVED)).argmax())
        overlap, model = overlaps[slot, worst], models["used_model"].values[slot]
        shared = f"only {overlap:.0%}" if overlap >= 0.01 else "hardly any" if overlap else "none"
        yield Finding(
            Kind.MODELS_DISAGREE,
            f"The models disagree about cluster{'s' * (len(disputed) > 1)} "
            f"{listing(names[h] for h in disputed)}. Of the rows that the average or "
            f"{model} ({_weight_of(facts, model)}) "
            f"puts in cluster {names[worst]}, {shared} are put there by both. "
            "Such a cluster may be a spare cut; its mean is from the models that agree "
            f"about it. Try {_no_single_model(result.attrs)}, or robust=True in bc.cluster.",
        )


def _one_column(result: Result, data: Dataset) -> Iterator[Finding]:
    labels = label_positions(result)
    for j, column in enumerate(data.columns if labels.any() and not data.n_known else ()):
        if is_tied(column):
            values = data.table.values[:, j]
            codings = [(values == column.mode).astype(int), pd.factorize(values)[0] + 1]
            codings = codings[: 1 + (column.n_values <= MAX_COMPONENTS)]
            indices = (adjusted_rand_index(codes, labels, data.weights) for codes in codings)
            if max(indices) >= SAME_AS_COLUMN:
                yield Finding(
                    Kind.ONE_COLUMN,
                    f"{name_columns(data, [j])} alone gives these clusters: they are just its tied "
                    f"values. To see what the other columns hold: {drop_remedy(data, [j])}.",
                )
                return


def _below_rounding(result: Result, data: Dataset) -> Iterator[Finding]:
    models = result.groups["models"]
    if "covariances" not in models or "consensus" in result.groups:
        return
    notable = used_weights(models) >= HEAVY_WEIGHT
    rounding = np.array([column.step**2 / 12 for column in data.columns])
    below = models["covariances"].values.diagonal(0, -2, -1)[notable] < rounding
    if below.any() and models.sizes["cluster"] > 1:
        columns, slot = np.flatnonzero(below.any(axis=(0, 1))), int(below.any(axis=(1, 2)).argmax())
        yield Finding(
            Kind.BELOW_ROUNDING,
            f"{name_columns(data, columns)}: a component of "
            f"{models['used_model'].values[notable][slot]} has less variance there than "
            f"rounding to steps of {data.columns[columns[0]].step:.4g} would give (h²/12), so it "
            "sits on a tied value and is not a cluster. " + _ties_remedy(data, columns),
        )


def _on_one_value(result: Result, data: Dataset, ties_named: bool) -> Iterator[Finding]:
    """A cluster may be just the rows that share a value, such as the floor of a scale."""
    clusters, labels = clusters_of(result), label_positions(result)
    counts = data.cases.counts
    sizes, found = np.bincount(labels, counts), {}
    for j, column in enumerate(data.columns if np.count_nonzero(sizes) > 1 else ()):
        if column.mode_share * sizes.sum() < LEAST_TIED_ROWS or (ties_named and is_tied(column)):
            continue
        values = np.where(data.far[:, j], np.nan, data.table.values[:, j])
        codes, levels = pd.factorize(values)
        table = contingency(labels, codes + 1, (len(sizes), len(levels) + 1), counts)[:, 1:]
        sits = table >= np.maximum(ON_ONE_VALUE * sizes, LEAST_TIED_ROWS)[:, None]
        sits &= 2 * table >= table.sum(axis=0)
        sits[: data.n_known] = sits[clusters.n_clusters :] = False
        if sits.any():
            shares = sits * table / sizes.clip(1)[:, None]
            h, level = np.unravel_index(shares.argmax(), shares.shape)
            found[j] = (
                f"{table[h, level]:,.0f} of the {sizes[h]:,.0f} rows of cluster "
                f"{clusters.names.tolist()[h]!r} have {levels[level]:.10g} in column "
                f"{data.table.columns.tolist()[j]!r}"
            )
    if found:
        yield Finding(
            Kind.ON_ONE_VALUE,
            f"{name_columns(data, list(found))}: the clusters follow tied values there, such as a "
            f"floor or a ceiling ({'; '.join(list(found.values())[:3])}). A mixture gains by "
            f"giving ties a narrow component, which need not be a group. "
            + _ties_remedy(data, list(found)),
        )


def _ties_remedy(data: Dataset, columns: Any) -> str:
    if len(columns) < data.n_columns:
        return f"Leave such a column out: {drop_remedy(data, columns)}."
    return (
        "If the values are rounded, or are the centres of bins, give a row for each observation, "
        "and add uniform noise as wide as one step."
    )
