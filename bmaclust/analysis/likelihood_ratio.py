"""The parametric bootstrap of the likelihood ratio between G − 1 and G components.

The ratio has no χ² law, since the smaller model lies on the edge of the larger. So tables are drawn
from the smaller fit, and both models are fitted to each (McLachlan, 1987). A weaker search there
than on the data would give small ratios and false rejections, so each table gets the whole search.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmaclust.data.cases import Cases
from bmaclust.data.dataset import Dataset
from bmaclust.em.grid import N_STARTS, TOLERANCE, FitOptions, fit_grid
from bmaclust.em.results import FittedGrid
from bmaclust.model.mixture import Mixture
from bmaclust.model.prior import Prior, resolve_prior
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.workers import Workers


class Bootstrap(NamedTuple):
    """What all replicates share. `nulls` gives each larger model's smaller one, with its fit."""

    nulls: dict[ModelSpec, tuple[ModelSpec, Mixture]]
    observations: Cases
    data: Dataset
    prior: Prior | None
    options: FitOptions


class RatioTest(NamedTuple):
    """A p-value and its Monte Carlo error.

    `replicates` counts the tables to which both models could be fitted, as they were to the data.
    """

    p: float
    mcse: float
    replicates: int


def bootstrap_ratios(
    grid: FittedGrid, smaller: Mapping[ModelSpec, ModelSpec], count: int, options: FitOptions
) -> dict[ModelSpec, RatioTest]:
    """Test each model against its `smaller` one. Of `options`, the seed and workers are used."""
    data, settings = grid.data, grid.settings
    search = FitOptions(
        n_starts=int(settings.get("n_starts", N_STARTS)),
        tolerance=float(settings.get("tol", TOLERANCE)),
        seed=options.seed,
        min_variance=grid.min_variance,
        n_jobs=1,
    )
    shared = Bootstrap(
        {model: (null, grid.mixture(null)) for model, null in smaller.items()},
        data.cases.observations(),
        data,
        grid.prior if settings.get("method") == "map" else None,
        search,
    )
    tasks = [(model, number) for model in smaller for number in range(count)]
    with Workers(shared, options.n_jobs, options.executor, options.progressbar) as workers:
        ratios = np.reshape(workers.map(_replicate, tasks, "Bootstrapping"), (-1, count))
    fitted = {model: outcome.log_likelihood for model, outcome in grid.outcomes.items()}
    return {
        model: _test(2 * (fitted[model] - fitted[null]), own)
        for (model, null), own in zip(smaller.items(), ratios, strict=True)
    }


def _replicate(shared: Bootstrap, task: tuple[ModelSpec, int]) -> float:
    """The statistic on one table from the smaller fit, or NaN if either model has no fit there."""
    model, number = task
    null, mixture = shared.nulls[model]
    rng = np.random.default_rng([shared.options.seed, *model.seed, number])
    rows = mixture.replicate(shared.observations, len(shared.observations), rng)
    data = shared.data.with_rows(rows).transformed(model.view.name)
    data = data.with_noise_box() if model.noise else data
    prior = None if shared.prior is None else resolve_prior(shared.prior, data)
    pair = [replace(own, view=data.view) for own in (null, model)]
    fewer, more = fit_grid(data, pair, shared.options._replace(prior=prior))
    return 2 * (more.log_likelihood - fewer.log_likelihood)


def _test(statistic: float, ratios: Floats) -> RatioTest:
    if not (count := int(np.isfinite(ratios).sum())):
        return RatioTest(np.nan, np.nan, 0)
    p = float(1 + np.sum(ratios >= statistic)) / (1 + count)
    return RatioTest(p, float(np.sqrt(p * (1 - p) / count)), count)
