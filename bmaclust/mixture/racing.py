"""The best optima found for one model, and races that try to better them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.mixture.floors import likelihood_floors
from bmaclust.mixture.kernels.climbing import DISTINCT_OBJECTIVE, Plan, Problem, Scratch, race
from bmaclust.mixture.kernels.conditionals import encode_prior
from bmaclust.mixture.kernels.degeneracy import COLLAPSED, RUNNING, STARVED, Floors
from bmaclust.mixture.kernels.records import (
    OBJECTIVE,
    STATUS,
    Rows,
    encode_letters,
    moment_shape,
    moment_slice,
    new_blocks,
    new_matrices,
    state_size,
)
from bmaclust.mixture.prior import Hyperparameters
from bmaclust.mixture.structures import Model
from bmaclust.support.arrays import Floats
from bmaclust.support.interrupt import check_stop
from bmaclust.support.lanes import aligned_zeros

# Optima that were once the best are kept, up to this many, as starts for posterior sampling.
MOST_RIVALS = 2


class Objective(NamedTuple):
    """What EM maximises, for canonical data. `prior` is None for maximum likelihood."""

    floors: Floors
    prior: Hyperparameters | None
    blur: Floats

    @property
    def compact(self) -> bool:
        """Whether states and starts are compact, as the floors then are."""
        return not len(self.floors.covariance)


class Standing(NamedTuple):
    """A model's best flat state so far, earlier bests, and its commonest rejection."""

    best: Floats | None = None
    rivals: tuple[Floats, ...] = ()
    rejection: int = STARVED


class Track:
    """Scratch space in which one thread races models of G components on one set of rows."""

    def __init__(self, rows: Rows, objective: Objective, G: int) -> None:
        p, compact = len(rows.values), objective.compact
        self._rows, self._objective = rows, objective
        self._size, self._moments = state_size(G, p, compact), moment_slice(G, p, compact)
        matrices = new_matrices(G, p, compact)
        self._scratch = Scratch(new_blocks(G, p), matrices, aligned_zeros(3, self._size))

    def challenge(
        self, model: Model, standing: Standing, starts: Sequence[Floats], plan: Plan
    ) -> Standing:
        """Race `starts`, and keep the winner if it beats the standing best."""
        if not starts:
            return standing
        states = np.zeros((len(starts), self._size))
        states[:, self._moments] = np.reshape(starts, (len(starts), -1))
        if standing.best is None:
            return self._race(model, states, plan)
        target = float(standing.best[OBJECTIVE]) + DISTINCT_OBJECTIVE
        winner = self._race(model, states, plan._replace(target=target)).best
        if winner is None or winner[OBJECTIVE] < target:
            return standing
        return Standing(winner, (standing.best, *standing.rivals)[:MOST_RIVALS])

    def resume(self, model: Model, standing: Standing, plan: Plan) -> Standing:
        """Run the standing best on, here. If it degenerates, its rivals get their turn."""
        optima = [] if standing.best is None else [standing.best, *standing.rivals]
        for position, optimum in enumerate(optima):
            states = optimum[None].copy()
            # Its objective may be of other rows, so the first iteration must not look converged.
            states[0, STATUS], states[0, OBJECTIVE] = RUNNING, -np.inf
            standing = self._race(model, states, plan)
            if standing.best is not None:
                return Standing(standing.best, tuple(optima[position + 1 :]))
        return standing

    def _race(self, model: Model, states: Floats, plan: Plan) -> Standing:
        floors, prior, blur = self._objective
        letters = encode_letters(model.letters, triangular=prior is None)
        if prior is None:
            floors, kernel_prior = likelihood_floors(floors, model), None
        else:
            kernel_prior = encode_prior(prior, model.letters, np.zeros_like(blur))
        problem = Problem(self._rows, letters, floors, blur)
        winner = race(problem, kernel_prior, states, np.ones(len(states)), self._scratch, plan)
        check_stop()
        if winner >= 0:
            return Standing(states[winner].copy())
        statuses = np.maximum(states[:, STATUS].astype(int), COLLAPSED)
        return Standing(rejection=int(np.bincount(statuses).argmax()))


def moments_of(flat: Floats, G: int, p: int) -> Floats:
    """A flat state's moments, as a start."""
    compact = len(flat) < state_size(G, p)
    return flat[moment_slice(G, p, compact)].reshape(moment_shape(G, p, compact))
