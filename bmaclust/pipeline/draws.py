"""Draws from the model-averaged posterior, and the groups that ArviZ's checks read."""

import numpy as np
import xarray as xr

from bmaclust.averaging.averages import Average
from bmaclust.averaging.draws import ClusterDraws, average_draws
from bmaclust.averaging.reference import AlignedModels
from bmaclust.averaging.window import normalize
from bmaclust.data.table import Table
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.mixture import Mixture
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.pipeline.options import AverageOptions
from bmaclust.pipeline.weights import ModelWeights
from bmaclust.result.observed import log_likelihood_group, predictive_groups
from bmaclust.support.alerts import Finding
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.draws import draw_models
from bmaclust.weighting.methods import SamplingOptions, open_runner


def draw(
    weighted: ModelWeights,
    fits: dict[ModelSpec, Parameters],
    aligned: AlignedModels,
    at_fits: Average,
    count: int,
    sampling: SamplingOptions,
) -> tuple[Average, ClusterDraws, list[Finding]]:
    """Draw a model by its weight and then its parameters, `count` times, and average the draws."""
    used, rng = list(fits), np.random.default_rng(sampling.seed)

    def draw_mixtures(shares: Floats) -> tuple[list[Mixture], Integers, list[Finding]]:
        with open_runner(weighted.grid, sampling) as runner:
            drawn, sources, doubts = draw_models(
                runner, fits, shares, count, weighted.samples, weighted.draws
            )
        mixtures = [Mixture.of(used[k], own) for k, own in zip(sources, drawn, strict=True)]
        return mixtures, sources, doubts

    mixtures, sources, doubts = draw_mixtures(aligned.ensemble.shares)
    imputers = None if weighted.scores.is_probability else mixtures
    if weighted.scores.method == "tempered" and len(aligned.cases.incomplete):
        imputers = draw_mixtures(normalize(weighted.log_probabilities(used)))[0]
    return *interruptibly(average_draws, mixtures, sources, aligned, at_fits, imputers, rng), doubts


def draw_groups(
    drawn: Ensemble, table: Table, options: AverageOptions, seed: int
) -> dict[str, xr.Dataset]:
    """The groups of one chain of drawn mixtures that the options ask for."""
    groups = (
        predictive_groups([drawn.mixtures], table, seed) if options.posterior_predictive else {}
    )
    if options.log_likelihood:
        cases = table.cases.observations()
        terms = np.array([[mixture.log_density(cases) for mixture in drawn.mixtures]])
        groups["log_likelihood"] = log_likelihood_group(terms, table)
    return groups
