"""The paper's method, from fits and checked options to an averaged result."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import xarray as xr

from bmaclust.averaging.averages import (
    MOST_MEMBERSHIP_BYTES,
    Average,
    ClusterDraws,
    average_draws,
    average_memberships,
    average_parameters,
)
from bmaclust.averaging.reference import (
    AlignedModels,
    align_models,
    consensus_labels,
    count_clusters,
)
from bmaclust.averaging.variation_of_information import credible_ball
from bmaclust.averaging.window import Consensus, Selection, equal_weights, normalize, select
from bmaclust.checks.average import NOTABLE_LEFT_OUT, draw_findings, with_findings
from bmaclust.custom.components import OwnParameters, own_fits
from bmaclust.data.table import Table
from bmaclust.em.results import FittedGrid
from bmaclust.model.draws import KeptDraws
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.mixture import Mixture
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import centre_data
from bmaclust.pipeline.options import AverageOptions
from bmaclust.pipeline.weights import ModelWeights, models_to_weight, posterior_modes, weigh_models
from bmaclust.posterior.separation import separations
from bmaclust.result.clusters import label_positions
from bmaclust.result.groups import average_result, partitions_group, with_attributes
from bmaclust.result.inference_data import Result, describe
from bmaclust.result.observed import log_likelihood_group, predictive_groups
from bmaclust.support.alerts import Finding
from bmaclust.support.arguments import warn_unused, was_given
from bmaclust.support.limits import require_draws, require_memory
from bmaclust.support.parallel.workers import Workers, interruptibly
from bmaclust.weighting.draws import ModelDraws, draw_models
from bmaclust.weighting.methods import SamplingOptions, open_runner
from bmaclust.weighting.scores import SAMPLED_METHODS
from bmaclust.weighting.tempered import tempered_scores

# A drawn mixture is some twenty Python objects, which take this much however small they are.
OBJECT_BYTES = 3000
# The posterior partition rests on this many draws.
PARTITION_DRAWS = 200


def average_fits(
    grid: FittedGrid, weights: Any, options: AverageOptions, sampling: SamplingOptions
) -> Result:
    """Average a grid of fits into one clustering, by the steps of Wei and McNicholas."""
    _check_draws(grid, weights, options)

    # 1. Weight each model by its prior probability times its evidence.
    weighted = weigh_models(grid, weights, options, sampling)
    is_sampled = weighted.scores.method in SAMPLED_METHODS

    # 2. Keep the models in Occam's window, and 3. choose the reference: a model, or a partition.
    options, why = _correct_default(weighted, options) if is_sampled else (options, {})
    selection = _select(weighted, options)
    fits, mixtures = _selected_fits(weighted, selection, options.of_draws)
    drawn, doubts = _draw_for_partition(weighted, selection) if options.of_draws else ({}, [])

    # 4. Merge each model's components, and match them to the reference's clusters.
    tempered, cases = weighted.scores.method == "tempered", grid.data.cases
    aligned = interruptibly(
        align_models, mixtures, selection, options.reference, options.match, cases, tempered, drawn
    )
    fits = {weighted.models[k]: fits[weighted.models[k]] for k in aligned.selection.used}

    # 5. Average the aligned memberships, or the matched parameters.
    mean = _mean_mixture(fits, aligned.ensemble) if options.method == "parameters" else None
    with Workers(None, sampling.n_jobs, None, sampling.progressbar) as workers:
        trust = weighted.log_probabilities(fits)
        average = interruptibly(average_memberships, aligned, trust, mean, workers)

    # 6. If asked, average draws from the models' posteriors in place of their fits.
    draws = None
    if options.draws:
        average, draws, doubts = _draw(weighted, aligned, average, options.draws)

    attrs = _attributes(weighted, options) | why
    result = interruptibly(
        average_result, weighted.table(), aligned, average, draws, mean, grid.data, attrs
    )
    if draws is not None:
        added = interruptibly(_draw_groups, draws.mixtures, grid.data.table, options, sampling.seed)
        result.groups.update(added)

    # 7. Wherever the posterior has been sampled, say how sure the clusters are.
    if is_sampled or drawn:
        result = _with_partitions(result, weighted, drawn, options)
    return with_findings(result, grid.data, [*grid.findings, *doubts], grid)


def _select(weighted: ModelWeights, options: AverageOptions) -> Selection:
    sizes = np.array([model.n_components for model in weighted.models])
    same_size = options.method == "parameters"
    return select(weighted.log_weights, sizes, options.reference, options.occam, same_size)


def _correct_default(
    weighted: ModelWeights, options: AverageOptions
) -> tuple[AverageOptions, dict[str, float]]:
    """The posterior partition where the paper's default would leave out much weight, and how much.

    A sampled evidence charges little for a spare component, so its heaviest model often leads by a
    hair, and has too many. What lies outside a window that the caller asked for does not count.
    """
    if was_given(options.reference) or options.method == "parameters":
        return options, {}
    best = _select(weighted, options)
    unasked = _select(weighted, options.with_posterior()).weights[best.weights == 0].sum()
    if unasked <= NOTABLE_LEFT_OUT:
        return options, {}
    warn_unused("the reference is the posterior partition", match=options.match)
    _check_memory(weighted.grid, weighted.models, options.with_posterior())
    return options.with_posterior(), {"best_leaves_out": best.left_out}


def _with_partitions(
    result: Result, weighted: ModelWeights, drawn: dict[int, list[Mixture]], options: AverageOptions
) -> Result:
    """Add the credible ball, and the posterior partition's losses if it is not the reference."""
    table, seed, losses = weighted.grid.data.table, weighted.sampling.seed, None
    selection = _select(weighted, options.with_posterior())
    drawn = drawn or _draw_for_partition(weighted, selection)[0]
    draws = [draw for own in drawn.values() for draw in own]
    attrs = {"partition_draws": len(draws)}
    if not options.of_draws:
        shares = equal_weights(draws)
        _, labels, losses = interruptibly(consensus_labels, draws, shares, table.cases)
        attrs["posterior_n_clusters"] = count_clusters(labels, table.cases)
    ball = interruptibly(credible_ball, draws, label_positions(result), table.cases, seed)
    result.groups["partitions"] = partitions_group(ball, losses, table)
    return with_attributes(result, attrs)


def _selected_fits(
    weighted: ModelWeights, selection: Selection, of_draws: bool
) -> tuple[dict[ModelSpec, Parameters], dict[int, Mixture]]:
    """The parameters of the models used and of the reference; and by position, their mixtures.

    The posterior partition averages draws, so there one draw stands in for a fit that is lacking.
    """
    grid = weighted.grid
    models = {k: weighted.models[k] for k in (*selection.used, selection.reference)}
    fits: dict[ModelSpec, Parameters] = {}
    for model in models.values() if of_draws else ():
        if model in weighted.draws and model not in grid.fitted:
            centre = centre_data(grid.views[model.view]).centre
            fits[model] = weighted.draws[model].take([0]).to_parameters(centre).take(0)
    if others := [model for model in models.values() if model not in fits]:
        fits |= fitted_parameters(weighted, others)
    return fits, {k: Mixture.of(model, fits[model]) for k, model in models.items()}


def count_robust_clusters(grid: FittedGrid) -> int:
    """The number of clusters in the robust average of the fits, without the average."""
    scores = tempered_scores(grid).by_model
    models, log_weights = list(scores), np.array([score.log_value for score in scores.values()])
    selection = select(log_weights, np.zeros(len(scores), dtype=int), Consensus(), np.inf, False)
    used = [grid.mixture(models[k]) for k in selection.used]
    labels = consensus_labels(used, selection.weights[selection.used], grid.data.cases)[1]
    return count_clusters(labels, grid.data.cases)


def fitted_parameters(
    weighted: ModelWeights, models: list[ModelSpec]
) -> dict[ModelSpec, Parameters]:
    """Each model's fit as stored, or its posterior mode if it has no maximum-likelihood fit.

    A model with a caller's own components has the fit that its evidence holds.
    """
    grid, own = weighted.grid, own_fits(weighted.samples)
    require_memory(
        len(models) * _bytes_to_stack(models),
        f"The covariances of {len(models):,} mixtures in {grid.data.n_columns:,} columns",
        "Narrow the window with a smaller occam.",
    )
    unfitted = [m.unnamed for m in models if m not in own and m.unnamed not in grid.fitted]
    fits = grid.fitted | posterior_modes(weighted, unfitted)
    return {model: own[model] if model in own else fits[model.unnamed] for model in models}


def _mean_mixture(fits: dict[ModelSpec, Parameters], models: Ensemble) -> Ensemble:
    """The one mixture whose parameters are the weighted mean of the models' matched parameters."""
    if len({model.view for model in fits}) > 1:
        raise ValueError(
            "The window holds models of both views, whose parameters cannot be averaged. "
            'Use method="memberships", or one of transforms.'
        )
    if own := [model for model, fit in fits.items() if isinstance(fit, OwnParameters)]:
        raise ValueError(
            f"{own[0]} has components of your own, whose parameters cannot be averaged. "
            'Use method="memberships".'
        )
    model = replace(next(iter(fits)), noise=any(model.noise for model in fits))
    return Ensemble.of(Mixture.of(model, average_parameters(list(fits.values()), models)))


def _check_draws(grid: FittedGrid, weights: Any, options: AverageOptions) -> None:
    """Refuse draws that cannot be made or held, before any work is done."""
    _check_memory(grid, models_to_weight(grid, weights), options)
    if options.of_draws:
        grid.data.require_likelihood('reference="posterior"', 'Use reference="consensus".')
    if options.draws or options.of_draws:
        grid.data.observations()  # It refuses weights that are not whole counts.


def _check_memory(grid: FittedGrid, models: list[ModelSpec], options: AverageOptions) -> None:
    data, count = grid.data, max(options.draws, 1)
    columns = 2 * options.log_likelihood + options.posterior_predictive * data.width
    memberships = 8 * data.n_rows * max(model.n_components + model.noise for model in models)
    each = OBJECT_BYTES + _bytes_to_stack(models) + 8 * round(data.size) * columns
    each += min(memberships, int(MOST_MEMBERSHIP_BYTES / count))
    require_draws(options.draws, each)
    require_memory(
        options.of_draws * PARTITION_DRAWS * _bytes_to_stack(models),
        f"The {PARTITION_DRAWS} draws behind the posterior partition",
        'Use reference="consensus".',
    )


def _bytes_to_stack(models: list[ModelSpec]) -> int:
    """The memory for one mixture in a stack, which is padded to the largest G and then copied."""
    return 40 * models[0].view.component_size * max(model.n_components for model in models)


def _attributes(weighted: ModelWeights, options: AverageOptions) -> dict[str, Any]:
    grid, sampling = weighted.grid, weighted.sampling
    settings = {
        **{f"fit_{name}": value for name, value in grid.settings.items()},
        **options.settings(),
        "weights": weighted.scores.method,
        "standardize": grid.data.standardized,
        "log_jacobian": grid.data.cases.log_jacobian(grid.data.view),
        "random_seed": sampling.seed,
    }
    prior = weighted.scores.prior or (grid.prior if grid.settings.get("method") == "map" else None)
    prior = sampling.prior if options.draws or options.of_draws else prior
    attrs = describe("average", settings, prior)
    return attrs if weighted.uses_prior else attrs | {"prior": "build"}


def _draw_models(
    weighted: ModelWeights,
    shares: Mapping[ModelSpec, float],
    count: int,
    kept: Mapping[ModelSpec, KeptDraws] = {},
) -> ModelDraws:
    with open_runner(weighted.grid, weighted.sampling) as runner:
        kept = {**kept, **(weighted.samples or {})}
        return draw_models(runner, shares, count, kept, weighted.draws)


def _draw_for_partition(
    weighted: ModelWeights, selection: Selection
) -> tuple[dict[int, list[Mixture]], list[Finding]]:
    """The draws behind the posterior partition, by their model's position, heaviest first.

    No diagnostic is computed from them, so the bridge's own draws serve without further sweeps.
    """
    used, least = selection.used, weighted.sampling.prior.separation
    shares = {weighted.models[k]: selection.weights[k] for k in used}
    kept = {model: weighted.draws[model] for model in shares if model in weighted.draws}
    if least:
        kept = {model: own.take(separations(own) >= least) for model, own in kept.items()}
        kept = {m: own for m, own in kept.items() if own.size >= shares[m] * PARTITION_DRAWS}
    mixtures, sources, _, unweighed = _draw_models(weighted, shares, PARTITION_DRAWS, kept)
    drawn = {used[k]: list(compress(mixtures, sources == k)) for k in np.unique(sources)}
    return drawn, [*draw_findings(unweighed, {})]


def _draw(
    weighted: ModelWeights, aligned: AlignedModels, at_fits: Average, count: int
) -> tuple[Average, ClusterDraws, list[Finding]]:
    """Draw a model by its weight and then its parameters, `count` times, and average the draws."""
    used = [weighted.models[k] for k in aligned.selection.used]
    shares = dict(zip(used, aligned.ensemble.shares, strict=True))
    mixtures, sources, repeated, unweighed = _draw_models(weighted, shares, count)
    imputers = None if weighted.scores.is_probability and not aligned.of_draws else mixtures
    if weighted.scores.method == "tempered" and len(aligned.cases.incomplete):
        shares = dict(zip(used, normalize(weighted.log_probabilities(used)), strict=True))
        imputers = _draw_models(weighted, shares, count).mixtures
    rng = np.random.default_rng(weighted.sampling.seed)
    average, draws = interruptibly(
        average_draws, mixtures, sources, aligned, at_fits, imputers, rng
    )
    return average, draws, [*draw_findings(unweighed, repeated)]


def _draw_groups(
    drawn: Ensemble, table: Table, options: AverageOptions, seed: int
) -> dict[str, xr.Dataset]:
    """The groups of one chain of drawn mixtures that the options ask for."""
    groups: dict[str, xr.Dataset] = {}
    if options.posterior_predictive:
        groups |= predictive_groups([drawn.mixtures], table, seed)
    if options.log_likelihood:
        cases = table.cases.observations()
        terms = np.array([[mixture.log_density(cases) for mixture in drawn.mixtures]])
        groups["log_likelihood"] = log_likelihood_group(terms, table)
    return groups
