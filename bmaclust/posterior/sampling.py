"""Draw from the posterior of one model, and undo label switching."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bmaclust.em.results import FittedModel
from bmaclust.model.draws import ChainPlan, Draws
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Parameters, Points, join_points, point_bytes
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import Target, centre_data
from bmaclust.posterior.floor import posterior_floor
from bmaclust.posterior.separation import separations
from bmaclust.support.arrays import CHUNK_FLOATS, Floats, Integers
from bmaclust.support.assignment import assign
from bmaclust.support.parallel.interrupt import check_stop
from bmaclust.support.parallel.workers import Workers, interruptibly

# A Gibbs sweep is cheap, and five of them give about one independent draw.
GIBBS_THIN = 5

# The first try for separated draws makes at least LEAST_TRIED a chain. The last makes MOST_REJECTED
# for each that is wanted, or MOST_TRIED if that is more.
LEAST_TRIED, MOST_REJECTED, MOST_TRIED = 200, 50, 50_000


def systematic_choices(weights: Floats, count: int, rng: np.random.Generator) -> Integers:
    """`count` positions in order, each as often as its weight implies, to within one."""
    edges = np.cumsum(weights / weights.sum())
    ticks = (rng.random() + np.arange(count)) / count
    return np.minimum(np.searchsorted(edges, ticks, side="right"), len(weights) - 1)


def draw_separated(
    draw: Callable[[int], Draws], count: int, separation: float, model: ModelSpec
) -> Draws:
    """`count` draws a chain whose components are separated, out of as many as that takes.

    `draw` gives a number of draws a chain from the plain posterior.
    """
    if not separation:
        return draw(count)
    length = max(count, LEAST_TRIED)
    most = max(MOST_REJECTED * count, MOST_TRIED)
    while True:
        points, n_chains, statistics = draw(length)
        kept = (separations(points) >= separation).reshape(n_chains, length)
        if (found := int(kept.sum(axis=1).min())) >= count:
            break
        if length == most or (found + 3) * most < count * length:
            raise ValueError(
                f"Only {found} of {length:,} draws of {model} have components {separation:g} "
                "apart, so its separated posterior cannot be drawn from. Use fewer components, "
                "or a smaller separation."
            )
        length = min(math.ceil(1.5 * length * count / max(found, 1)), most)
    evenly = np.arange(count) / count
    chosen = np.array([np.flatnonzero(row)[(evenly * row.sum()).astype(int)] for row in kept])
    statistics = {k: np.take_along_axis(values, chosen, axis=1) for k, values in statistics.items()}
    rows = chosen + length * np.arange(n_chains)[:, None]
    return Draws(points.take(rows.ravel()), n_chains, statistics)


class Sampled(NamedTuple):
    """Relabelled draws, as points and as mixtures on the working scale, and their log-likelihoods.

    `pointwise` (N, n) is None unless it was wanted. `named` holds any further variables of a
    caller's model, each with its dimensions, and `coords` the labels of those dimensions.
    """

    draws: Draws
    mixtures: Parameters
    log_likelihood: Floats
    pointwise: Floats | None
    named: Mapping[str, tuple[Sequence[str], Floats]] = {}
    coords: Mapping[str, pd.Index] = {}


def sample_fit(
    fitted: FittedModel,
    prior: Hyperparameters,
    plan: ChainPlan,
    pointwise: bool,
    sampler: Callable[[ChainPlan], Draws] | None = None,
) -> Sampled:
    """Relabel and score the draws of `sampler`, or else of Gibbs chains that start at the fit.

    The Gibbs chains keep above the floor of rounded data.
    """
    data, model, fit = centre_data(fitted.data), fitted.model, fitted.mixture
    floor = interruptibly(posterior_floor, fitted.data)
    new_target = partial(family_of(model).target, data, model, prior, floor)

    def run_chain(count: int, chain: int) -> Points:
        target, rng = new_target(), np.random.default_rng([plan.seed, chain, *model.seed])
        start = target.start_at(fit.shifted(-data.centre))
        return target.gibbs(start, rng, draws=count, burn=plan.tune, thin=GIBBS_THIN)[0]

    def draw(count: int) -> Draws:
        if sampler is not None:
            return sampler(plan._replace(draws=count))
        parts = workers.map(lambda _, k: run_chain(count, k), range(plan.chains), "Sampling")
        return Draws(join_points(parts), plan.chains, {})

    def finish(_: None, draws: Draws) -> Sampled:
        return relabel_and_score(new_target(), draws, fit, pointwise)

    with Workers(None, plan.cores, None, plan.progressbar) as workers:
        draws = draw_separated(draw, plan.draws, prior.separation, model)
        return workers.map(finish, [draws], "Relabelling")[0]


def relabel_and_score(target: Target, draws: Draws, fit: Parameters, pointwise: bool) -> Sampled:
    """The draws in the order of a fit's components, with their log-likelihoods."""
    centre = target.data.centre
    points = draws.points.reorder(match_components(target.model, centre, draws.points, fit))
    points = target.align(points, fit)
    totals, terms = target.log_likelihood(points), target.pointwise(points) if pointwise else None
    return Sampled(draws._replace(points=points), points.to_parameters(centre), totals, terms)


def match_components(model: ModelSpec, centre: Floats, points: Points, fit: Parameters) -> Integers:
    """The order (N, G) of each draw's components in which they are nearest to the fit's.

    The cost of a pairing is the Kullback–Leibler divergence from the fit's weighted component to
    the draw's, so components that share a centre are told apart by their spread.
    """
    G, p = fit.means.shape
    size = max(CHUNK_FLOATS // (G * p * (G + p) + point_bytes(model)), 1)
    orders = []
    for start in range(0, points.size, size):
        costs = points.take(slice(start, start + size)).divergences(centre, fit)
        orders.append(assign(costs, model.n_known)[0])
        check_stop()
    return np.concatenate(orders)
