"""The best optima found for each model, and short runs of EM that try to better them."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from bmaclust.em.kernels.squarem import MODEL, Batch, Problem, Scratch, run_batch
from bmaclust.families.gaussian.kernels.state import Letters, new_blocks, new_matrices
from bmaclust.model.rows import Rows
from bmaclust.model.runs import (
    DISTINCT_OBJECTIVE,
    FRESH,
    OBJECTIVE,
    RUNNING,
    SPURIOUS,
    STATUS,
    TOO_FEW_ROWS,
    Stopping,
)
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats
from bmaclust.support.lanes import aligned_zeros
from bmaclust.support.parallel.interrupt import check_stop

if TYPE_CHECKING:
    from bmaclust.em.objective import GaussianObjective, Objective


class Optima(NamedTuple):
    """A model's best flat state so far, earlier bests, and its commonest rejection.

    `settled` is False if fresh starts were asked to reach the best again, and did not.
    """

    best: Floats | None = None
    others: tuple[Floats, ...] = ()
    rejection: int = TOO_FEW_ROWS
    settled: bool = True


OptimaByModel: TypeAlias = dict[ModelSpec, Optima]
# Stacks of starts, each for one model or, under None, for all.
Starts: TypeAlias = Iterable[tuple[ModelSpec | None, Floats]]


class ShortRuns(ABC):
    """Scratch space in which one thread runs EM for models of G components on one set of rows."""

    # Optima that were once the best are kept, up to this many, as starts for posterior sampling.
    most_other_optima = 2

    def __init__(self, objective: "Objective", G: int) -> None:
        self.objective, self.layout = objective, objective.layout(G)

    def improve(self, found: OptimaByModel, starts: Starts, stopping: Stopping) -> OptimaByModel:
        """Run each model's starts, and keep a winner that beats its best so far."""
        places, stacks, owners = {model: m for m, model in enumerate(found)}, [], []
        for owner, stack in starts:
            stacks.append(stack)
            owners += [-1 if owner is None else places[owner]] * len(stack)
        if not owners:
            return found
        targets = {
            model: stopping.target if best is None else best.item(OBJECTIVE) + DISTINCT_OBJECTIVE
            for model, (best, *_) in found.items()
        }
        pool = self.objective.match_classes(np.concat(stacks))
        improved = found | self.run(targets, pool, owners, stopping)
        for model, optima in found.items():
            if optima.best is not None:
                winner = improved[model].best
                others = (optima.best, *optima.others)[: self.most_other_optima]
                better = winner is not None and winner[OBJECTIVE] >= targets[model]
                improved[model] = Optima(winner, others) if better else optima
        return improved

    def resume(self, found: OptimaByModel, stopping: Stopping) -> OptimaByModel:
        """Run each model's best so far on, here. If it degenerates, the others get their turn."""
        queues = {m: (o.best, *o.others) for m, o in found.items() if o.best is not None}
        resumed = dict(found)
        while queues:
            states = np.array([queue[0] for queue in queues.values()])
            # An objective may be of other rows, so the first iteration must not look converged.
            states[:, STATUS], states[:, OBJECTIVE] = RUNNING, -np.inf
            targets = dict.fromkeys(queues, stopping.target)
            resumed |= self.run(targets, states, range(len(states)), stopping)
            for model in targets:
                others = queues.pop(model)[1:]
                if (best := resumed[model].best) is not None:
                    resumed[model] = Optima(best, others, settled=found[model].settled)
                elif others:
                    queues[model] = others
        return resumed

    @abstractmethod
    def run(
        self, targets: dict[ModelSpec, float], starts: Floats, owners: Sequence[int], plan: Stopping
    ) -> OptimaByModel:
        """The winner, or else the commonest rejection, of each model that has a start.

        The `starts` are a stack of moments (S, G, ·, ·), or of flat states (S, size).
        See `Batch` for `owners`.
        """


class GaussianRuns(ShortRuns):
    """Runs of the 14 structures, whose kernel takes a whole batch of models."""

    objective: "GaussianObjective"

    def __init__(self, rows: Rows, objective: "GaussianObjective", G: int) -> None:
        super().__init__(objective, G)
        layout = self.layout
        self._size, self._offset = layout.size, layout.moment_slice.start
        history, unset = aligned_zeros(3, self._size), Letters(0, 0, 0, 0, 0)
        self._problem = Problem(rows, layout, unset, objective.floors, objective.rounding)
        self._scratch = Scratch(new_blocks(rows, G, objective.noise), new_matrices(layout), history)

    def run(
        self, targets: dict[ModelSpec, float], starts: Floats, owners: Sequence[int], plan: Stopping
    ) -> OptimaByModel:
        """In one call of the kernel."""
        structures, prior, size = self.objective.structures, self.objective.prior, self._size
        models = np.array([(*structures[m.structure], t) for m, t in targets.items()], MODEL)
        winners, rejections = np.zeros((len(models), size)), np.zeros((len(models), SPURIOUS + 1))
        offset = self._offset * (starts.ndim > 2)
        starts = np.ascontiguousarray(starts).reshape(len(starts), -1)
        batch = Batch(models, starts, offset, np.array(owners, np.int64), winners, rejections)
        common, *own = np.bincount(batch.owners + 1).tolist()
        states = np.empty((common + max(own, default=0), size))
        run_batch(batch, self._problem, prior, states, np.empty(len(states)), self._scratch, plan)
        check_stop()
        reasons = rejections.argmax(axis=1).tolist()
        return {
            model: Optima(rejection=why) if winner[STATUS] == FRESH else Optima(winner.copy())
            for model, winner, why in zip(targets, winners, reasons, strict=True)
            if why != FRESH
        }
