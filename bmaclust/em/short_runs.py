"""The best optima found for one model, and short runs of EM that try to better them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.em.degeneracy import likelihood_floors
from bmaclust.em.kernels.conditionals import encode_prior
from bmaclust.em.kernels.rejection import COLLAPSED, RUNNING, TOO_FEW_ROWS, Floors
from bmaclust.em.kernels.squarem import DISTINCT_OBJECTIVE, Problem, Scratch, Stopping, short_runs
from bmaclust.em.kernels.state import (
    OBJECTIVE,
    STATUS,
    Layout,
    Rows,
    encode_letters,
    new_blocks,
    new_matrices,
)
from bmaclust.em.starts import match_classes
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats
from bmaclust.support.lanes import aligned_zeros
from bmaclust.support.parallel.interrupt import check_stop

# Optima that were once the best are kept, up to this many, as starts for posterior sampling.
MOST_OTHER_OPTIMA = 2


class Objective(NamedTuple):
    """What EM maximises, for canonical data. `prior` is None for maximum likelihood.

    `classes` are the moments of the rows whose class is known.
    """

    floors: Floors
    prior: Hyperparameters | None
    rounding: Floats
    compact: bool
    noise: bool = False
    classes: Floats | None = None


class Optima(NamedTuple):
    """A model's best flat state so far, earlier bests, and its commonest rejection.

    `settled` is False if fresh starts were asked to reach the best again, and did not.
    """

    best: Floats | None = None
    others: tuple[Floats, ...] = ()
    rejection: int = TOO_FEW_ROWS
    settled: bool = True


class ShortRuns:
    """Scratch space in which one thread runs EM for models of G components on one set of rows."""

    def __init__(self, rows: Rows, objective: Objective, G: int) -> None:
        self._rows, self._objective = rows, objective
        self.layout = layout = Layout(G, len(rows.values), objective.compact)
        history = aligned_zeros(3, layout.size)
        self._scratch = Scratch(new_blocks(rows, G, objective.noise), new_matrices(layout), history)

    def improve(
        self, model: ModelSpec, optima: Optima, starts: Sequence[Floats], stopping: Stopping
    ) -> Optima:
        """Run `starts`, and keep the winner if it beats the best so far."""
        if not starts:
            return optima
        if self._objective.classes is not None:
            starts = [match_classes(start, self._objective.classes) for start in starts]
        states = np.zeros((len(starts), self.layout.size))
        states[:, self.layout.moment_slice] = np.reshape(starts, (len(starts), -1))
        if optima.best is None:
            return self._run(model, states, stopping)
        target = float(optima.best[OBJECTIVE]) + DISTINCT_OBJECTIVE
        winner = self._run(model, states, stopping._replace(target=target)).best
        if winner is None or winner[OBJECTIVE] < target:
            return optima
        return Optima(winner, (optima.best, *optima.others)[:MOST_OTHER_OPTIMA])

    def resume(self, model: ModelSpec, optima: Optima, stopping: Stopping) -> Optima:
        """Run the best so far on, here. If it degenerates, the others get their turn."""
        known = [] if optima.best is None else [optima.best, *optima.others]
        settled = optima.settled
        for position, optimum in enumerate(known):
            states = optimum[None].copy()
            # Its objective may be of other rows, so the first iteration must not look converged.
            states[0, STATUS], states[0, OBJECTIVE] = RUNNING, -np.inf
            optima = self._run(model, states, stopping)
            if optima.best is not None:
                return Optima(optima.best, tuple(known[position + 1 :]), settled=settled)
        return optima

    def _run(self, model: ModelSpec, states: Floats, stopping: Stopping) -> Optima:
        floors, prior, rounding = (
            self._objective.floors,
            self._objective.prior,
            self._objective.rounding,
        )
        letters = encode_letters(model, triangular=prior is None)
        if prior is None:
            floors, kernel_prior = likelihood_floors(floors, model), None
        else:
            kernel_prior = encode_prior(prior, model.letters, np.zeros_like(rounding))
        problem = Problem(
            rows=self._rows, layout=self.layout, letters=letters, floors=floors, rounding=rounding
        )
        winner = short_runs(
            problem, kernel_prior, states, np.ones(len(states)), self._scratch, stopping
        )
        check_stop()
        if winner >= 0:
            return Optima(states[winner].copy())
        statuses = np.maximum(states[:, STATUS].astype(int), COLLAPSED)
        return Optima(rejection=int(np.bincount(statuses).argmax()))
