"""Draws from a model-averaged posterior: a model by its weight, a mode by its mass, parameters."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bmaclust.model.draws import Draws, KeptDraws
from bmaclust.model.parameters import Parameters
from bmaclust.model.points import Points
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.sampling import draw_chain, draw_separated, systematic_choices
from bmaclust.support.alerts import Finding, listing
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.kinds import Kind
from bmaclust.weighting.contention import NOTABLE_SHARE
from bmaclust.weighting.jobs import EvidenceData, Job
from bmaclust.weighting.runner import Runner

STREAM = 6
# Sweeps from a draw of the bridge's to one that is kept. The draws of all models are shuffled into
# one chain, where ArviZ can no longer see autocorrelation, so it has to be small.
THIN = 20
# Where the bridge has no draws to go on from, one chain starts at the fit and first runs this long.
BURN_SWEEPS = 500


class ModelDraws(NamedTuple):
    """Mixtures in random order, the position of each one's model, and doubts about them."""

    mixtures: list[Parameters]
    sources: Integers
    findings: list[Finding]


def draw_models(
    runner: Runner,
    fits: Mapping[ModelSpec, Parameters],
    shares: Floats,
    count: int,
    own: Mapping[ModelSpec, KeptDraws] | None,
    bridged: Mapping[ModelSpec, Points],
) -> ModelDraws:
    """`count` equal mixtures from the models in `fits`, out of any `own` draws of a model.

    The other models go on from their `bridged` draws, or else are bridged now.
    """
    models, rng = list(fits), np.random.default_rng(runner.shared.seed)
    sources = systematic_choices(shares, count, rng)
    counts = {models[k]: int(n) for k, n in enumerate(np.bincount(sources)) if n}
    kept = {model: n for model, n in counts.items() if model in (own or {})}
    fresh = {model: n for model, n in counts.items() if model not in kept}
    reused, findings = _reuse(runner, own or {}, kept, rng)
    sampled, doubts = _by_gibbs(runner, fits, fresh, count, bridged)
    stacks = dict(zip([*kept, *fresh], [*reused, *sampled], strict=True))
    mixtures = [mixture for model in counts for mixture in stacks[model].unstack()]
    order = rng.permutation(count)
    return ModelDraws([mixtures[t] for t in order], sources[order], findings + doubts)


def _reuse(
    runner: Runner,
    own: Mapping[ModelSpec, KeptDraws],
    counts: Mapping[ModelSpec, int],
    rng: np.random.Generator,
) -> tuple[list[Parameters], list[Finding]]:
    stacks, findings, short = list[Parameters](), [], []
    for model, count in counts.items():
        if count > (size := own[model].size):
            short.append(f"{model} ({size:,})")
        drawn = own[model].take(systematic_choices(np.ones(size), count, rng))
        centre = runner.shared.views[model.view].data.centre
        stacks.append(drawn.to_parameters(centre))
    if short:
        message = (
            f"The evidence holds fewer draws of {listing(short)} than their share, so some are "
            "repeated, and ArviZ will overstate their precision. Ask for fewer draws."
        )
        findings.append(Finding(Kind.REPEATED_DRAWS, message))
    return stacks, findings


def _by_gibbs(
    runner: Runner,
    fits: Mapping[ModelSpec, Parameters],
    counts: Mapping[ModelSpec, int],
    total: int,
    bridged: Mapping[ModelSpec, Points],
) -> tuple[list[Parameters], list[Finding]]:
    drawn = {model: n / total for model, n in counts.items() if model not in bridged}
    attempts = runner.posterior_samples(drawn)
    samples = {**bridged, **{model: own.sample for model, own in attempts.items()}}
    tasks = [(Job(m, (fits[m],)), samples[m], n) for m, n in counts.items()]
    stacks = runner.workers.map(_draw, tasks, "Drawing parameters")
    findings = []
    if doubted := [m for m in drawn if drawn[m] >= NOTABLE_SHARE and attempts[m].estimate.doubt]:
        message = (
            f"The modes of the posterior of {listing(doubted)} could not be weighed, so its draws "
            f"may misjudge the uncertainty. {attempts[doubted[0]].estimate.doubt} Compare with the "
            "average at draws=0."
        )
        findings.append(Finding(Kind.UNCHECKED_DRAWS, message))
    return stacks, findings


def _draw(shared: EvidenceData, task: tuple[Job, Points | None, int]) -> Parameters:
    job, sample, count = task
    target, rng = job.begin(shared, STREAM)

    def draw(length: int) -> Draws:
        if sample is None:
            fit = job.optima[0]
            return Draws(draw_chain(target, fit, rng, length, BURN_SWEEPS, THIN), 1, {})
        starts = sample.take(systematic_choices(np.ones(sample.size), length, rng))
        return Draws(target.gibbs(starts, rng, draws=1, thin=THIN)[0], 1, {})

    points = draw_separated(draw, count, target.prior.separation, job.model).points
    return points.to_parameters(target.data.centre)
