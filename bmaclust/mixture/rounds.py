"""The tasks that make up the search. Each is a function of the shared `Arena` and its own input."""

from collections.abc import Iterable
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from bmaclust.mixture.kernels.climbing import Plan
from bmaclust.mixture.kernels.records import Rows, read_parameters
from bmaclust.mixture.moves import birth_starts, merge_starts, shaken_starts, split_starts
from bmaclust.mixture.racing import Objective, Standing, Track, moments_of
from bmaclust.mixture.starts import Views, random_starts, tree_starts
from bmaclust.mixture.structures import Model
from bmaclust.support.arrays import Floats

Standings: TypeAlias = dict[Model, Standing]

# While starts compete, mclust's relative tolerance is enough. Winners are polished afterwards.
SEARCH_TOLERANCE = 1e-5
CONTENDER_TOLERANCE = 1e-7

MOST_ITERATIONS = 5000

# Iterations before starts are compared: the first M-step, then whole accelerated cycles.
TRIAL_ITERATIONS = 4
CONTENDER_TRIAL_ITERATIONS = 7

# Starts that run on after the trial.
FINALISTS = 2
CONTENDER_FINALISTS = 3

# Splits and merges tried from each neighbouring G, for a model that is not a contender.
NEIGHBOUR_MOVES = 2

# Two fits are the same partition when all their masses agree to within this share of the rows.
SAME_PARTITION = 0.01


class Arena(NamedTuple):
    """What all tasks share.

    Every model is searched on `sample`, and contenders on `large_sample`. Each is `rows` itself
    unless the data is much larger.
    """

    rows: Rows
    sample: Rows
    large_sample: Rows
    views: Views
    objective: Objective
    n_starts: int
    tolerance: float
    seed: int


class Task(NamedTuple):
    """Work on `models`, which share one G, knowing `standings`.

    `explore`, `adopt` and `follow` take `starts`, `polish` its limits, and `deepen` the number of
    earlier `visits` to the model.
    """

    models: list[Model]
    standings: Standings
    starts: tuple[Floats, ...] = ()
    most_iterations: int | None = None
    target: float = -np.inf
    visits: int = 0


def _plan(arena: Arena, trial: int, finalists: int, tolerance: float) -> Plan:
    tolerance = max(arena.tolerance, tolerance)
    return Plan(trial, finalists, MOST_ITERATIONS, tolerance, -np.inf, np.inf)


def _distinct(starts: Iterable[Floats]) -> list[Floats]:
    """Drop starts that are nearly the same partition as an earlier one."""
    starts = list(starts)
    if len(starts) < 2:
        return starts
    masses = np.sort([start[:, -1, -1] for start in starts], axis=1)
    close = np.abs(masses[:, None] - masses).max(axis=2) < SAME_PARTITION * masses[0].sum()
    return [start for number, start in enumerate(starts) if close[number].argmax() == number]


def _partitions(standings: Standings, G: int, p: int) -> dict[Model, Floats]:
    return {
        model: moments_of(standing.best, G, p)
        for model, standing in standings.items()
        if model.n_components == G and standing.best is not None
    }


def neighbour_of(model: Model, step: int) -> Model:
    """The same structure with G + step components."""
    G = model.n_components + step
    return Model(model.structure.replace("V", "E") if G == 1 else model.structure, G)


def _neighbour(standings: Standings, model: Model, step: int) -> Floats | None:
    return standings.get(neighbour_of(model, step), Standing()).best


def _moves(task: Task, p: int, count: int) -> dict[Model, list[Floats]]:
    """For each model, splits of its neighbour below and merges of its neighbour above."""
    G = task.models[0].n_components
    starts: dict[Model, list[Floats]] = {model: [] for model in task.models}
    for step, move in ((-1, split_starts), (+1, merge_starts)):
        neighbours = {model: _neighbour(task.standings, model, step) for model in task.models}
        found = {m: moments_of(s, G + step, p) for m, s in neighbours.items() if s is not None}
        if found:
            for model, moved in zip(found, move(np.array([*found.values()]), count), strict=True):
                starts[model].extend(moved)
    return starts


def explore(arena: Arena, task: Task) -> Standings:
    """Race one pool of fresh starts in every structure."""
    G = task.models[0].n_components
    wanted = 1 if G == 1 else arena.n_starts
    rng = np.random.default_rng([arena.seed, G])
    pool = [*task.starts, *tree_starts(arena.views, G)][: max(wanted, len(task.starts))]
    pool += random_starts(arena.views, G, max(wanted - len(pool), 0), rng)
    track = Track(arena.sample, arena.objective, G)
    plan = _plan(arena, TRIAL_ITERATIONS, FINALISTS, SEARCH_TOLERANCE)
    # The caller's starts and the first tree's are run to the end, however slowly they begin.
    seeded = len(task.starts) + 1
    standings = {}
    for model in task.models:
        standing = Standing()
        for start in pool[:seeded]:
            standing = track.challenge(model, standing, [start], plan._replace(abandon_below=0.0))
        standings[model] = track.challenge(model, standing, pool[seeded:], plan)
    return standings


def exchange(arena: Arena, task: Task) -> Standings:
    """Start each model from the other structures' partitions, and from its neighbours in G."""
    G, p = task.models[0].n_components, len(arena.rows.values)
    track = Track(arena.sample, arena.objective, G)
    plan = _plan(arena, TRIAL_ITERATIONS, FINALISTS, SEARCH_TOLERANCE)
    partitions = _distinct(_partitions(task.standings, G, p).values())
    return {
        model: track.challenge(model, task.standings[model], partitions + moves, plan)
        for model, moves in _moves(task, p, NEIGHBOUR_MOVES).items()
    }


def adopt(arena: Arena, task: Task) -> Standings:
    """Run each of the task's starts to the end, on all rows."""
    track = Track(arena.rows, arena.objective, task.models[0].n_components)
    plan = _plan(arena, 0, 1, SEARCH_TOLERANCE)._replace(abandon_below=0.0)
    standings = {model: task.standings.get(model, Standing()) for model in task.models}
    for model, start in product(task.models, task.starts):
        standings[model] = track.challenge(model, standings[model], [start], plan)
    return standings


def follow(arena: Arena, task: Task) -> Standings:
    """Start a model from a new leader's partition, or from its merges, on all rows."""
    (model,), (leader,) = task.models, task.starts
    G = model.n_components
    starts = [leader] if len(leader) == G else list(merge_starts(leader[None], G + 1)[0])
    plan = _plan(arena, TRIAL_ITERATIONS, FINALISTS, SEARCH_TOLERANCE)
    track = Track(arena.rows, arena.objective, G)
    return {model: track.challenge(model, task.standings[model], starts, plan)}


def polish(arena: Arena, task: Task) -> Standings:
    """Converge each model on all rows, unless it is not on course for the task's target."""
    G, p = task.models[0].n_components, len(arena.rows.values)
    track = Track(arena.rows, arena.objective, G)
    iterations = task.most_iterations or MOST_ITERATIONS
    plan = Plan(0, 1, iterations, arena.tolerance, task.target, SEARCH_TOLERANCE)
    standings = {}
    for model in task.models:
        standing = track.resume(model, task.standings[model], plan)
        if standing.best is None and arena.n_starts > 1:
            others = _distinct(_partitions(task.standings, G, p).values())
            standing = track.challenge(model, standing, others, plan._replace(trial_iterations=1))
        standings[model] = standing
    return standings


def deepen(arena: Arena, task: Task) -> Standings:
    """Search harder for one model that may take weight.

    On very large data the starts compete on `arena.large_sample`, and only a winner there is run
    on all rows. Births are always tried on all rows, since a sample can miss a small group.
    """
    (model,) = task.models
    G, p = model.n_components, len(arena.rows.values)
    standing, track = task.standings[model], Track(arena.rows, arena.objective, G)
    plan = _plan(arena, CONTENDER_TRIAL_ITERATIONS, CONTENDER_FINALISTS, CONTENDER_TOLERANCE)
    borrowed = _distinct(_partitions(task.standings, G, p).values()) + _moves(task, p, G + 1)[model]
    births = []
    if (fewer := _neighbour(task.standings, model, -1)) is not None and task.visits == 0:
        values = np.ascontiguousarray(arena.rows.values.T[arena.rows.weights > 0])
        births = birth_starts(values, read_parameters(fewer, G - 1, p))
    if arena.large_sample is arena.rows:
        return {model: _try_harder(arena, task, track, standing, borrowed + births, plan)}
    heats = Track(arena.large_sample, arena.objective, G)
    holder = heats.resume(model, Standing(standing.best), plan._replace(trial_iterations=0))
    winner = _try_harder(arena, task, heats, holder, borrowed, plan).best
    if winner is not None and winner is not holder.best:
        standing = track.challenge(model, standing, [moments_of(winner, G, p)], plan)
    return {model: track.challenge(model, standing, births, plan)}


def _try_harder(
    arena: Arena, task: Task, track: Track, standing: Standing, starts: list[Floats], plan: Plan
) -> Standing:
    """Race `starts`, then fresh ones, then shaken copies of the best so far."""
    (model,) = task.models
    G, p = model.n_components, len(arena.rows.values)
    rng = np.random.default_rng([arena.seed, *model.seed_words(), task.visits])
    standing = track.challenge(model, standing, starts, plan)
    fresh = random_starts(arena.views, G, arena.n_starts, rng)
    standing = track.challenge(model, standing, fresh, plan)
    if standing.best is None:
        return standing
    parameters = read_parameters(standing.best, G, p)
    shaken = shaken_starts(arena.views.values, parameters, 2 * arena.n_starts, rng)
    return track.challenge(model, standing, shaken, plan)
