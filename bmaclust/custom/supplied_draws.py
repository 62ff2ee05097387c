"""The bridge on a caller's own draws of a built-in model."""

from collections.abc import Mapping

from bmaclust.custom.invariance import find_drift
from bmaclust.custom.traces import Trace
from bmaclust.em.results import FittedGrid
from bmaclust.model.draws import Draws
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.separation import separations
from bmaclust.support.parallel.workers import interruptibly
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.levels import BRIDGE_STREAM
from bmaclust.weighting.bridge.nuts import bridge_draws
from bmaclust.weighting.bridge.sampling import LEAST_DRAWS
from bmaclust.weighting.estimates import Progress
from bmaclust.weighting.jobs import (
    EvidenceData,
    Job,
    evidence_data,
)
from bmaclust.weighting.methods import SamplingOptions
from bmaclust.weighting.results import GridEvidence
from bmaclust.weighting.separated import separated_density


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
