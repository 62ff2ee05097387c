"""The parametric bootstrap of the likelihood ratio between G − 1 and G components.

The ratio has no χ² law, since the smaller model lies on the edge of the larger. So tables are drawn
from the smaller fit, and both models are fitted to each (McLachlan, 1987). A weaker search there
than on the data would give small ratios and false rejections, so the tables get the rounds of the
same search, for as long as they might yet reach the data's ratio. Small Gaussian tables go through
each round together, since one is too little work for a call of compiled code.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.cases import Cases
from bmaclust.data.dataset import Dataset
from bmaclust.em.grid import N_STARTS, TOLERANCE, FitOptions, fit_grid
from bmaclust.em.results import FittedGrid
from bmaclust.em.search import LARGE_WORK, PairSearch, SearchData, most_gain
from bmaclust.em.starts import make_start_spaces
from bmaclust.families.gaussian.em import GaussianObjective
from bmaclust.families.gaussian.structures import STRUCTURES
from bmaclust.model.canonical import TREE_ROWS
from bmaclust.model.mixture import Mixture
from bmaclust.model.prior import Hyperparameters, Prior, resolve_prior
from bmaclust.model.resolution import ScaleRows
from bmaclust.model.rows import Observations, lay_out_rows
from bmaclust.model.runs import Cause
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats
from bmaclust.support.lanes import aligned_zeros
from bmaclust.support.parallel.workers import Workers, interruptibly

# So many small tables are searched together.
TABLES_AT_ONCE = 25
# A table is far below the statistic if it is short by this many times `most_gain`. On the tables
# behind that bound, no whole ratio reached half as much.
FAR_BELOW = 3
# A fit is another optimum if its log L differs by this much.
OTHER_OPTIMUM = 0.05


class Bootstrap(NamedTuple):
    """What all replicates share.

    `tests` gives for each larger model its smaller one, that one's fit, and the data's statistic.
    """

    tests: dict[ModelSpec, tuple[ModelSpec, Mixture, float]]
    observations: Cases
    data: Dataset
    settings: Mapping[str, Any]
    prior: Prior | None
    options: FitOptions


class RatioTest(NamedTuple):
    """A p-value and its Monte Carlo error.

    `replicates` counts the tables to which both models could be fitted, as they were to the data.
    """

    p: float
    mcse: float
    replicates: int


def _search_options(grid: FittedGrid, seed: int) -> FitOptions:
    """The settings with which the grid was searched, for one thread."""
    n_starts, tolerance = (
        grid.settings.get("n_starts", N_STARTS),
        grid.settings.get("tol", TOLERANCE),
    )
    return FitOptions(
        int(n_starts), float(tolerance), seed, min_variance=grid.min_variance, n_jobs=1
    )


def _resolved_prior(
    settings: Mapping[str, Any], prior: Prior | None, data: Dataset
) -> Hyperparameters | None:
    return resolve_prior(prior, data) if settings.get("method") == "map" else None


def replicate_optima(
    grid: FittedGrid, models: Collection[ModelSpec], options: FitOptions
) -> tuple[FittedGrid, set[ModelSpec]]:
    """Run fresh starts for converged fits of one structure, with the options' seed and workers.

    Returns the grid with any better optima, and the models whose optimum was not reached again.
    """
    fitted = [m for m in models if m.n_components > 1 and grid.outcomes[m].status == "ok"]
    if not fitted or grid.settings.get("method") == "supplied":
        return grid, set(fitted)
    data, tolerance = grid.views[fitted[0].view], _search_options(grid, 0).tolerance
    prior = _resolved_prior(grid.settings, grid.prior, data)
    options = options._replace(
        tolerance=tolerance, prior=prior, min_variance=grid.min_variance, confirms=True
    )
    outcomes, doubtful = dict(grid.outcomes), set()
    for new in fit_grid(
        data, fitted, options, [interruptibly(grid.memberships, m) for m in fitted]
    ):
        gain = new.log_likelihood - outcomes[new.model].log_likelihood
        if (gain if prior is None else abs(gain)) > OTHER_OPTIMUM:
            outcomes[new.model], gain = new, 0.0
        if Cause.NOT_SETTLED in new.causes or not abs(gain) <= OTHER_OPTIMUM:
            doubtful.add(new.model)
    return replace(grid, outcomes=outcomes), doubtful


def bootstrap_ratios(
    grid: FittedGrid,
    better: FittedGrid,
    smaller: Mapping[ModelSpec, ModelSpec],
    count: int,
    options: FitOptions,
) -> dict[ModelSpec, RatioTest]:
    """Test each model against its `smaller` one. Of `options`, the seed and workers are used.

    `better` is the grid after `replicate_optima`. The tables are not searched for that long, so a
    statistic is taken from it only where it is the smaller.
    """
    tests = {}
    for model, null in smaller.items():
        gains = (
            g.outcomes[model].log_likelihood - g.outcomes[null].log_likelihood
            for g in (grid, better)
        )
        tests[model] = null, better.mixture(null), 2 * min(gains)
    data, search = grid.data, _search_options(grid, options.seed)
    shared = Bootstrap(tests, data.cases.observations(), data, grid.settings, grid.prior, search)
    is_small = all(_can_be_stacked(model, shared) for model in tests)
    size, function = (TABLES_AT_ONCE, _stacked_ratios) if is_small else (1, _ratio)
    tasks = [(model, k, min(size, count - k)) for model in tests for k in range(0, count, size)]
    with Workers(shared, options.n_jobs, options.executor, options.progressbar) as workers:
        ratios = np.concatenate(workers.map(function, tasks, "Bootstrapping")).reshape(-1, count)
    return {m: _test(tests[m][2], own) for m, own in zip(tests, ratios, strict=True)}


def _can_be_stacked(model: ModelSpec, shared: Bootstrap) -> bool:
    """Whether the tables are small, and need nothing of their own but their values."""
    data, n, p = shared.data, len(shared.observations), model.n_columns
    is_plain = model.structure in STRUCTURES and not model.variant and not model.view.categories
    is_small = 2 * p < n <= TREE_ROWS and n * p * p < LARGE_WORK / 2
    is_clean = data.is_complete and not data.far.any()
    return is_plain and is_small and is_clean and shared.settings.get("method") != "map"


def _stacked_ratios(shared: Bootstrap, task: tuple[ModelSpec, int, int]) -> Floats:
    """The statistic on each of some tables from the smaller fit, which are searched together.

    If the data's statistic is very large, one start shows most tables to be far below it, and only
    the others are searched in full.
    """
    (model, first, count), options, n = task, shared.options, len(shared.observations)
    _, mixture, statistic = shared.tests[model]
    rng = np.random.default_rng([options.seed, *model.seed, first])
    tables = mixture.simulate(count * n, rng)[0].values.reshape(count, n, -1)
    tables = tables - tables.mean(axis=1, keepdims=True)
    if shared.data.standardized:
        tables /= tables.std(axis=1, ddof=1, keepdims=True)
    ratios, far = np.full(count, np.nan), FAR_BELOW * most_gain(model)
    if statistic > far:
        ratios = _search_together(shared, model, tables, 1, rng)
    if (is_open := ~(ratios + far < statistic)).any():
        ratios[is_open] = _search_together(shared, model, tables[is_open], options.n_starts, rng)
    return ratios


def _search_together(
    shared: Bootstrap, model: ModelSpec, tables: Floats, n_starts: int, rng: np.random.Generator
) -> Floats:
    """The statistic on each of the `tables` (T, n, p)."""
    (null, _, statistic), options, (T, n, _) = shared.tests[model], shared.options, tables.shape
    # Drawn rows have no ties and no far values, so one table's floors serve for all.
    scale = ScaleRows(tables[0], tables[0], np.ones(n))
    objective = GaussianObjective.of(scale, [null, model], None, options.min_variance)
    observed = [Observations(table, np.ones(n), np.ones(n)) for table in tables]
    rows = lay_out_rows(observed[0])
    columns = aligned_zeros(T, *rows.values.shape)
    columns[..., :n] = tables.mT
    objective = replace(objective, tables=columns)
    spaces = [make_start_spaces(own, n_starts, objective.form, rng) for own in observed]
    seed = int(rng.integers(2**32))
    data = SearchData(rows, rows, rows, spaces, objective, None, n_starts, options.tolerance, seed)
    pairs = [replace(own, table=table) for table in range(T) for own in (null, model)]
    with Workers(data, n_jobs=1) as workers:
        (search := PairSearch(data, pairs, workers, statistic)).run(())
    return search.ratios()


def _ratio(shared: Bootstrap, task: tuple[ModelSpec, int, int]) -> Floats:
    """The statistic (1,) on one table from the smaller fit, or NaN if either model has no fit."""
    model, number, _ = task
    null, mixture, _ = shared.tests[model]
    rng = np.random.default_rng([shared.options.seed, *model.seed, number])
    rows = mixture.replicate(shared.observations, len(shared.observations), rng)
    data = shared.data.with_rows(rows).transformed(model.view.name)
    data = data.with_noise_box() if model.noise else data
    prior = _resolved_prior(shared.settings, shared.prior, data)
    pair = [replace(own, view=data.view) for own in (null, model)]
    fewer, more = fit_grid(data, pair, shared.options._replace(prior=prior))
    return np.array([2 * (more.log_likelihood - fewer.log_likelihood)])


def _test(statistic: float, ratios: Floats) -> RatioTest:
    if not (count := int(np.isfinite(ratios).sum())):
        return RatioTest(np.nan, np.nan, 0)
    p = float(1 + np.sum(ratios >= statistic)) / (1 + count)
    return RatioTest(p, float(np.sqrt(p * (1 - p) / count)), count)
