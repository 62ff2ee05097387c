"""Fit a grid of models to a data set, and account for every one of them."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.em.results import Outcome
from bmaclust.em.search import HOPELESS_GAP, MOST_ITERATIONS, Search, SearchData
from bmaclust.em.short_runs import OptimaByModel
from bmaclust.em.starts import FAINT, class_start, make_start_spaces
from bmaclust.model.canonical import Canonical, canonicalize, lay_out_by_pattern, restore
from bmaclust.model.family import family_of
from bmaclust.model.mixture import Mixture
from bmaclust.model.objective import FitRequest, Objective
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.resolution import MIN_VARIANCE
from bmaclust.model.runs import (
    ABANDONED,
    COLLAPSED,
    CONVERGED,
    LOG_CERTAINTY,
    LOG_LIKELIHOOD,
    RUNNING,
    SPURIOUS,
    STATUS,
    TOO_FEW_ROWS,
    Cause,
    Remarks,
)
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats
from bmaclust.support.limits import MAX_COMPONENTS, require_memory, require_within
from bmaclust.support.parallel.blas import single_threaded_blas
from bmaclust.support.parallel.workers import Workers, count_threads, interruptibly

N_STARTS = 6
TOLERANCE = 1e-8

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

NOT_SETTLED = "No fresh start reached this optimum again, so a better one may exist."


class FitOptions(NamedTuple):
    """The checked arguments of `fit`. `prior` is None for maximum likelihood.

    With `confirms`, the initial memberships are those of earlier fits, whose optima are replicated
    in place of a search.
    """

    n_starts: int = N_STARTS
    tolerance: float = TOLERANCE
    seed: int = 0
    prior: Hyperparameters | None = None
    min_variance: float = MIN_VARIANCE
    max_parameters: int | None = None
    n_jobs: int | None = -1
    executor: Any = None
    progressbar: bool = False
    confirms: bool = False

    def request(self, models: Sequence[ModelSpec], data: Dataset) -> FitRequest:
        """What a family needs to make its objective for these models."""
        return FitRequest(models, data, self.prior, self.min_variance)


def fit_grid(
    data: Dataset,
    models: Sequence[ModelSpec],
    options: FitOptions,
    init: Sequence[Floats] = (),
    rival: float = np.inf,
) -> list[Outcome]:
    """An outcome for each model, which all have the data's view, and noise or none.

    `init` holds the caller's memberships. `rival` is the best BIC, in this view, of other models.
    """
    family, *others = dict.fromkeys(map(family_of, models))
    if others:  # Each is searched alone, so that its fits do not depend on what else is listed.
        groups = [[m for m in models if m.family is own] for own in (family, *others)]
        for group in groups[1:]:
            check_size(data, group, options)
        return [outcome for group in groups for outcome in fit_grid(data, group, options, init)]
    apart = family.fitting.searched_first(options.request(models, data))
    if apart and options.n_starts > 1:
        rest = [model for model in models if model not in apart]
        check_size(data, rest, options)
        first = fit_grid(data, apart, options, init)
        ranked = sorted((o for o in first if o.parameters), key=lambda o: -o.bic(data.size))
        leaders = {o.model.n_components: o for o in ranked if o.model.n_components > 1}
        fits = {o.model: o.parameters for o in leaders.values() if o.parameters}
        seeds = [Mixture.of(*fit).memberships(data.cases) for fit in fits.items()]
        rival = min((o.bic(data.size) + 2 * o.model.log_jacobian for o in ranked), default=rival)
        return first + fit_grid(data, rest, options, [*init, *seeds], rival)
    check_size(data, models, options)
    canonical = interruptibly(canonicalize, data, models[0])
    reasons = {model: why_skipped(model, canonical.n_distinct, options) for model in models}
    outcomes = {
        model: Outcome(model, "skipped", " ".join(why.values()), causes=why)
        for model, why in reasons.items()
    }
    feasible = [model for model in models if not reasons[model]]
    if not feasible:
        return list(outcomes.values())
    objectives = family.fitting.objectives(canonical, options.request(feasible, data))
    shared = interruptibly(_search_data, canonical, interruptibly(next, objectives), options)
    form = shared.objective.form
    with single_threaded_blas():
        starts = [form.of_memberships(canonical.rows, z[canonical.row_order]) for z in init]
    if shared.classes is not None:
        starts.append(shared.classes + FAINT * shared.classes.sum(axis=0))

    def search(shared: SearchData, models: Sequence[ModelSpec]) -> dict[ModelSpec, Outcome]:
        with Workers(shared, options.n_jobs, options.executor, options.progressbar) as workers:
            own = Search(shared, models, workers, rival)
            found = own.confirm(starts) if options.confirms else own.run(starts)
        return interruptibly(_conclude, shared, found, canonical, options)

    outcomes |= search(shared, feasible)
    collapsed = [model for model in feasible if outcomes[model].parameters is None]
    if collapsed and (objective := interruptibly(next, objectives, None)):
        again = search(shared._replace(objective=objective), collapsed)
        outcomes |= {m: outcome for m, outcome in again.items() if outcome.parameters is not None}
    return list(outcomes.values())


def _search_data(canonical: Canonical, objective: Objective, options: FitOptions) -> SearchData:
    rng, rows = np.random.default_rng(options.seed), lay_out_by_pattern(canonical.rows)
    size = max(SAMPLE_ROWS, SAMPLE_ROWS_PER_COLUMN * len(canonical.centre))
    chosen, sample = canonical.sample(rows, size, rng)
    chosen = canonical.start_rows(chosen, rng)
    observed, among = canonical.rows.take(chosen), (canonical, chosen)
    spaces = make_start_spaces(observed, options.n_starts, objective.form, rng, among)
    return SearchData(
        rows=rows,
        sample=sample,
        large_sample=canonical.sample(rows, LARGE_SAMPLE_FACTOR * size, rng)[1],
        spaces=[spaces],
        objective=objective,
        classes=class_start(canonical.rows, objective.form),
        n_starts=options.n_starts,
        tolerance=options.tolerance,
        seed=options.seed,
    )


def _conclude(
    shared: SearchData, found: OptimaByModel, canonical: Canonical, options: FitOptions
) -> dict[ModelSpec, Outcome]:
    outcomes = {}
    fitted: dict[int, dict[ModelSpec, list[Floats]]] = defaultdict(dict)
    for model, (best, others, rejection, _) in found.items():
        if best is None:
            reason = explain_rejection(rejection, model, options.min_variance)
            causes = {Cause.COLLAPSED: reason} if rejection == COLLAPSED else {}
            outcomes[model] = Outcome(model, "failed", reason, causes=causes)
        else:
            fitted[model.n_components][model] = [best, *others]
    for G, optima in fitted.items():
        stacked = np.array([flat for states in optima.values() for flat in states])
        mixtures = iter(restore(shared.objective.layout(G).parameters(stacked), canonical))
        for model, states in optima.items():
            finished = [shared.objective.finish(model, m) for m in islice(mixtures, len(states))]
            (parameters, causes), *others_finished = finished
            status, reason = STATUSES[int(states[0][STATUS])]
            if not reason and not found[model].settled:
                causes[Cause.NOT_SETTLED] = NOT_SETTLED
            outcomes[model] = Outcome(
                model,
                status,
                " ".join([*causes.values(), reason]).strip(),
                parameters=parameters,
                log_likelihood=float(states[0][LOG_LIKELIHOOD]) + model.log_jacobian,
                log_certainty=float(states[0][LOG_CERTAINTY]),
                other_optima=tuple(other for other, _ in others_finished),
                causes=causes,
            )
    return outcomes


def explain_rejection(status: int, model: ModelSpec, min_variance: float) -> str:
    """Why no start of a model survived, given the commonest rejection."""
    needed = family_of(model).fitting.rows_needed(model)[0]
    causes = {
        COLLAPSED: f"a variance collapsed onto ties, or below {min_variance:g} of the data's",
        TOO_FEW_ROWS: f"a component held fewer than the {needed} distinct rows that it needs",
        SPURIOUS: "a component of very few rows was nearly flat, which is a spurious optimum",
    }
    if status == TOO_FEW_ROWS and needed == 1:
        return "Every start was degenerate: most often, a component emptied."
    return f"Every start was degenerate: most often, {causes[status]}."


def why_skipped(model: ModelSpec, n_distinct: int, options: FitOptions) -> Remarks:
    """The reason not to fit a model to data with this many distinct rows, or nothing."""
    if reason := model.family.why_unidentified(model):
        return {Cause.UNIDENTIFIED: reason}
    count = model.n_parameters
    if options.max_parameters is not None and count > options.max_parameters:
        reason = f"It has {count} parameters, more than max_parameters={options.max_parameters}."
        return {Cause.TOO_MANY_PARAMETERS: reason}
    needed = model.n_components
    if options.prior is None:
        needed = family_of(model).fitting.rows_needed(model)[1]
    if needed > n_distinct:
        reason = f"It needs at least {needed} distinct rows, and the data has {n_distinct}."
        return {Cause.TOO_FEW_ROWS: reason}
    return {}


def check_size(data: Dataset, models: Sequence[ModelSpec], options: FitOptions) -> None:
    """Refuse one family's models if they are past the limits, before any work is done."""
    family = family_of(models[0])
    models = [model for model in models if not why_skipped(model, data.n_rows, options)]
    n, p = data.n_rows, data.width
    most = max((model.n_components for model in models), default=1)
    # Seven copies of the rows and a few n × G matrices; three optima of each model, whole and flat;
    # and for each thread, the states of one set of starts.
    sizes = family.fitting.state_sizes(options.request(models, data))
    floats = n * (7 * p + 3 * most + 12) + 5 * sum(sizes)
    starts = 3 * options.n_starts + 2 * most + 12
    floats += count_threads(options.n_jobs) * starts * max(sizes, default=0)
    remedy = "Use fewer components, structures, columns or starts."
    require_within(most, MAX_COMPONENTS, "components", 8 * floats, remedy)
    require_memory(8 * floats, f"Fitting {len(models)} models to {n:,} × {p:,} values", remedy)
