"""The bridge on a caller's own draws of a built-in model, and the test that they are of it.

Moves that keep a posterior must not move draws that come from that posterior.
"""

import math
from collections.abc import Callable, Mapping
from itertools import product

import numpy as np
from scipy.special import stdtrit

from bmaclust.custom.traces import Trace
from bmaclust.em.results import FittedGrid
from bmaclust.families.gaussian.parameters import GaussianPoints
from bmaclust.model.definition import Values
from bmaclust.model.draws import Draws
from bmaclust.model.parameters import Points
from bmaclust.model.spec import ModelSpec
from bmaclust.model.target import Target
from bmaclust.posterior.separation import separations
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.levels import BRIDGE_STREAM
from bmaclust.weighting.bridge.meng_wong import BATCHES, sum_variance
from bmaclust.weighting.bridge.nuts import bridge_draws
from bmaclust.weighting.bridge.sampling import LEAST_DRAWS
from bmaclust.weighting.estimates import Progress
from bmaclust.weighting.jobs import EvidenceData, Job, evidence_data
from bmaclust.weighting.methods import SamplingOptions
from bmaclust.weighting.results import GridEvidence
from bmaclust.weighting.separated import separated_density

# At most this many draws are tested, each by so many Gibbs sweeps.
MOST_DRAWS, SWEEPS = 4000, 5

# Without a Gibbs sampler, so many draws are moved. Proportions and rotations are left as they are.
MOST_MOVED, PILOT_STEP = 1000, 1e-3
NOT_MOVED = ("weights", "proportions", "rotation")

# The chance that one feature of sound draws is taken for a fault.
FALSE_ALARM = 1e-6

# A feature that a model fixes changes by less than this.
ROUNDING = 1e-9


def _bridge_supplied(shared: EvidenceData, task: tuple[Trace, Draws]) -> Progress:
    """A caller's draws are tested first. They already obey any separation."""
    trace, draws = task
    target, rng = Job(trace.model, ()).begin(shared, BRIDGE_STREAM)
    if separation := target.prior.separation:
        if (separations(draws.points) < separation).any():
            raise trace.refusal(f"have components less than {separation:g} apart")
        return bridge_draws(separated_density(target, target.floor), draws, rng)
    if moved := find_drift(target, draws, rng.spawn(1)[0]):
        fault = f"are not from this posterior, or have not converged to it: their {moved} are off"
        raise trace.refusal(fault)
    return bridge_draws(Density(target, target.floor), draws, rng)


def estimate_with_draws(
    grid: FittedGrid, traces: Mapping[ModelSpec, Trace], sampling: SamplingOptions, policy: str
) -> GridEvidence:
    """The evidence from a trace of each model."""
    shared, tasks = evidence_data(grid, sampling.prior, sampling.seed), []
    for model, trace in traces.items():
        prior = shared.views[model.view].prior
        tasks.append((trace, interruptibly(trace.of_structure, grid.views[model.view], prior)))
        trace.require_length(LEAST_DRAWS)
    with sampling.workers(shared) as workers:
        known = dict(zip(traces, workers.map(_bridge_supplied, tasks, "Bridging"), strict=True))
    return GridEvidence.of("bridge", grid.data, sampling.prior, known, policy)


def find_drift(target: Target, draws: Draws, rng: np.random.Generator) -> str:
    """What moves when each draw is swept, by more than chance allows; nothing if none does.

    Draws below the floor, which NUTS may make, are left where they are. Those above it have the
    same law under the restricted posterior as under the whole one.
    """
    points, n_chains, _ = draws
    before = points.take(_spaced_rows(points.size, n_chains, MOST_DRAWS))
    above, after = target.exceeds(before, target.floor), before.take(np.arange(before.size))
    swept = target.gibbs(before.take(above), rng, draws=1, thin=SWEEPS)[0]
    for array, part in zip(after, swept, strict=True):
        array[above] = part
    old, new = _features(target, before), _features(target, after)
    return next((name for name in old if _drifts(new[name] - old[name], n_chains)), "")


def find_imbalance(
    log_density: Callable[[Values], Floats], values: Values, n_chains: int
) -> list[str]:
    """The variables whose draws do not follow a density, for which there is no Gibbs sampler.

    For a map T with Jacobian J, Metropolis' chance of accepting it, min(1, J p(Tx) / p(x)), has
    the same mean under p as that of accepting its inverse. Each variable is shifted, and scaled.
    """
    rows = _spaced_rows(len(values["volumes"]), n_chains, MOST_MOVED)
    values = {name: array[rows] for name, array in values.items()}
    centre, faults = log_density(values), []

    def log_ratios(name: str, scaled: bool, step: float, which: slice) -> list[Floats]:
        some, ratios = {key: array[which] for key, array in values.items()}, []
        for move in (step, -step):
            moved = some[name] * np.exp(move) if scaled else some[name] + move
            log_jacobian = scaled * move * moved[0].size
            ratios.append(log_density(some | {name: moved}) + log_jacobian - centre[which])
        return ratios

    for name, scaled in product(sorted(set(values) - set(NOT_MOVED)), (True, False)):
        if scaled or name != "volumes":
            # A step of about one standard deviation, found from the curvature along the move.
            bend = -np.median(sum(log_ratios(name, scaled, PILOT_STEP, slice(None, None, 20))))
            step = PILOT_STEP / np.sqrt(np.clip(np.nan_to_num(bend), PILOT_STEP**2, 1e6))
            forth, back = np.exp(np.minimum(log_ratios(name, scaled, step, slice(None)), 0))
            faults += [name] * _drifts(forth - back, n_chains)
    return list(dict.fromkeys(faults))


def _spaced_rows(size: int, n_chains: int, most: int) -> Integers:
    return np.arange(size).reshape(n_chains, -1)[:, :: math.ceil(size / most)].ravel()


def _drifts(changes: Floats, n_chains: int) -> bool:
    """Whether the mean of any column of `changes` (N, ...) is further from 0 than chance allows."""
    limit = -stdtrit(BATCHES * n_chains - 1, FALSE_ALARM / 2)
    for column in changes.reshape(len(changes), -1).T:
        influence = (column - column.mean()).reshape(n_chains, -1) / len(column)
        if abs(column.mean()) > limit * np.sqrt(sum_variance(influence)) + ROUNDING:
            return True
    return False


def _features(target: Target, points: Points) -> dict[str, Floats]:
    """Sums over components, which need no labels."""
    assert isinstance(points, GaussianPoints)  # Other families take no draws.
    log_volumes = np.log(points.volumes)
    return {
        "means": np.concatenate([points.means, points.means**2], axis=2).sum(axis=1),
        "proportions": np.log(points.weights).sum(axis=1),
        "volumes": np.stack([log_volumes, log_volumes**2], axis=2).sum(axis=1),
        "shapes": np.square(points.log_shapes).sum(axis=(1, 2)),
        "log-likelihoods": target.log_likelihood(points),
    }
