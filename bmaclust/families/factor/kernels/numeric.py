"""The factor structures as the numeric part of a mixed model, for EM and for the posterior."""

from typing import Any

from bmaclust.families.factor.kernels import e_step
from bmaclust.families.factor.kernels.conditionals import update
from bmaclust.families.factor.kernels.runs import differentiate
from bmaclust.families.factor.kernels.state import Work, view_state
from bmaclust.families.shared.kernels import numeric
from bmaclust.families.shared.kernels.memberships import DRAWING, EXPECTING
from bmaclust.support.algebra import copy_vector
from bmaclust.support.arrays import Floats
from bmaclust.support.jit import implements
from bmaclust.support.lanes import WIDTH


@implements(numeric.begin, Work)
def begin(work: Work, own: Floats, shares: Floats) -> tuple[Floats, int]:
    """Clear the sums. A block of rows is one tile."""
    e_step.clear_sums(work.sums)
    return work.shares[: work.shape.G], WIDTH


@implements(numeric.score, Work)
def score(work: Work, own: Floats, start: int, size: int) -> None:
    table = view_state(own, work.shape).table
    for g in range(work.shape.G):
        e_step.condition_tile(work, table, start // WIDTH, g)


@implements(numeric.gather, Work)
def gather(work: Work, own: Floats, start: int, size: int, last: bool, rng: Any, mode: int) -> None:
    e_step.gather_tile(rng, work, start // WIDTH, mode == DRAWING)


@implements(numeric.finish, Work)
def finish(work: Work, own: Floats, last: bool) -> None:
    e_step.finish_sums(work)


@implements(numeric.load, Work)
def load(work: Work, chains: Any, t: int, own: Floats) -> None:
    copy_vector(chains.starts[t], own)
    e_step.prepare_components(work, view_state(own, work.shape))


@implements(numeric.draw, Work)
def draw(work: Work, chains: Any, own: Floats, rng: Any) -> None:
    state = view_state(own, work.shape)
    update(rng, work, state)
    e_step.prepare_components(work, state)


@implements(numeric.keep, Work)
def keep(work: Work, chains: Any, t: int, own: Floats, mode: int) -> None:
    """Store a state, or the log-likelihood's slopes after an E-step."""
    copy_vector(own, chains.kept[t])
    if mode == EXPECTING:
        differentiate(work, own, chains.kept[t])
