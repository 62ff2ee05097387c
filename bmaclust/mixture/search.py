"""The order of the search: explore, exchange, polish, then deepen the contenders."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bmaclust.mixture import rounds
from bmaclust.mixture.kernels.records import LOG_LIKELIHOOD
from bmaclust.mixture.rounds import Arena, Standings, Task
from bmaclust.mixture.structures import Model
from bmaclust.support.arrays import Floats
from bmaclust.support.workers import Workers

# A model is a contender while its BIC is within this gap of the best, plus a share of its number
# of parameters: the more there are, the more a better start can gain.
CONTENDER_GAP, GAP_PER_PARAMETER = 12.0, 0.25
MOST_CONTENDERS = 8

# A contender is searched until this many rounds in a row have not improved it.
QUIET_ROUNDS = 2
MOST_ROUNDS = 8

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
        self._standings: Standings = {}

    def run(self, user_starts: Sequence[Floats]) -> Standings:
        """Search, and return each model's optima on all rows."""
        thorough = self._arena.n_starts > 1
        tasks = [
            Task(group, {}, tuple(s for s in user_starts if len(s) == group[0].n_components))
            for group in self._groups()
        ]
        self._update(rounds.explore, tasks, "Trying starts")
        if thorough:
            tasks = [self._task(group) for group in self._groups() if group[0].n_components > 1]
            self._update(rounds.exchange, tasks, "Exchanging partitions")
        if self._arena.sample is self._arena.rows:
            self._update(rounds.polish, list(map(self._task, self._groups())), "Converging")
        else:
            self._polish_on_all_rows()
        if thorough:
            self._deepen()
        return self._standings

    def _groups(self) -> list[list[Model]]:
        """Models by G, the costliest first so that the workers finish together."""
        counts = sorted({model.n_components for model in self._models}, reverse=True)
        return [[model for model in self._models if model.n_components == G] for G in counts]

    def _task(self, models: list[Model], **settings: Any) -> Task:
        G = models[0].n_components
        near = {m: s for m, s in self._standings.items() if abs(m.n_components - G) <= 1}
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

    def _polish_on_all_rows(self) -> None:
        tasks = [self._task([model], most_iterations=2) for model in reversed(self._models)]
        self._update(rounds.polish, tasks, "Scoring on all rows")
        ranked = list(self._ranking())
        leaders = [self._task([model]) for model in ranked[:1]]
        self._update(rounds.polish, leaders, "Converging the leader")
        for models in (ranked[1:PACEMAKERS], ranked[PACEMAKERS:]):
            mark = min(self._ranking().values(), default=np.inf) + HOPELESS_GAP
            tasks = [self._task([m], target=(self._penalty(m) - mark) / 2) for m in models]
            self._update(rounds.polish, tasks, "Converging on all rows")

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

    def _deepen(self) -> None:
        visits = dict.fromkeys(self._models, 0)
        quiet = dict.fromkeys(self._models, 0)
        improved: dict[Model, None] = {}
        for _ in range(MOST_ROUNDS):
            models = [model for model in self._contenders() if quiet[model] < QUIET_ROUNDS]
            if not models:
                break
            before = self._ranking()
            tasks = [self._task([model], visits=visits[model]) for model in models]
            self._update(rounds.deepen, tasks, "Searching the contenders")
            after = self._ranking()
            for model in models:
                visits[model] += 1
                quiet[model] = quiet[model] + 1 if after[model] == before[model] else 0
                if not quiet[model]:
                    improved[model] = None
        self._update(rounds.polish, [self._task([model]) for model in improved], "Converging")
