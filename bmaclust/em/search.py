"""The search: try starts, exchange partitions, converge, then intensify for the contenders.

Each round is a set of tasks, and each task a function of the `SearchData` and its own input.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bmaclust.em.kernels.squarem import Stopping
from bmaclust.em.kernels.state import LOG_LIKELIHOOD, OBJECTIVE, Layout, Observations, Rows
from bmaclust.em.short_runs import Objective, Optima, ShortRuns
from bmaclust.em.starts import (
    StartSpaces,
    birth_starts,
    column_squares,
    distinct_partitions,
    merge_starts,
    perturbed_starts,
    random_starts,
    split_starts,
    tree_starts,
)
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import Workers

OptimaByModel: TypeAlias = dict[ModelSpec, Optima]

# While starts compete, mclust's relative tolerance is enough. Winners are converged afterwards.
SEARCH_TOLERANCE = 1e-5
CONTENDER_TOLERANCE = 1e-7

MOST_ITERATIONS = 5000

# Iterations before starts are compared: the first M-step, then whole accelerated cycles.
SHORT_ITERATIONS = 4
CONTENDER_SHORT_ITERATIONS = 7

# Starts that run on after those.
LONG_RUNS = 2
CONTENDER_LONG_RUNS = 3

# Splits and merges tried from each neighbouring G, for a model that is not a contender.
NEIGHBOUR_MOVES = 2


# A model is a contender while its BIC is within this gap of the best, plus a share of its number
# of parameters: the more there are, the more a better start can gain.
CONTENDER_GAP, GAP_PER_PARAMETER = 12.0, 0.25
MOST_CONTENDERS = 8

# A contender is searched until this many rounds in a row have not improved its BIC by this share,
# which on large data is what further iterations at one optimum can bring.
QUIET_ROUNDS, QUIET_GAIN = 2, 1e-6
MOST_ROUNDS = 8

# The search has settled if, in this many rounds, a fresh start ends this near the best log L.
# One is given up when it is not on course, and an iteration gains less than this share.
REPLICATION_ROUNDS, NEAR_OPTIMUM, SLOW_GAIN = 5, 1.0, 1e-4

# Data is large if it is searched on a sample, or if the work of an iteration is above this: n·p²,
# or n·p with compact states.
LARGE_WORK = 2e6

# On large data, EM is stopped for models that will end this far behind: a weight below 1e-13.
HOPELESS_GAP = 60.0

# On large data, this many leaders are converged first, to set the mark for the others.
CONVERGED_FIRST = 4

# On large data in this many columns, a start costs ten times as much where axes must be turned.
# Those structures leave fresh starts to the others, and take only this many of the best partitions.
LEAST_WIDE_COLUMNS, FEW_PARTITIONS = 32, 2


class SearchData(NamedTuple):
    """What all tasks share.

    Every model is searched on `sample`, and contenders on `large_sample`. Each is `rows` itself
    unless the data is much larger.
    """

    rows: Rows
    sample: Rows
    large_sample: Rows
    spaces: StartSpaces
    objective: Objective
    n_starts: int
    tolerance: float
    seed: int

    def layout(self, G: int) -> Layout:
        """Of the states with G components."""
        return Layout(G, len(self.rows.values), self.objective.compact)


class Task(NamedTuple):
    """Work on `models`, which share one G, knowing `found`.

    `try_starts`, `run_given_starts` and `start_from_best` take `starts`, `converge` its limits,
    and `intensify` the number of earlier `visits` to the model. With `few_starts`, the models rely
    on other structures to find partitions.
    """

    models: list[ModelSpec]
    found: OptimaByModel
    starts: tuple[Floats, ...] = ()
    most_iterations: int | None = None
    target: float = -np.inf
    visits: int = 0
    few_starts: bool = False


def _stopping(shared: SearchData, contender: bool = False) -> Stopping:
    return Stopping(
        short_iterations=CONTENDER_SHORT_ITERATIONS if contender else SHORT_ITERATIONS,
        long_runs=CONTENDER_LONG_RUNS if contender else LONG_RUNS,
        most_iterations=MOST_ITERATIONS,
        tolerance=max(shared.tolerance, CONTENDER_TOLERANCE if contender else SEARCH_TOLERANCE),
        target=-np.inf,
        abandon_below=np.inf,
    )


def _partitions(found: OptimaByModel, layout: Layout) -> list[Floats]:
    """The distinct best partitions of the models with the layout's G."""
    starts = [
        layout.moments(optima.best)
        for model, optima in found.items()
        if model.n_components == layout.G and optima.best is not None
    ]
    if len(starts) < 2:
        return starts
    moments = np.array(starts)
    masses, squares = moments[..., -1, -1:], column_squares(moments, layout.compact)
    means, shares = moments[..., -1, :-1] / masses, masses[..., 0] / masses.sum(axis=1)
    return [starts[k] for k in distinct_partitions(shares, means, squares / masses - means**2)]


def _neighbour(found: OptimaByModel, model: ModelSpec, step: int) -> Floats | None:
    return found.get(model.with_components(model.n_components + step), Optima()).best


def _moves(shared: SearchData, task: Task, count: int) -> dict[ModelSpec, list[Floats]]:
    """For each model, splits of its neighbour below and merges of its neighbour above."""
    starts: dict[ModelSpec, list[Floats]] = {model: [] for model in task.models}
    split = partial(split_starts, compact=shared.objective.compact)
    for step, move in ((-1, split), (+1, merge_starts)):
        layout = shared.layout(task.models[0].n_components + step)
        neighbours = {model: _neighbour(task.found, model, step) for model in task.models}
        found = {m: layout.moments(s) for m, s in neighbours.items() if s is not None}
        if found:
            for model, moved in zip(found, move(np.array([*found.values()]), count), strict=True):
                starts[model].extend(moved)
    return starts


def try_starts(shared: SearchData, task: Task) -> OptimaByModel:
    """Try one pool of fresh starts in every structure."""
    G = task.models[0].n_components
    wanted = 1 if G == 1 or task.few_starts else shared.n_starts
    rng = np.random.default_rng([shared.seed, G])
    pool = [*task.starts, *tree_starts(shared.spaces, G)][: max(wanted, len(task.starts))]
    pool += random_starts(shared.spaces, G, max(wanted - len(pool), 0), rng)
    runs = ShortRuns(shared.sample, shared.objective, G)
    stopping = _stopping(shared)
    # The caller's starts and the first tree's are run to the end, however slowly they begin.
    seeded = len(task.starts) + 1
    found = {}
    for model in task.models:
        optima = Optima()
        for start in pool[:seeded]:
            optima = runs.improve(model, optima, [start], stopping._replace(abandon_below=0.0))
        found[model] = runs.improve(model, optima, pool[seeded:], stopping)
    return found


def exchange_partitions(shared: SearchData, task: Task) -> OptimaByModel:
    """Start each model from the other structures' partitions, and from its neighbours in G."""
    G = task.models[0].n_components
    runs = ShortRuns(shared.sample, shared.objective, G)
    stopping = _stopping(shared)
    partitions, count = _partitions(task.found, runs.layout), NEIGHBOUR_MOVES
    if task.few_starts:
        partitions, count = partitions[:FEW_PARTITIONS], 1
        stopping = stopping._replace(long_runs=1)
    return {
        model: runs.improve(model, task.found[model], partitions + moves, stopping)
        for model, moves in _moves(shared, task, count).items()
    }


def run_given_starts(shared: SearchData, task: Task) -> OptimaByModel:
    """Run each of the task's starts to the end, on all rows."""
    runs = ShortRuns(shared.rows, shared.objective, task.models[0].n_components)
    stopping = _stopping(shared)._replace(short_iterations=0, long_runs=1, abandon_below=0.0)
    found = {model: task.found.get(model, Optima()) for model in task.models}
    for model, start in product(task.models, task.starts):
        found[model] = runs.improve(model, found[model], [start], stopping)
    return found


def start_from_best(shared: SearchData, task: Task) -> OptimaByModel:
    """Start a model from a new leader's partition, or from its merges, on all rows."""
    (model,), (leader,) = task.models, task.starts
    G = model.n_components
    starts = [leader] if len(leader) == G else list(merge_starts(leader[None], G + 1)[0])
    stopping = _stopping(shared)
    runs = ShortRuns(shared.rows, shared.objective, G)
    return {model: runs.improve(model, task.found[model], starts, stopping)}


def converge(shared: SearchData, task: Task) -> OptimaByModel:
    """Converge each model on all rows, unless it is not on course for the task's target."""
    G = task.models[0].n_components
    runs = ShortRuns(shared.rows, shared.objective, G)
    iterations = task.most_iterations or MOST_ITERATIONS
    stopping = Stopping(
        short_iterations=0,
        long_runs=1,
        most_iterations=iterations,
        tolerance=shared.tolerance,
        target=task.target,
        abandon_below=SEARCH_TOLERANCE,
    )
    found = {}
    for model in task.models:
        optima = runs.resume(model, task.found[model], stopping)
        if optima.best is None and shared.n_starts > 1:
            others = _partitions(task.found, runs.layout)
            optima = runs.improve(model, optima, others, stopping._replace(short_iterations=1))
        found[model] = optima
    return found


def intensify(shared: SearchData, task: Task) -> OptimaByModel:
    """Search harder for one model that may take weight.

    On very large data the starts compete on `shared.large_sample`, and only a winner there is run
    on all rows. Births are always tried on all rows, since a sample can miss a small group.
    """
    (model,) = task.models
    G = model.n_components
    optima, runs = task.found[model], ShortRuns(shared.rows, shared.objective, G)
    stopping = _stopping(shared, contender=True)
    borrowed = _partitions(task.found, runs.layout) + _moves(shared, task, G + 1)[model]
    births = []
    if (fewer := _neighbour(task.found, model, -1)) is not None and task.visits == 0:
        present, rows = shared.rows.present > 0, shared.rows
        values = np.ascontiguousarray(rows.values.T[present])
        observed = Observations(values, rows.weights[present], rows.distinct[present])
        births = birth_starts(observed, shared.layout(G - 1).parameters(fewer))
    if shared.large_sample is shared.rows:
        return {model: _try_harder(shared, task, runs, optima, borrowed + births, stopping)}
    on_sample = ShortRuns(shared.large_sample, shared.objective, G)
    holder = on_sample.resume(model, Optima(optima.best), stopping._replace(short_iterations=0))
    winner = _try_harder(shared, task, on_sample, holder, borrowed, stopping).best
    if winner is not None and winner is not holder.best:
        optima = runs.improve(model, optima, [runs.layout.moments(winner)], stopping)
    return {model: runs.improve(model, optima, births, stopping)}


def _try_harder(
    shared: SearchData,
    task: Task,
    runs: ShortRuns,
    optima: Optima,
    starts: list[Floats],
    stopping: Stopping,
) -> Optima:
    """Try `starts`, then fresh ones, then perturbed copies of the best so far."""
    (model,) = task.models
    G = model.n_components
    rng = np.random.default_rng([shared.seed, *model.seed, task.visits])
    optima = runs.improve(model, optima, starts, stopping)
    fresh = random_starts(shared.spaces, G, shared.n_starts, rng)
    optima = runs.improve(model, optima, fresh, stopping)
    if optima.best is None:
        return optima
    parameters = runs.layout.parameters(optima.best)
    perturbed = perturbed_starts(shared.spaces.rows, parameters, 2 * shared.n_starts, rng)
    return runs.improve(model, optima, perturbed, stopping)


def replicate(shared: SearchData, task: Task) -> OptimaByModel:
    """Run fresh starts until one comes near the model's best optimum, and note it if none does."""
    (model,) = task.models
    optima, runs = task.found[model], ShortRuns(shared.rows, shared.objective, model.n_components)
    assert optima.best is not None
    best, rng = (
        optima.best[OBJECTIVE],
        np.random.default_rng([shared.seed, *model.seed, MOST_ROUNDS]),
    )
    stopping = _stopping(shared)._replace(
        short_iterations=0, long_runs=1, target=best - NEAR_OPTIMUM, abandon_below=SLOW_GAIN
    )
    for _ in range(REPLICATION_ROUNDS):
        for start in random_starts(shared.spaces, model.n_components, shared.n_starts, rng):
            end = runs.improve(model, Optima(), [start], stopping).best
            if end is not None and abs(end[OBJECTIVE] - best) < NEAR_OPTIMUM:
                return {model: optima}
            if end is not None and end[OBJECTIVE] > best:
                best, optima = end[OBJECTIVE], Optima(end, (optima.best, *optima.others[:1]))
    return {model: optima._replace(settled=False)}


class Search:
    """The optima of a grid of models, and the rounds that improve them.

    `rival` is the best BIC of models that are searched apart, with which these must contend.
    """

    def __init__(
        self, shared: SearchData, models: Sequence[ModelSpec], workers: Workers, rival: float
    ) -> None:
        self._shared, self._models, self._workers = shared, list(models), workers
        self._rival = rival
        self._log_rows = float(np.log(shared.rows.total))
        self._sampled = shared.sample is not shared.rows
        work = shared.rows.values.size * (
            1 if shared.objective.compact else len(shared.rows.values)
        )
        self._large = self._sampled or work > LARGE_WORK
        self._costly: set[ModelSpec] = set()
        if self._large and rival < np.inf:
            self._costly = set(models)  # The structures that were searched apart supply partitions.
        elif self._large and len(shared.rows.values) >= LEAST_WIDE_COLUMNS:
            served = {m.n_components for m in models if m.letters.has_free_matrix}
            turned = [m for m in models if m.letters.has_explicit_orientation]
            self._costly = {m for m in turned if m.n_components in served}
        self._found: OptimaByModel = {}

    def run(self, user_starts: Sequence[Floats]) -> OptimaByModel:
        """Search, and return each model's optima on all rows."""
        thorough, sampled = self._shared.n_starts > 1, self._sampled
        given = {m: tuple(s for s in user_starts if len(s) == m.n_components) for m in self._models}
        groups = self._groups([m for m in self._models if thorough or not (sampled and given[m])])
        tasks = [
            Task(group, {}, given[group[0]], few_starts=group[0] in self._costly)
            for group in groups
        ]
        self._update(try_starts, tasks, "Trying starts")
        if thorough:
            tasks = [self._task(group) for group in groups if group[0].n_components > 1]
            self._update(exchange_partitions, tasks, "Exchanging partitions")
        if sampled:
            tasks = [self._task([model], most_iterations=2) for model in self._found]
            self._update(converge, tasks, "Scoring on all rows")
            # The caller's start may mark a group that is too small to be in the sample.
            tasks = [self._task([m], starts=starts) for m, starts in given.items() if starts]
            self._update(run_given_starts, tasks, "Trying your starts")
        self._converge(self._models)
        if thorough:
            self._converge(self._intensify())
        return self._found

    def _groups(self, models: list[ModelSpec]) -> list[list[ModelSpec]]:
        """The models of each task, costliest first so that the workers finish together.

        On small data one model is too little work for a task, which then takes a whole G.
        """
        if self._large:
            return [[model] for model in sorted(models, key=lambda m: m.n_parameters, reverse=True)]
        counts = sorted({model.n_components for model in models}, reverse=True)
        return [[model for model in models if model.n_components == G] for G in counts]

    def _task(self, models: list[ModelSpec], **settings: Any) -> Task:
        """A task that carries only the optima that it can start from."""
        G = models[0].n_components
        peers = [model for model in self._models if model.n_components == G]
        if few_starts := models[0] in self._costly:
            peers = [model for model in self._ranking() if model in peers] + models
        peers += [model.with_components(G + step) for model in models for step in (-1, 1)]
        near = {m: Optima(known.best) for m in peers if (known := self._found.get(m)) is not None}
        near |= {model: self._found[model] for model in models if model in near}
        return Task(models, near, few_starts=few_starts, **settings)

    def _update(
        self, function: Callable[[SearchData, Task], OptimaByModel], tasks: list[Task], stage: str
    ) -> None:
        for found in self._workers.map(function, tasks, stage):
            self._found.update(found)
        if self._large and not self._sampled and (ranking := self._ranking()):
            # Wide states are large, and a hopeless model's lesser optima would never be used.
            mark = min(*ranking.values(), self._rival) + HOPELESS_GAP
            self._found |= {m: Optima(self._found[m].best) for m in ranking if ranking[m] > mark}

    def _penalty(self, model: ModelSpec) -> float:
        return model.n_parameters * self._log_rows

    def _ranking(self) -> dict[ModelSpec, float]:
        """The BIC of each model that has a fit, best first."""
        bics = {
            model: self._penalty(model) - 2 * float(optima.best[LOG_LIKELIHOOD])
            for model, optima in self._found.items()
            if optima.best is not None
        }
        return dict(sorted(bics.items(), key=lambda item: item[1]))

    def _converge(self, models: list[ModelSpec]) -> None:
        """Converge `models`; on large data, only those that may come near the best."""
        if not self._large:
            self._update(converge, list(map(self._task, self._groups(models))), "Converging")
            return
        ranking = self._ranking()
        ranked = sorted(models, key=lambda model: ranking.get(model, np.inf))
        for batch in (ranked[:CONVERGED_FIRST], ranked[CONVERGED_FIRST:]):
            mark = min([*self._ranking().values(), self._rival]) + HOPELESS_GAP
            tasks = [self._task([m], target=(self._penalty(m) - mark) / 2) for m in batch]
            self._update(converge, tasks, "Converging")

    def _contenders(self) -> list[ModelSpec]:
        ranking = self._ranking()
        if not ranking:
            return []
        leader, lead = next(iter(ranking.items()))
        close = [
            model
            for model, bic in ranking.items()
            if bic - min(lead, self._rival) < CONTENDER_GAP + GAP_PER_PARAMETER * model.n_parameters
        ]
        # A cluster that every start missed shows as a far better fit with one more component.
        successors = [model for model in ranking if model.n_components == leader.n_components + 1]
        chosen = dict.fromkeys([*close[:MOST_CONTENDERS], *successors[: leader in close]])
        return [model for model in chosen if model.n_components > 1]

    def _intensify(self) -> list[ModelSpec]:
        """Search the contenders, and return the models whose fit changed."""
        visits, quiet = Counter[ModelSpec](), Counter[ModelSpec]()
        first = self._ranking()
        if first and (self._sampled or self._costly):
            self._spread_best(np.inf)  # It may hold a group that a sample, or few starts, missed.
        for _ in range(MOST_ROUNDS):
            before = self._ranking()
            brief = self._costly - set(list(before)[:1])
            models = [
                m for m in self._contenders() if quiet[m] < (1 if m in brief else QUIET_ROUNDS)
            ]
            if not models:
                break
            tasks = [self._task([model], visits=visits[model]) for model in models]
            self._update(intensify, tasks, "Searching the contenders")
            self._spread_best(min(before.values()))
            visits.update(models)
            quiet.update(models)
            for model, bic in self._ranking().items():
                if before.get(model, np.inf) - bic > QUIET_GAIN * abs(bic):
                    quiet[model] = 0
        # A rival means few rows for so many columns, where axes can fit a partition of no meaning.
        leaders = [
            model
            for model, bic in list(self._ranking().items())[:1]
            if not self._large or bic < self._rival < np.inf
        ]
        tasks = [self._task([model]) for model in leaders if model.n_components > 1]
        self._update(replicate, tasks, "Checking the best fit")
        return [model for model, bic in self._ranking().items() if bic != first.get(model)]

    def _spread_best(self, lead: float) -> None:
        """Pass on a partition that has beaten `lead` by far, as one with a missed cluster does.

        Another structure may suit it better, and so may one component fewer.
        """
        while True:
            leader, bic = next(iter(self._ranking().items()))
            if bic > lead - CONTENDER_GAP or leader.n_components == 1:
                return
            lead, G, best = bic, leader.n_components, self._found[leader].best
            assert best is not None
            start = (self._shared.layout(G).moments(best),)
            recipients = [m for m in self._models if m.n_components == G and m != leader]
            recipients += [m for m in self._models if G > 2 and m == leader.with_components(G - 1)]
            tasks = [self._task([model], starts=start) for model in recipients]
            self._update(start_from_best, tasks, "Passing on the best partition")
