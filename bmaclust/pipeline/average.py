"""The paper's method, from fits and checked options to an averaged result."""

from dataclasses import replace
from typing import Any

import numpy as np

from bmaclust.averaging.averages import (
    MOST_MEMBERSHIP_BYTES,
    average_memberships,
    average_parameters,
)
from bmaclust.averaging.reference import align_models, consensus_labels
from bmaclust.averaging.window import Consensus, Selection, select
from bmaclust.checks.average import with_findings
from bmaclust.custom.components import OwnParameters, own_fits
from bmaclust.em.grid import FitOptions
from bmaclust.em.results import FittedGrid
from bmaclust.model.ensemble import Ensemble
from bmaclust.model.mixture import Mixture
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.pipeline.draws import draw, draw_groups
from bmaclust.pipeline.options import AverageOptions
from bmaclust.pipeline.posterior_modes import posterior_modes
from bmaclust.pipeline.weights import ModelWeights, models_to_weight, weigh_models
from bmaclust.result.groups import average_result
from bmaclust.result.inference_data import Result, describe
from bmaclust.support.alerts import Finding
from bmaclust.support.limits import require_draws, require_memory
from bmaclust.support.parallel.workers import Workers, interruptibly
from bmaclust.weighting.methods import SamplingOptions
from bmaclust.weighting.tempered import tempered_scores

# A drawn mixture is some twenty Python objects, which take this much however small they are.
OBJECT_BYTES = 3000


def average_fits(
    grid: FittedGrid, weights: Any, options: AverageOptions, sampling: SamplingOptions
) -> Result:
    """Average a grid of fits into one clustering, by the steps of Wei and McNicholas."""
    _check_draws(grid, weights, options)
    cases, by_parameters = grid.data.cases, options.method == "parameters"

    # 1. Weight each model by its prior probability times its evidence.
    weighted = weigh_models(grid, weights, options, sampling)

    # 2. Keep the models in Occam's window, and 3. choose the reference among them.
    sizes = np.array([model.n_components for model in weighted.models])
    selection = select(weighted.log_weights, sizes, options.reference, options.occam, by_parameters)
    fits, mixtures = _selected_fits(weighted, selection, sampling)

    # 4. Merge each model's components, and match them to the reference's clusters.
    tempered = weighted.scores.method == "tempered"
    aligned = interruptibly(
        align_models, mixtures, selection, options.reference, options.match, cases, tempered
    )
    fits = {weighted.models[k]: fits[weighted.models[k]] for k in aligned.selection.used}

    # 5. Average the aligned memberships, or the matched parameters.
    mean = _mean_mixture(fits, aligned.ensemble) if by_parameters else None
    with Workers(None, sampling.n_jobs, None, sampling.progressbar) as workers:
        trust = weighted.log_probabilities(fits)
        average = interruptibly(average_memberships, aligned, trust, mean, workers)

    # 6. If asked, average draws from the models' posteriors in place of their fits.
    draws, doubts = None, list[Finding]()
    if options.draws:
        average, draws, doubts = draw(weighted, fits, aligned, average, options.draws, sampling)

    attrs = _attributes(weighted, options, sampling)
    result = interruptibly(
        average_result, weighted.table(), aligned, average, draws, mean, grid.data, attrs
    )
    if draws is not None:
        result.groups.update(
            interruptibly(draw_groups, draws.mixtures, grid.data.table, options, sampling.seed)
        )
    return with_findings(result, grid.data, [*grid.findings, *doubts], grid)


def _selected_fits(
    weighted: ModelWeights, selection: Selection, sampling: SamplingOptions
) -> tuple[dict[ModelSpec, Parameters], dict[int, Mixture]]:
    """The parameters of the models used and of the reference; and by position, their mixtures."""
    models = {k: weighted.models[k] for k in (*selection.used, selection.reference)}
    fits = fitted_parameters(weighted, list(models.values()), sampling)
    return fits, {k: Mixture.of(model, fits[model]) for k, model in models.items()}


def count_robust_clusters(grid: FittedGrid) -> int:
    """The number of clusters in the robust average of the fits, without the average."""
    scores = tempered_scores(grid).by_model
    models, log_weights = list(scores), np.array([score.log_value for score in scores.values()])
    selection = select(log_weights, np.zeros(len(scores), dtype=int), Consensus(), np.inf, False)
    used = [grid.mixture(models[k]) for k in selection.used]
    labels = consensus_labels(used, selection.weights[selection.used], grid.data.cases)[1]
    return max(int(labels.max()) + 1, grid.data.n_known)


def fitted_parameters(
    weighted: ModelWeights, models: list[ModelSpec], sampling: SamplingOptions
) -> dict[ModelSpec, Parameters]:
    """Each model's fit as stored, or its posterior mode if it has no maximum-likelihood fit.

    A model with a caller's own components has the fit that its evidence holds.
    """
    grid, own = weighted.grid, own_fits(weighted.samples)
    require_memory(
        len(models) * _bytes_to_stack(models),
        f"The covariances of {len(models):,} mixtures in {grid.data.n_columns:,} columns",
        "Narrow the window with a smaller occam.",
    )
    options = FitOptions(
        seed=sampling.seed,
        n_jobs=sampling.n_jobs,
        executor=sampling.executor,
        progressbar=sampling.progressbar,
    )
    unfitted = [m.unnamed for m in models if m not in own and m.unnamed not in grid.fitted]
    fits = grid.fitted | posterior_modes(grid, unfitted, sampling.prior, options)
    return {model: own[model] if model in own else fits[model.unnamed] for model in models}


def _mean_mixture(fits: dict[ModelSpec, Parameters], models: Ensemble) -> Ensemble:
    """The one mixture whose parameters are the weighted mean of the models' matched parameters."""
    if len({model.view for model in fits}) > 1:
        raise ValueError(
            "The window holds models of both views, whose parameters cannot be averaged. "
            'Use method="memberships", or one of transforms.'
        )
    if own := [model for model, fit in fits.items() if isinstance(fit, OwnParameters)]:
        raise ValueError(
            f"{own[0]} has components of your own, whose parameters cannot be averaged. "
            'Use method="memberships".'
        )
    model = replace(next(iter(fits)), noise=any(model.noise for model in fits))
    return Ensemble.of(Mixture.of(model, average_parameters(list(fits.values()), models)))


def _check_draws(grid: FittedGrid, weights: Any, options: AverageOptions) -> None:
    """Refuse draws that cannot be made or held, before any work is done."""
    data = grid.data
    models, count = models_to_weight(grid, weights), max(options.draws, 1)
    columns = 2 * options.log_likelihood + options.posterior_predictive * data.width
    memberships = 8 * data.n_rows * max(model.n_components + model.noise for model in models)
    each = OBJECT_BYTES + _bytes_to_stack(models) + 8 * round(data.size) * columns
    each += min(memberships, int(MOST_MEMBERSHIP_BYTES / count))
    require_draws(options.draws, each)
    if options.draws:
        data.observations()  # It refuses weights that are not whole counts.


def _bytes_to_stack(models: list[ModelSpec]) -> int:
    """The memory for one mixture in a stack, which is padded to the largest G and then copied."""
    return 40 * models[0].view.component_size * max(model.n_components for model in models)


def _attributes(
    weighted: ModelWeights, options: AverageOptions, sampling: SamplingOptions
) -> dict[str, Any]:
    grid = weighted.grid
    settings = {
        **{f"fit_{name}": value for name, value in grid.settings.items()},
        **options.settings(),
        "weights": weighted.scores.method,
        "standardize": grid.data.standardized,
        "log_jacobian": grid.data.cases.log_jacobian(grid.data.view),
        "random_seed": sampling.seed,
    }
    prior = weighted.scores.prior or (grid.prior if grid.settings.get("method") == "map" else None)
    attrs = describe("average", settings, sampling.prior if options.draws else prior)
    return attrs if weighted.uses_prior else attrs | {"prior": "build"}
