"""The order of the search: explore, exchange, polish, then deepen the contenders."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bmaclust.mixture import rounds
from bmaclust.mixture.kernels.records import LOG_LIKELIHOOD
from bmaclust.mixture.racing import Standing, moments_of
from bmaclust.mixture.rounds import Arena, Standings, Task
from bmaclust.mixture.structures import Model
from bmaclust.support.arrays import Floats
from bmaclust.support.workers import Workers

# A model is a contender while its BIC is within this gap of the best, plus a share of its number
# of parameters: the more there are, the more a better start can gain.
CONTENDER_GAP, GAP_PER_PARAMETER = 12.0, 0.25
MOST_CONTENDERS = 8

# A contender is searched until this many rounds in a row have not improved its BIC by this share,
# which on large data is what further iterations at one optimum can bring.
QUIET_ROUNDS, QUIET_GAIN = 2, 1e-6
MOST_ROUNDS = 8

# Data is large if it is searched on a sample, or if the work of an iteration is above this: n·p²,
# or n·p with compact states.
LARGE_WORK = 2e6

# On large data, EM is stopped for models that will end this far behind: a weight below 1e-13.
HOPELESS_GAP = 60.0

# On large data, this many leaders are polished first, to set the mark for the others.
PACEMAKERS = 4


class Search:
    """The standings of a grid of models, and the rounds that improve them."""

    def __init__(self, arena: Arena, models: Sequence[Model], workers: Workers) -> None:
        self._arena, self._models, self._workers = arena, list(models), workers
        self._n_columns = len(arena.rows.values)
        self._sizes = {model: model.count_parameters(self._n_columns) for model in models}
        self._log_rows = float(np.log(arena.rows.weights.sum()))
        self._sampled = arena.sample is not arena.rows
        work = arena.rows.values.size * (1 if arena.objective.compact else self._n_columns)
        self._large = self._sampled or work > LARGE_WORK
        self._standings: Standings = {}

    def run(self, user_starts: Sequence[Floats]) -> Standings:
        """Search, and return each model's optima on all rows."""
        thorough, sampled = self._arena.n_starts > 1, self._sampled
        given = {m: tuple(s for s in user_starts if len(s) == m.n_components) for m in self._models}
        groups = self._groups([m for m in self._models if thorough or not (sampled and given[m])])
        tasks = [Task(group, {}, given[group[0]]) for group in groups]
        self._update(rounds.explore, tasks, "Trying starts")
        if thorough:
            tasks = [self._task(group) for group in groups if group[0].n_components > 1]
            self._update(rounds.exchange, tasks, "Exchanging partitions")
        if sampled:
            tasks = [self._task([model], most_iterations=2) for model in self._standings]
            self._update(rounds.polish, tasks, "Scoring on all rows")
            # The caller's start may mark a group that is too small to be in the sample.
            tasks = [self._task([m], starts=starts) for m, starts in given.items() if starts]
            self._update(rounds.adopt, tasks, "Trying your starts")
        self._polish(self._models)
        if thorough:
            self._polish(self._deepen())
        return self._standings

    def _groups(self, models: list[Model]) -> list[list[Model]]:
        """The models of each task, costliest first so that the workers finish together.

        On small data one model is too little work for a task, which then takes a whole G.
        """
        if self._large:
            return [[model] for model in sorted(models, key=self._sizes.__getitem__, reverse=True)]
        counts = sorted({model.n_components for model in models}, reverse=True)
        return [[model for model in models if model.n_components == G] for G in counts]

    def _task(self, models: list[Model], **settings: Any) -> Task:
        """A task that carries only the optima that it can start from."""
        G = models[0].n_components
        neighbours = {rounds.neighbour_of(model, step) for model in models for step in (-1, 1)}
        near = {
            model: standing if model in models else Standing(standing.best)
            for model in self._models
            if (model.n_components == G or model in neighbours)
            and (standing := self._standings.get(model)) is not None
        }
        return Task(models, near, **settings)

    def _update(
        self, function: Callable[[Arena, Task], Standings], tasks: list[Task], stage: str
    ) -> None:
        for standings in self._workers.map(function, tasks, stage):
            self._standings.update(standings)

    def _penalty(self, model: Model) -> float:
        return self._sizes[model] * self._log_rows

    def _ranking(self) -> dict[Model, float]:
        """The BIC of each model that has a fit, best first."""
        bics = {
            model: self._penalty(model) - 2 * float(standing.best[LOG_LIKELIHOOD])
            for model, standing in self._standings.items()
            if standing.best is not None
        }
        return dict(sorted(bics.items(), key=lambda item: item[1]))

    def _polish(self, models: list[Model]) -> None:
        """Converge `models`; on large data, only those that may come near the best."""
        if not self._large:
            self._update(rounds.polish, list(map(self._task, self._groups(models))), "Converging")
            return
        ranking = self._ranking()
        ranked = sorted(models, key=lambda model: ranking.get(model, np.inf))
        for batch in (ranked[:PACEMAKERS], ranked[PACEMAKERS:]):
            mark = min(self._ranking().values(), default=np.inf) + HOPELESS_GAP
            tasks = [self._task([m], target=(self._penalty(m) - mark) / 2) for m in batch]
            self._update(rounds.polish, tasks, "Converging")

    def _contenders(self) -> list[Model]:
        ranking = self._ranking()
        if not ranking:
            return []
        leader, lead = next(iter(ranking.items()))
        close = [
            model
            for model, bic in ranking.items()
            if bic - lead < CONTENDER_GAP + GAP_PER_PARAMETER * self._sizes[model]
        ]
        # A cluster that every start missed shows as a far better fit with one more component.
        successors = [model for model in ranking if model.n_components == leader.n_components + 1]
        chosen = dict.fromkeys([*close[:MOST_CONTENDERS], *successors[:1]])
        return [model for model in chosen if model.n_components > 1]

    def _deepen(self) -> list[Model]:
        """Search the contenders, and return the models whose fit changed."""
        visits, quiet = Counter[Model](), Counter[Model]()
        first = self._ranking()
        if first and self._sampled:
            self._follow_leader(np.inf)  # It may hold a group that the sample all but lacks.
        for _ in range(MOST_ROUNDS):
            models = [model for model in self._contenders() if quiet[model] < QUIET_ROUNDS]
            if not models:
                break
            before = self._ranking()
            tasks = [self._task([model], visits=visits[model]) for model in models]
            self._update(rounds.deepen, tasks, "Searching the contenders")
            self._follow_leader(min(before.values()))
            visits.update(models)
            quiet.update(models)
            for model, bic in self._ranking().items():
                if before.get(model, np.inf) - bic > QUIET_GAIN * abs(bic):
                    quiet[model] = 0
        return [model for model, bic in self._ranking().items() if bic != first.get(model)]

    def _follow_leader(self, lead: float) -> None:
        """Pass on a partition that has beaten `lead` by far, as one with a missed cluster does.

        Another structure may suit it better, and so may one component fewer.
        """
        while True:
            leader, bic = next(iter(self._ranking().items()))
            if bic > lead - CONTENDER_GAP or leader.n_components == 1:
                return
            lead, G, best = bic, leader.n_components, self._standings[leader].best
            assert best is not None
            start = (moments_of(best, G, self._n_columns),)
            heirs = [m for m in self._models if m.n_components == G and m != leader]
            heirs += [m for m in self._models if m == (leader.structure, G - 1) and G > 2]
            tasks = [self._task([model], starts=start) for model in heirs]
            self._update(rounds.follow, tasks, "Following the leader")
