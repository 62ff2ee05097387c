"""Draws from a model-averaged posterior: a model by its weight, a mode by its mass, parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bmaclust.model.draws import Draws, KeptDraws
from bmaclust.model.mixture import Mixture
from bmaclust.model.parameters import Parameters, Points
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.sampling import draw_separated, systematic_choices
from bmaclust.support.arrays import Integers
from bmaclust.weighting.contention import NOTABLE_SHARE
from bmaclust.weighting.jobs import EvidenceData, Job, distinct_optima, start_chains
from bmaclust.weighting.runner import Runner

STREAM = 6
# Sweeps from a draw of the bridge's to one that is kept. The draws of all models are shuffled into
# one chain, where ArviZ can no longer see autocorrelation, so it has to be small.
THIN = 20
# Where the bridge has no draws to go on from, one chain starts at the fit and first runs this long.
BURN_SWEEPS = 500


class ModelDraws(NamedTuple):
    """Mixtures in random order, and the position of each one's model.

    `repeated` has the number of kept draws of any model that needed more. `unweighed` has the doubt
    about any notable model whose modes could not be weighed.
    """

    mixtures: list[Mixture]
    sources: Integers
    repeated: dict[ModelSpec, int]
    unweighed: dict[ModelSpec, str]


def draw_models(
    runner: Runner,
    shares: Mapping[ModelSpec, float],
    count: int,
    kept: Mapping[ModelSpec, KeptDraws],
    bridged: Mapping[ModelSpec, Points],
) -> ModelDraws:
    """`count` equal mixtures from models with these `shares`, out of any `kept` draws of a model.

    The other models go on from their `bridged` draws by Gibbs sweeps, or else are bridged now.
    """
    models, rng = list(shares), np.random.default_rng(runner.shared.seed)
    sources = systematic_choices(np.array(list(shares.values())), count, rng)
    counts = {models[k]: int(n) for k, n in enumerate(np.bincount(sources)) if n}
    fresh = {model: n for model, n in counts.items() if model not in kept}
    attempts = runner.posterior_samples(
        {m: n / count for m, n in fresh.items() if m not in bridged}
    )
    samples = {**bridged, **{model: own.sample for model, own in attempts.items()}}
    tasks = [(Job(m, distinct_optima(runner.grid, m)), samples[m], n) for m, n in fresh.items()]
    stacks = dict(zip(fresh, runner.workers.map(_draw, tasks, "Drawing parameters"), strict=True))
    reused = {model: kept[model] for model in counts if model in kept}
    for model, own in reused.items():
        drawn = own.take(systematic_choices(np.ones(own.size), counts[model], rng))
        stacks[model] = drawn.to_parameters(runner.shared.views[model.view].data.centre)
    mixtures = [Mixture.of(model, own) for model in counts for own in stacks[model].unstack()]
    notable = {m: own.estimate for m, own in attempts.items() if counts[m] >= NOTABLE_SHARE * count}
    order = rng.permutation(count)
    return ModelDraws(
        [mixtures[t] for t in order],
        sources[order],
        {model: own.size for model, own in reused.items() if counts[model] > own.size},
        {model: estimate.doubt for model, estimate in notable.items() if estimate.doubt},
    )


def _draw(shared: EvidenceData, task: tuple[Job, Points | None, int]) -> Parameters:
    job, sample, count = task
    target, rng = job.begin(shared, STREAM)

    def draw(length: int) -> Draws:
        if sample is None:
            start = start_chains(target, job.optima, 1, rng)
            chain = target.gibbs(start, rng, draws=length, burn=BURN_SWEEPS, thin=THIN)[0]
            return Draws(chain, 1, {})
        starts = sample.take(systematic_choices(np.ones(sample.size), length, rng))
        return Draws(target.gibbs(starts, rng, draws=1, thin=THIN)[0], 1, {})

    points = draw_separated(draw, count, target.prior.separation, job.model).points
    return points.to_parameters(target.data.centre)
