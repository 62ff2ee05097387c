"""Draws from the model-averaged posterior, and the groups that ArviZ's checks read."""

from collections.abc import Mapping
from itertools import compress

import numpy as np
import xarray as xr

from bmaclust.averaging.averages import Average, ClusterDraws, average_draws
from bmaclust.averaging.reference import AlignedModels
from bmaclust.averaging.window import Selection, normalize
from bmaclust.checks.average import draw_findings
from bmaclust.data.table import Table
from bmaclust.model.draws import KeptDraws
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.mixture import Mixture
from bmaclust.model.spec import ModelSpec
from bmaclust.pipeline.options import AverageOptions
from bmaclust.pipeline.weights import ModelWeights
from bmaclust.posterior.separation import separations
from bmaclust.result.observed import log_likelihood_group, predictive_groups
from bmaclust.support.alerts import Finding
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.draws import ModelDraws, draw_models
from bmaclust.weighting.methods import open_runner

# The posterior partition rests on this many draws.
PARTITION_DRAWS = 200


def _draw_models(
    weighted: ModelWeights,
    shares: Mapping[ModelSpec, float],
    count: int,
    kept: Mapping[ModelSpec, KeptDraws] = {},
) -> ModelDraws:
    with open_runner(weighted.grid, weighted.sampling) as runner:
        kept = {**kept, **(weighted.samples or {})}
        return draw_models(runner, shares, count, kept, weighted.draws)


def draw_for_partition(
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


def draw(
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


def draw_groups(
    drawn: Ensemble, table: Table, options: AverageOptions, seed: int
) -> dict[str, xr.Dataset]:
    """The groups of one chain of drawn mixtures that the options ask for."""
    groups = {}
    if options.posterior_predictive:
        groups |= predictive_groups([drawn.mixtures], table, seed)
    if options.log_likelihood:
        cases = table.cases.observations()
        terms = np.array([[mixture.log_density(cases) for mixture in drawn.mixtures]])
        groups["log_likelihood"] = log_likelihood_group(terms, table)
    return groups
