"""Draws from a model-averaged posterior: a model by its weight, then its parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.mixture.ensemble import Ensemble, gather
from bmaclust.mixture.parameters import Parameters
from bmaclust.mixture.prior import Hyperparameters
from bmaclust.mixture.structures import Model
from bmaclust.posterior.draws import draw_chain, relabel, systematic_choices
from bmaclust.posterior.target import Centred, Target
from bmaclust.support.arrays import Integers
from bmaclust.support.workers import Workers

BURN_SWEEPS = 500

# Sweeps between kept draws. The draws of all models are shuffled into one chain, where ArviZ can
# no longer see autocorrelation, so it has to be small.
THIN = 20


class Member(NamedTuple):
    """A model in the average: its fit, the cluster of each component, and its weight."""

    model: Model
    fit: Parameters
    clusters: Integers
    weight: float


class _Share(NamedTuple):
    member: Member
    n_draws: int
    prior: Hyperparameters
    seed: int


def _draw_share(data: Centred, share: _Share) -> Parameters:
    model, fit = share.member[:2]
    target = Target(data, model, share.prior)
    rng = np.random.default_rng([share.seed, *model.seed_words()])
    points = draw_chain(target, fit, rng, share.n_draws, BURN_SWEEPS, THIN)
    return relabel(target, points, fit).to_parameters(data.centre)


def draw_ensemble(
    members: Sequence[Member], prior: Hyperparameters, count: int, seed: int, workers: Workers
) -> tuple[Ensemble, Integers]:
    """`count` mixtures of equal weight in random order, and the member that gave each.

    `workers` must share the `Centred` data.
    """
    rng = np.random.default_rng(seed)
    sources = systematic_choices(np.array([member.weight for member in members]), count, rng)
    drawn, counts = np.unique(sources, return_counts=True)
    shares = [_Share(members[k], int(n), prior, seed) for k, n in zip(drawn, counts, strict=True)]
    stacks = workers.map(_draw_share, shares, "Drawing parameters")
    mixtures = [Parameters(*arrays) for stack in stacks for arrays in zip(*stack, strict=True)]
    order = rng.permutation(count)
    clusters = [members[k].clusters for k in sources[order]]
    return gather(np.full(count, 1 / count), [mixtures[t] for t in order], clusters), sources[order]
