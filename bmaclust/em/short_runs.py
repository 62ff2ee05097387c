"""The best optima found for each model, and short runs of EM that try to better them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from bmaclust.em.kernels.squarem import Batch, Extrapolation
from bmaclust.em.starts import match_classes
from bmaclust.model.family import family_of
from bmaclust.model.objective import Objective
from bmaclust.model.rows import Rows
from bmaclust.model.runs import (
    DISTINCT_OBJECTIVE,
    FRESH,
    LEAST_MASS,
    OBJECTIVE,
    RUNNING,
    SPURIOUS,
    STATUS,
    TOO_FEW_ROWS,
    Stopping,
)
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats, Integers
from bmaclust.support.lanes import aligned_zeros
from bmaclust.support.parallel.interrupt import check_stop, stop_flag


class Optima(NamedTuple):
    """A model's best state so far, the states that were best before, and its commonest rejection.

    `settled` is False if fresh starts were asked to reach the best again, and did not.
    """

    best: Floats | None = None
    others: tuple[Floats, ...] = ()
    rejection: int = TOO_FEW_ROWS
    settled: bool = True


OptimaByModel: TypeAlias = dict[ModelSpec, Optima]
# Stacks of starts, each for one model or, under None, for all.
Starts: TypeAlias = Iterable[tuple[ModelSpec | None, Floats]]


class ShortRuns:
    """Runs of EM for models of G components on one set of rows, for use by one thread.

    `classes` is the start that the rows of known class give, if there are any.
    """

    def __init__(self, objective: Objective, rows: Rows, G: int, classes: Floats | None) -> None:
        self.objective, self.layout, self._classes = objective, objective.layout(G), classes
        self._steps, self._strategy = objective.steps(rows, G), objective.strategy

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
        pool = match_classes(np.concat([stack for stack in stacks if len(stack)]), self._classes)
        improved = found | self._run(targets, pool, owners, stopping)
        for model, optima in found.items():
            if optima.best is not None:
                winner = improved[model].best
                others = (optima.best, *optima.others)[: self._strategy.most_other_optima]
                better = winner is not None and winner[OBJECTIVE] >= targets[model]
                improved[model] = Optima(winner, others) if better else optima
        return improved

    def resume(self, found: OptimaByModel, stopping: Stopping) -> OptimaByModel:
        """Continue each model's best fit on these rows, or its next best if that degenerates."""
        stopping = stopping._replace(tolerance=stopping.tolerance * self._strategy.final_tolerance)
        queues = {m: (o.best, *o.others) for m, o in found.items() if o.best is not None}
        resumed = dict(found)
        while queues:
            states = np.array([queue[0] for queue in queues.values()])
            # An objective may be of other rows, so the first iteration must not look converged.
            states[:, STATUS], states[:, OBJECTIVE] = RUNNING, -np.inf
            targets = dict.fromkeys(queues, stopping.target)
            resumed |= self._run(targets, states, range(len(states)), stopping)
            for model in targets:
                others = queues.pop(model)[1:]
                if (best := resumed[model].best) is not None:
                    resumed[model] = Optima(best, others, settled=found[model].settled)
                elif others:
                    queues[model] = others
        return resumed

    def _run(
        self, targets: dict[ModelSpec, float], starts: Floats, owners: Sequence[int], plan: Stopping
    ) -> OptimaByModel:
        """The winner, or else the commonest rejection, of each model that has a start.

        The `starts` are a stack of moments (S, G, ·, ·), or of flat states (S, size). Each is for
        the model at its owner's position in `targets`, or for all models if its owner is −1.
        """
        found: OptimaByModel = {}
        served = set(owners)
        places = {model: m for m, model in enumerate(targets) if -1 in served or m in served}
        for group in self._steps.groups(list(places)):
            within = {places[model]: k for k, model in enumerate(group)} | {-1: -1}
            own = [s for s, owner in enumerate(owners) if owner in within]
            found |= self._run_group(
                {model: targets[model] for model in group},
                starts if len(own) == len(starts) else starts[own],
                np.array([within[owners[s]] for s in own], np.int64),
                plan,
            )
        return found

    def _run_group(
        self, targets: dict[ModelSpec, float], starts: Floats, owners: Integers, plan: Stopping
    ) -> OptimaByModel:
        """Run models that share a problem, in one call of the kernel."""
        models, M = list(targets), len(targets)
        problem, (packed, offset) = self._steps.problem(models), self._steps.pack(models[0], starts)
        common, *own = np.bincount(owners + 1).tolist()
        space = aligned_zeros(3 + M + common + max(own, default=0), problem.size)
        history, winners, states = space[:3], space[3 : 3 + M], space[3 + M :]
        batch = Batch(
            np.ascontiguousarray(packed),
            offset,
            owners,
            least_rows=np.array([self._least_rows(model) for model in models]),
            targets=np.array([*targets.values()]),
            winners=winners,
            rejections=np.zeros((M, SPURIOUS + 1)),
            states=states,
            taken=np.empty(len(states)),
        )
        moving = problem.moving
        room = Extrapolation(history, problem.n_counts, moving.start, moving.stop, stop_flag())
        problem.kernel(problem.record, batch, room, plan)
        check_stop()
        reasons, unpack = batch.rejections.argmax(axis=1).tolist(), self._steps.unpack
        return {
            model: Optima(rejection=why) if state[STATUS] == FRESH else Optima(unpack(model, state))
            for model, state, why in zip(models, winners, reasons, strict=True)
        }

    def _least_rows(self, model: ModelSpec) -> float:
        """The distinct rows that each component must hold. Under a prior it may be empty."""
        if self.objective.prior is not None:
            return 0.0
        needed = family_of(model).fitting.rows_needed(model)[0]
        return LEAST_MASS if needed == 1 else float(needed)
