"""Fit a grid of models to a data set, and account for every one of them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.mixture import floors
from bmaclust.mixture.canonical import Canonical, canonicalize, restore
from bmaclust.mixture.feasibility import can_be_compact, check_size, why_skipped
from bmaclust.mixture.fitted import Outcome
from bmaclust.mixture.kernels.degeneracy import ABANDONED, CONVERGED, RUNNING
from bmaclust.mixture.kernels.records import (
    LOG_CERTAINTY,
    LOG_LIKELIHOOD,
    STATUS,
    Rows,
    lay_out_rows,
    read_parameters,
)
from bmaclust.mixture.options import Options
from bmaclust.mixture.racing import Objective
from bmaclust.mixture.rounds import MOST_ITERATIONS, Arena, Standings
from bmaclust.mixture.search import HOPELESS_GAP, Search
from bmaclust.mixture.starts import make_views, membership_moments, spaced_rows
from bmaclust.mixture.structures import Model
from bmaclust.support.arrays import Floats
from bmaclust.support.blas import single_threaded_blas
from bmaclust.support.workers import Workers, interruptibly

# Starts are tried on a sample of this many rows once there are twice as many. It holds about 25
# rows of a cluster with 0.5% of the data.
SAMPLE_ROWS, SAMPLE_ROWS_PER_COLUMN = 5000, 50

# Contenders are searched on a sample this many times as large, which tells close optima apart.
LARGE_SAMPLE_FACTOR = 5

STATUSES = {
    CONVERGED: ("ok", ""),
    RUNNING: (
        "not converged",
        f"EM was still climbing after {MOST_ITERATIONS} iterations, so the BIC is an upper bound. "
        "Pass its memberships as init to go on, or raise tol.",
    ),
    ABANDONED: (
        "stopped",
        f"EM was stopped early, on course to end over {HOPELESS_GAP:g} BIC points behind the best "
        "model, so the BIC is an upper bound. Fit this model alone to converge it.",
    ),
}

BLURRED = (
    "The exact posterior mode collapses onto tied values, so this is the mode with the data's "
    "rounding error added to each component's scatter."
)


def fit_grid(
    data: Dataset, models: Sequence[Model], options: Options, init: Sequence[Floats] = ()
) -> list[Outcome]:
    """An outcome for each model. `init` holds the caller's memberships."""
    check_size(data, models, options)
    canonical = interruptibly(canonicalize, data.working)
    n_distinct = round(canonical.novelty.sum())
    reasons = {model: why_skipped(model, data, n_distinct, options) for model in models}
    outcomes = {model: Outcome(model, "skipped", why) for model, why in reasons.items()}
    feasible = [model for model in models if not reasons[model]]
    if not feasible:
        return list(outcomes.values())
    compact = can_be_compact(feasible, data.n_columns, options)
    arena = interruptibly(_make_arena, canonical, options, compact)
    with single_threaded_blas():
        starts = [
            membership_moments(canonical.values, z[canonical.row_order], compact) for z in init
        ]

    def search(arena: Arena, models: Sequence[Model]) -> dict[Model, Outcome]:
        with Workers(arena, options.n_jobs, options.executor, options.progressbar) as workers:
            standings = Search(arena, models, workers).run(starts)
        found = interruptibly(list, _conclude(standings, canonical, options))
        return {outcome.model: outcome for outcome in found}

    outcomes |= search(arena, feasible)
    collapsed = [model for model in feasible if outcomes[model].parameters is None]
    if collapsed and options.prior is not None:
        blurred = interruptibly(_blur, arena, canonical, options)
        for model, outcome in search(blurred, collapsed).items():
            if outcome.parameters is not None:
                outcomes[model] = outcome._replace(reason=f"{BLURRED} {outcome.reason}".strip())
    return list(outcomes.values())


def _make_arena(canonical: Canonical, options: Options, compact: bool = False) -> Arena:
    values, order = canonical.values, canonical.column_order
    p = values.shape[1]
    rng = np.random.default_rng(options.seed)
    rows = lay_out_rows(values, canonical.novelty)
    base_floors = floors.base_floors(values, options.min_variance, compact=compact)
    size = max(SAMPLE_ROWS, SAMPLE_ROWS_PER_COLUMN * p)
    values, sample = _take_sample(canonical, rows, size, rng)
    prior = options.prior
    if prior is not None:
        mean = (prior.mean - canonical.centre)[order]
        prior = prior._replace(mean=mean, mean_sd=prior.mean_sd[order])
    objective = Objective(base_floors, prior, np.zeros(p))
    views = make_views(values, options.n_starts, compact, rng)
    large_sample = _take_sample(canonical, rows, LARGE_SAMPLE_FACTOR * size, rng)[1]
    settings = options.n_starts, options.tolerance, options.seed
    return Arena(rows, sample, large_sample, views, objective, *settings)


def _take_sample(
    canonical: Canonical, rows: Rows, size: int, rng: np.random.Generator
) -> tuple[Floats, Rows]:
    """`size` rows, as values and laid out; or all of them, unless there are twice as many."""
    n = len(canonical.values)
    if n <= 2 * size:
        return canonical.values, rows
    chosen = spaced_rows(n, size, rng)
    # A row that is common in the data is, in proportion, less common in the sample.
    novelty = np.minimum(canonical.novelty[chosen] * n / size, 1)
    return canonical.values[chosen], lay_out_rows(canonical.values[chosen], novelty)


def _blur(arena: Arena, canonical: Canonical, options: Options) -> Arena:
    """The arena with rounding error added to every scatter, in place of the floor for ties."""
    blur = floors.rounding_variance(canonical.values, options.min_variance)
    lower = floors.base_floors(canonical.values, options.min_variance, ties=False)
    return arena._replace(objective=arena.objective._replace(floors=lower, blur=blur))


def _conclude(standings: Standings, canonical: Canonical, options: Options) -> Iterator[Outcome]:
    p = len(canonical.centre)
    fitted: dict[int, dict[Model, list[Floats]]] = defaultdict(dict)
    for model, (best, rivals, rejection) in standings.items():
        if best is None:
            reason = floors.explain_rejection(rejection, model, p, options.min_variance)
            yield Outcome(model, "failed", reason)
        else:
            fitted[model.n_components][model] = [best, *rivals]
    for G, optima in fitted.items():
        stacked = np.array([flat for states in optima.values() for flat in states])
        mixtures = iter(restore(read_parameters(stacked, G, p), canonical))
        for model, states in optima.items():
            parameters, *others = islice(mixtures, len(states))
            status, reason = STATUSES[int(states[0][STATUS])]
            scores = float(states[0][LOG_LIKELIHOOD]), float(states[0][LOG_CERTAINTY])
            yield Outcome(model, status, reason, parameters, *scores, rivals=tuple(others))
