"""The search: try starts, exchange partitions, converge, then intensify for the contenders.

Each round is a set of tasks, and each task a function of the `SearchData` and its own input.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bmaclust.em.short_runs import Optima, OptimaByModel, ShortRuns, Starts
from bmaclust.em.starts import (
    StartSpaces,
    birth_starts,
    distinct_partitions,
    merge_starts,
    perturbed_starts,
    random_starts,
    split_starts,
    tree_starts,
)
from bmaclust.model.objective import Layout, Objective
from bmaclust.model.rows import Rows
from bmaclust.model.runs import LOG_LIKELIHOOD, OBJECTIVE, Stopping
from bmaclust.model.spec import ModelSpec, distinct_structure
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import Workers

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


class Replication(NamedTuple):
    """When fresh starts show that the search has settled.

    That is when `hits` of them have ended within `near` of the best log L, after at least
    `least_rounds` of starts and at most `most_rounds`. A start that is not on course is given up
    once a cycle gains less than the share `slow_gain` of log L.
    """

    hits: int
    near: float
    least_rounds: int
    most_rounds: int
    slow_gain: float
    tolerance: float


# The first is for the best model of a grid. The second is for fits whose likelihoods are compared
# with each other, on small data: a lesser optimum is often reached again before the best one is.
QUICK = Replication(1, 1.0, 0, 5, 1e-4, SEARCH_TOLERANCE)
STRICT = Replication(2, 0.05, 10, 30, 1e-6, CONTENDER_TOLERANCE / 10)

# Data is large if it is searched on a sample, or if `Objective.work` is above the first. Below the
# second it is small, and models that cannot take weight are cheap to search too. Below the third,
# a contender is too little work for a task.
LARGE_WORK, SMALL_WORK, TINY_WORK = 2e6, 1e5, 1e3

# On large data, EM is stopped for models that will end this far behind: a weight below 1e-13.
HOPELESS_GAP = 60.0

# On large data, this many leaders are converged first, to set the mark for the others.
CONVERGED_FIRST = 4

# A model that leaves fresh starts to the others takes only this many of their best partitions.
FEW_PARTITIONS = 2


class SearchData(NamedTuple):
    """What all tasks share.

    Every model is searched on `sample`, and contenders on `large_sample`. Each is `rows` itself
    unless the data is much larger. `classes` is the start that any rows of known class give.
    There are `spaces` for each table, and only a bootstrap has more than one table.
    """

    rows: Rows
    sample: Rows
    large_sample: Rows
    spaces: Sequence[StartSpaces]
    objective: Objective
    classes: Floats | None
    n_starts: int
    tolerance: float
    seed: int

    def short_runs(self, rows: Rows, G: int) -> ShortRuns:
        """Make room for runs of EM on `rows`."""
        return ShortRuns(self.objective, rows, G, self.classes)


class Task(NamedTuple):
    """Work on the models in `found`, which all have G components.

    `peers` are the best states of every model with that G. `fewer` and `more` hold the best state
    of each model's own structure with one component fewer, and with one more.

    `try_starts`, `run_given_starts` and `start_from_best` take `starts`, `converge` takes
    `limits` that replace those of its `Stopping`, `intensify` takes the number of earlier `visits`
    to each model, and `replicate` takes `replication`. With `few_starts`, the models rely on other
    structures for partitions.
    """

    G: int
    found: OptimaByModel
    peers: list[Floats]
    fewer: dict[ModelSpec, Floats]
    more: dict[ModelSpec, Floats]
    few_starts: bool
    starts: tuple[Floats, ...] = ()
    limits: Mapping[str, Any] = {}
    visits: Mapping[ModelSpec, int] = {}
    replication: Replication = QUICK


def _stopping(shared: SearchData, contender: bool = False, **changes: Any) -> Stopping:
    return Stopping(
        short_iterations=CONTENDER_SHORT_ITERATIONS if contender else SHORT_ITERATIONS,
        long_runs=CONTENDER_LONG_RUNS if contender else LONG_RUNS,
        most_iterations=MOST_ITERATIONS,
        tolerance=max(shared.tolerance, CONTENDER_TOLERANCE if contender else SEARCH_TOLERANCE),
        target=-np.inf,
        abandon_below=np.inf,
    )._replace(**changes)


def _partitions(task: Task, runs: ShortRuns) -> Floats:
    """The distinct partitions of the task's peers."""
    layout, form = runs.layout, runs.objective.form
    moments = np.array([layout.moments(state) for state in task.peers])
    if len(moments) < 2:
        return moments
    masses, squares = moments[..., -1, -1:], form.squares(moments)
    means, shares = moments[..., -1, :-1] / masses, masses[..., 0] / masses.sum(axis=1)
    return moments[distinct_partitions(shares, means, squares / masses - means**2)]


def _moves(shared: SearchData, task: Task, count: int) -> Starts:
    """Starts for each model: splits of its fit with G − 1 components, and merges of G + 1."""
    split = partial(split_starts, form=shared.objective.form)
    for states, G, move in ((task.fewer, task.G - 1, split), (task.more, task.G + 1, merge_starts)):
        if states:
            moments = shared.objective.layout(G).moments(np.array([*states.values()]))
            yield from zip(states, move(moments, count), strict=True)


def _mixtures(states: dict[ModelSpec, Floats], layout: Layout) -> list[tuple[ModelSpec, Any]]:
    """Each model with the parameters that its state holds."""
    if not states:
        return []
    stacked = layout.parameters(np.array([*states.values()]))
    return list(zip(states, stacked.unstack(), strict=True))


def try_starts(shared: SearchData, task: Task) -> OptimaByModel:
    """Try one pool of fresh starts in every structure."""
    wanted = 1 if task.G == 1 or task.few_starts else shared.n_starts
    rng = np.random.default_rng([shared.seed, task.G])
    pools = []
    for spaces in shared.spaces:
        pool = [*task.starts, *tree_starts(spaces, task.G)][: max(wanted, len(task.starts))]
        if len(pool) < wanted:
            pool += list(random_starts(spaces, task.G, wanted - len(pool), rng))
        pools.append(np.array(pool))
    owned = [(None, pools[0])] if len(pools) == 1 else [(m, pools[m.table]) for m in task.found]
    runs, stopping = shared.short_runs(shared.sample, task.G), _stopping(shared)
    # The caller's starts and the first tree's are run to the end, however slowly they begin.
    seeded, patient = len(task.starts) + 1, stopping._replace(abandon_below=0.0)
    found = task.found
    for k in range(seeded):
        found = runs.improve(found, [(m, pool[k : k + 1]) for m, pool in owned], patient)
    return runs.improve(found, [(m, pool[seeded:]) for m, pool in owned], stopping)


def exchange_partitions(shared: SearchData, task: Task) -> OptimaByModel:
    """Start each model from the other structures' partitions, and from its neighbours in G."""
    runs, stopping = shared.short_runs(shared.sample, task.G), _stopping(shared)
    partitions, count = _partitions(task, runs), NEIGHBOUR_MOVES
    if task.few_starts:
        partitions, count = partitions[:FEW_PARTITIONS], 1
        stopping = stopping._replace(long_runs=1)
    return runs.improve(task.found, [(None, partitions), *_moves(shared, task, count)], stopping)


def run_given_starts(shared: SearchData, task: Task) -> OptimaByModel:
    """Run each of the task's starts to the end, on all rows."""
    runs, found = shared.short_runs(shared.rows, task.G), task.found
    stopping = _stopping(shared, short_iterations=0, long_runs=1, abandon_below=0.0)
    for start in task.starts:
        found = runs.improve(found, [(None, start[None])], stopping)
    return found


def start_from_best(shared: SearchData, task: Task) -> OptimaByModel:
    """Start a model from a new leader's partition, or from its merges, on all rows."""
    leader = np.array(task.starts)
    starts = leader if leader.shape[1] == task.G else merge_starts(leader, task.G + 1)[0]
    runs = shared.short_runs(shared.rows, task.G)
    return runs.improve(task.found, [(None, starts)], _stopping(shared))


def converge(shared: SearchData, task: Task) -> OptimaByModel:
    """Converge each model on all rows, unless it is not on course for a target in the limits."""
    runs = shared.short_runs(shared.rows, task.G)
    stopping = _stopping(shared, short_iterations=0, long_runs=1, abandon_below=SEARCH_TOLERANCE)
    stopping = stopping._replace(tolerance=shared.tolerance, **task.limits)
    found = runs.resume(task.found, stopping)
    failed = {model: optima for model, optima in found.items() if optima.best is None}
    if failed and shared.n_starts > 1:
        starts = [(None, _partitions(task, runs))]
        found |= runs.improve(failed, starts, stopping._replace(short_iterations=1))
    return found


def intensify(shared: SearchData, task: Task) -> OptimaByModel:
    """Search harder for models that may take weight.

    On very large data the starts compete on `shared.large_sample`, and only a winner there is run
    on all rows. Births are always tried on all rows, since a sample can miss a small group.
    """
    G, found, spaces, count = task.G, task.found, shared.spaces, shared.n_starts
    runs, stopping = shared.short_runs(shared.rows, G), _stopping(shared, contender=True)
    rngs = {m: np.random.default_rng([shared.seed, *m.seed, task.visits[m]]) for m in found}

    def try_harder(runs: ShortRuns, found: OptimaByModel, starts: Starts) -> OptimaByModel:
        """Try `starts`, then fresh ones, then perturbed copies of the best so far."""
        found = runs.improve(found, starts, stopping)
        fresh = [(m, random_starts(spaces[m.table], G, count, rngs[m])) for m in found]
        found = runs.improve(found, fresh, stopping)
        fits = _mixtures({m: o.best for m, o in found.items() if o.best is not None}, runs.layout)
        perturbed = [
            (m, perturbed_starts(spaces[m.table], fit, 2 * count, rngs[m])) for m, fit in fits
        ]
        return runs.improve(found, perturbed, stopping)

    borrowed = [(None, _partitions(task, runs)), *_moves(shared, task, G + 1)]
    unvisited = {m: state for m, state in task.fewer.items() if not task.visits[m]}
    fewer = _mixtures(unvisited, shared.objective.layout(G - 1))
    rows = [shared.rows.observations()] if fewer and len(spaces) == 1 else [s.rows for s in spaces]
    births = [(m, birth_starts(rows[m.table], fit, shared.objective.form)) for m, fit in fewer]
    if shared.large_sample is shared.rows:
        return try_harder(runs, found, borrowed + births)
    (model,), on_sample = found, shared.short_runs(shared.large_sample, G)
    holder = {model: Optima(found[model].best)}
    holder = on_sample.resume(holder, stopping._replace(short_iterations=0))
    winner = try_harder(on_sample, holder, borrowed)[model].best
    if winner is not None and winner is not holder[model].best:
        found = runs.improve(found, [(model, runs.layout.moments(winner[None]))], stopping)
    return runs.improve(found, births, stopping)


def replicate(shared: SearchData, task: Task) -> OptimaByModel:
    """Run fresh starts until they reach the model's best optimum again, and note it if few do."""
    (model,), rule, hits = task.found, task.replication, 0
    optima, runs = task.found[model], shared.short_runs(shared.rows, task.G)
    assert optima.best is not None
    best = optima.best[OBJECTIVE]
    rng = np.random.default_rng([shared.seed, *model.seed, MOST_ROUNDS + rule.least_rounds])
    stopping = _stopping(shared, short_iterations=0, long_runs=1, abandon_below=rule.slow_gain)
    stopping = stopping._replace(
        target=best - rule.near, tolerance=max(shared.tolerance, rule.tolerance)
    )
    for done in range(rule.most_rounds):
        for start in random_starts(shared.spaces[0], task.G, shared.n_starts, rng):
            end = runs.improve({model: Optima()}, [(model, start[None])], stopping)[model].best
            if end is not None and abs(end[OBJECTIVE] - best) < rule.near:
                hits += 1
            elif end is not None and end[OBJECTIVE] > best:
                best, optima = end[OBJECTIVE], Optima(end, (optima.best, *optima.others[:1]))
                hits = 0
            if hits >= rule.hits and done >= rule.least_rounds:
                return {model: optima}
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
        work = shared.objective.work(shared.rows)
        self._large, self._tiny = self._sampled or work > LARGE_WORK, work < TINY_WORK
        self._small = work < SMALL_WORK and not self._sampled
        self._costly: set[ModelSpec] = set()
        if self._large and rival < np.inf:
            self._costly = set(models)  # The structures that were searched apart supply partitions.
        elif self._large:
            self._costly = shared.objective.borrowers(models)
        self._found: OptimaByModel = {}
        # The best states by G, structure, factors and table, and each fit's BIC, best first.
        self._states: dict[int, dict[tuple[str, int, int], Floats]] = defaultdict(dict)
        self._ranking: dict[ModelSpec, float] = {}

    def run(self, user_starts: Sequence[Floats]) -> OptimaByModel:
        """Search, and return each model's optima on all rows."""
        thorough, sampled = self._shared.n_starts > 1, self._sampled
        given = {m: tuple(s for s in user_starts if len(s) == m.n_components) for m in self._models}
        groups = self._groups([m for m in self._models if thorough or not (sampled and given[m])])
        tasks = [self._task(group, starts=given[group[0]]) for group in groups]
        self._update(try_starts, tasks, "Trying starts")
        if thorough:
            tasks = [self._task(group) for group in groups if group[0].n_components > 1]
            self._update(exchange_partitions, tasks, "Exchanging partitions")
        if sampled:
            tasks = [self._task([model], limits={"most_iterations": 2}) for model in self._found]
            self._update(converge, tasks, "Scoring on all rows")
            # The caller's start may mark a group that is too small to be in the sample.
            tasks = [self._task([m], starts=starts) for m, starts in given.items() if starts]
            self._update(run_given_starts, tasks, "Trying your starts")
        self._converge(self._models)
        if thorough:
            self._converge(self._intensify())
        return self._found

    def confirm(self, starts: Sequence[Floats]) -> OptimaByModel:
        """Resume earlier fits from their `starts`, and replicate or better the optimum of each."""
        own = [tuple(s for s in starts if len(s) == m.n_components) for m in self._models]
        tasks = [self._task([m], starts=s) for m, s in zip(self._models, own, strict=True)]
        self._update(run_given_starts, tasks, "Resuming")
        self._update(converge, [self._task([model]) for model in self._ranking], "Converging")
        rule = STRICT if self._small else QUICK
        tasks = [self._task([model], replication=rule) for model in self._ranking]
        self._update(replicate, tasks, "Replicating the optima")
        self._update(converge, [self._task([model]) for model in self._ranking], "Converging")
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
        G, few_starts = models[0].n_components, models[0] in self._costly
        most, states = self._shared.objective.strategy.most_peers, self._states[G]
        order = self._ranking if few_starts or most else self._models
        names = [(m.structure, m.n_factors, m.table) for m in order if m.n_components == G]
        return Task(
            G,
            found={model: self._found.get(model) or Optima() for model in models},
            peers=[states[name] for name in names if name in states][:most],
            fewer=self._neighbours(models, G - 1),
            more=self._neighbours(models, G + 1),
            few_starts=few_starts,
            **settings,
        )

    def _neighbours(self, models: list[ModelSpec], G: int) -> dict[ModelSpec, Floats]:
        """For each model whose structure has a fit with G components, the state of that fit."""
        states, p = self._states[G], models[0].n_columns
        names = [(distinct_structure(m.structure, G, p), m.n_factors, m.table) for m in models]
        return {m: states[name] for m, name in zip(models, names, strict=True) if name in states}

    def _update(
        self, function: Callable[[SearchData, Task], OptimaByModel], tasks: list[Task], stage: str
    ) -> None:
        if not tasks:
            return
        for found in self._workers.map(function, tasks, stage):
            self._found.update(found)
        self._states, bics = defaultdict(dict), []
        for model, optima in self._found.items():
            if (best := optima.best) is not None:
                name = model.structure, model.n_factors, model.table
                self._states[model.n_components][name] = best
                bics.append((model, self._penalty(model) - 2 * best.item(LOG_LIKELIHOOD)))
        self._ranking = ranking = dict(sorted(bics, key=lambda pair: pair[1]))
        if self._large and not self._sampled and ranking:
            # Wide states are large, and a hopeless model's lesser optima would never be used.
            mark = min(*ranking.values(), self._rival) + HOPELESS_GAP
            self._found |= {m: Optima(self._found[m].best) for m in ranking if ranking[m] > mark}

    def _penalty(self, model: ModelSpec) -> float:
        return model.n_parameters * self._log_rows

    def _converge(self, models: list[ModelSpec]) -> None:
        """Converge `models`; on large data, only those that may come near the best."""
        if not self._large:
            self._update(converge, list(map(self._task, self._groups(models))), "Converging")
            return
        ranked = sorted(models, key=lambda model: self._ranking.get(model, np.inf))
        for batch in (ranked[:CONVERGED_FIRST], ranked[CONVERGED_FIRST:]):
            mark = min([*self._ranking.values(), self._rival]) + HOPELESS_GAP
            targets = {model: (self._penalty(model) - mark) / 2 for model in batch}
            tasks = [self._task([m], limits={"target": target}) for m, target in targets.items()]
            self._update(converge, tasks, "Converging")

    def _contenders(self) -> list[ModelSpec]:
        if not (ranking := self._ranking):
            return []
        if self._shared.objective.strategy.is_only_structure and self._small:
            return [model for model in ranking if model.n_components > 1]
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
        first = self._ranking
        if first and (self._sampled or self._costly):
            self._spread_best(np.inf)  # It may hold a group that a sample, or few starts, missed.
        for _ in range(MOST_ROUNDS):
            before = self._ranking
            patience = dict.fromkeys(self._costly - set(list(before)[:1]), 1)
            models = [m for m in self._contenders() if quiet[m] < patience.get(m, QUIET_ROUNDS)]
            if not models:
                break
            groups = self._groups(models) if self._tiny else [[model] for model in models]
            tasks = [self._task(group, visits={m: visits[m] for m in group}) for group in groups]
            self._update(intensify, tasks, "Searching the contenders")
            self._spread_best(min(before.values()))
            visits.update(models)
            quiet.update(models)
            for model, bic in self._ranking.items():
                if before.get(model, np.inf) - bic > QUIET_GAIN * abs(bic):
                    quiet[model] = 0
                    # A spare component gains a little in every round, and stays far behind.
                    hope = bic - MOST_ROUNDS * (before.get(model, np.inf) - bic)
                    if not self._small and hope > min(before.values()) + HOPELESS_GAP:
                        quiet[model] = QUIET_ROUNDS
        self._replicate_leader()
        return [model for model, bic in self._ranking.items() if bic != first.get(model)]

    def _replicate_leader(self) -> None:
        # A rival means few rows for so many columns, where axes can fit a partition of no meaning.
        best = list(self._ranking.items())[:1]
        strategy = self._shared.objective.strategy
        always = not self._large or (strategy.always_replicates and not self._sampled)
        leaders = [model for model, bic in best if always or bic < self._rival < np.inf]
        tasks = [self._task([model]) for model in leaders if model.n_components > 1]
        self._update(replicate, tasks, "Checking the best fit")

    def _spread_best(self, lead: float) -> None:
        """If the best BIC has fallen far below `lead`, start other models from that partition.

        Such a jump shows a cluster that had been missed. Another structure may suit it better, and
        so may one component fewer.
        """
        while True:
            leader, bic = next(iter(self._ranking.items()))
            if bic > lead - CONTENDER_GAP or leader.n_components == 1:
                return
            lead, G, best = bic, leader.n_components, self._found[leader].best
            assert best is not None
            start = (self._shared.objective.layout(G).moments(best),)
            recipients = [m for m in self._models if m.n_components == G and m != leader]
            smaller = replace(leader, n_components=G - 1)
            recipients += [smaller] if G > 2 and smaller in self._found else []
            tasks = [self._task([model], starts=start) for model in recipients]
            self._update(start_from_best, tasks, "Passing on the best partition")


def most_gain(model: ModelSpec) -> float:
    """More than `intensify` added to 2 log L on any of 1,485 tables drawn from 15 real fits."""
    return CONTENDER_GAP + model.n_parameters


class PairSearch(Search):
    """The search for two models of one structure, with G − 1 and G components, on many tables.

    Each round takes all tables through one compiled call. A table's models contend as long as twice
    their difference in log L may yet end above `statistic`, or is unknown for want of a fit.
    """

    def __init__(
        self, shared: SearchData, models: Sequence[ModelSpec], workers: Workers, statistic: float
    ) -> None:
        super().__init__(shared, models, workers, rival=np.inf)
        self._statistic, self._small, self._tiny = statistic, True, True

    def ratios(self) -> Floats:
        """That difference on each table, or NaN. The models are listed in pairs, by table."""
        states = (self._found[model].best for model in self._models)
        logs = np.array([np.nan if best is None else best[LOG_LIKELIHOOD] for best in states])
        return 2 * (logs[1::2] - logs[::2])

    def _contenders(self) -> list[ModelSpec]:
        is_hopeless = self.ratios() + most_gain(self._models[1]) < self._statistic
        return [m for m in self._models if m.n_components > 1 and not is_hopeless[m.table]]

    def _task(self, models: list[ModelSpec], **settings: Any) -> Task:
        return super()._task(models, **settings)._replace(peers=[])

    def _spread_best(self, lead: float) -> None:
        """Tables have no leader, and no partition in common."""

    def _replicate_leader(self) -> None:
        """Nothing is said of whether a table's search has settled."""
