"""The paper's method, from fits and checked options to an averaged result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bmaclust.averaging.alignment import Alignment
from bmaclust.averaging.averages import Average, average_memberships, average_parameters
from bmaclust.averaging.reference import (
    ALIGNED_ROWS,
    Member,
    Reference,
    consensus_labels,
    consensus_reference,
    model_reference,
    noise_width,
)
from bmaclust.averaging.window import Consensus, Selection, select
from bmaclust.data.cases import Cases
from bmaclust.em.grid import FitOptions, posterior_modes
from bmaclust.em.results import FittedGrid
from bmaclust.model.ensemble import Ensemble, component_moments
from bmaclust.model.mixture import Mixture
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.pipeline.checks import with_findings
from bmaclust.pipeline.draws import draw, draw_groups
from bmaclust.pipeline.options import AverageOptions
from bmaclust.pipeline.weights import ModelWeights, models_to_weight, weigh_models
from bmaclust.result.ensembles import ensemble_group
from bmaclust.result.groups import average_result, models_group
from bmaclust.result.inference_data import Result, describe
from bmaclust.support.arrays import Floats
from bmaclust.support.limits import require_draws, require_memory
from bmaclust.support.parallel.workers import Workers, interruptibly
from bmaclust.weighting.methods import SamplingOptions
from bmaclust.weighting.tempered import tempered_scores


def average_fits(
    grid: FittedGrid, weights: Any, options: AverageOptions, sampling: SamplingOptions
) -> Result:
    """Average a grid of fits into one clustering, by the steps of Wei and McNicholas."""
    _check_draws(grid, weights, options)
    cases, table, by_parameters = grid.data.cases, grid.data.table, options.method == "parameters"

    # 1. Weight each model: its prior probability times its evidence.
    weighted = weigh_models(grid, weights, options, sampling)

    # 2. Keep those in Occam's window, and 3. choose the reference among them.
    sizes = np.array([model.n_components for model in weighted.models])
    selection = select(weighted.log_weights, sizes, options.reference, options.occam, by_parameters)
    used = {k: weighted.models[k] for k in (*selection.used, selection.reference)}
    fits = fitted_parameters(grid, list(used.values()), sampling)
    mixtures = {k: Mixture.of(model, fits[model]) for k, model in used.items()}

    # 4. Merge each model's components, and match them to the reference's clusters.
    reference, alignments, models = interruptibly(align, mixtures, selection, options, cases)

    # 5. Average the aligned memberships, or the matched parameters.
    fits = {used[k]: fits[used[k]] for k in selection.used}
    mean = _mean_mixture(fits, models) if by_parameters else None
    averaged = average(
        models, weighted.log_probabilities(grid, fits), reference, cases, sampling, mean
    )

    # 6. If asked, replace the fits by draws from their posteriors.
    predictor, draws, findings = mean or models, None, list(grid.findings)
    if options.draws:
        averaged, draws, doubts = draw(
            grid, weighted, fits, models, averaged, reference, options.draws, sampling
        )
        predictor, findings = draws.mixtures, findings + doubts

    components = interruptibly(_describe_components, models, cases)
    groups = {
        "models": models_group(
            weighted.table(grid), selection, alignments, averaged, components, table
        ),
        "predictor": ensemble_group(predictor, grid.data),
        **({} if predictor is models else {"fits": ensemble_group(models, grid.data)}),
        **interruptibly(draw_groups, predictor, table, options, sampling.seed),
    }
    attrs = _attributes(grid, weighted, options, sampling)
    result = average_result(averaged, selection, reference, models, draws, table, groups, attrs)
    return with_findings(result, grid.data, findings)


def align(
    members: dict[int, Any], selection: Selection, options: AverageOptions, cases: Cases
) -> tuple[Reference, list[Alignment], Ensemble]:
    """The reference that the options ask for, and the models used as they are aligned to it."""
    used, shares = [members[k] for k in selection.used], selection.weights[selection.used]
    if isinstance(options.reference, Consensus):
        reference = consensus_reference(used, shares, cases, options.reference.n_clusters)
    else:
        reference = model_reference(members[selection.reference], cases, options.match)
    alignments = [reference.align(member, noise_width(used)) for member in used]
    return reference, alignments, Ensemble(shares, used, [own.shares for own in alignments])


def average(
    models: Ensemble,
    log_probabilities: Floats,
    reference: Reference,
    cases: Cases,
    sampling: SamplingOptions,
    mean: Ensemble | None = None,
) -> Average:
    """`average_memberships`, on this machine's threads. A consensus may use very many models."""
    with Workers(None, sampling.n_jobs, None, sampling.progressbar) as workers:
        required = reference.losses is None
        return interruptibly(
            average_memberships, models, log_probabilities, cases, workers, required, mean
        )


def count_robust_clusters(grid: FittedGrid) -> int:
    """The number of clusters in the robust average of the fits, without the average."""
    scores = tempered_scores(grid).by_model
    models, log_weights = list(scores), np.array([score.log_value for score in scores.values()])
    selection = select(log_weights, np.zeros(len(scores), dtype=int), Consensus(), np.inf, False)
    used: Sequence[Member] = [grid.mixture(models[k]) for k in selection.used]
    labels = consensus_labels(used, selection.weights[selection.used], grid.data.cases)[1]
    return max(int(labels.max()) + 1, grid.data.n_known)


def fitted_parameters(
    grid: FittedGrid, models: list[ModelSpec], sampling: SamplingOptions
) -> dict[ModelSpec, Parameters]:
    """Each model's fit as stored, or its posterior mode if it has no maximum-likelihood fit."""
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
    unfitted = [model for model in models if model not in grid.fitted]
    modes = posterior_modes(grid, unfitted, sampling.prior, options)
    return {model: modes[model] if model in modes else grid.fitted[model] for model in models}


def _mean_mixture(fits: dict[ModelSpec, Parameters], models: Ensemble) -> Ensemble:
    """The one mixture whose parameters are the weighted mean of the models' matched parameters."""
    if len({model.view for model in fits}) > 1:
        raise ValueError(
            "The window holds models of both views, whose parameters cannot be averaged. "
            'Use method="memberships", or one of transforms.'
        )
    model = replace(next(iter(fits)), noise=any(model.noise for model in fits))
    return Ensemble.of(Mixture.of(model, average_parameters(list(fits.values()), models)))


def _describe_components(models: Ensemble, cases: Cases) -> list[Any]:
    sample = cases if len(cases) <= ALIGNED_ROWS else cases.spread(ALIGNED_ROWS)
    return [component_moments(mixture, sample) for mixture in models.mixtures]


def _check_draws(grid: FittedGrid, weights: Any, options: AverageOptions) -> None:
    """Refuse draws that cannot be made or held, before any work is done."""
    data = grid.data
    columns = options.log_likelihood + options.posterior_predictive * data.n_columns
    each = _bytes_to_stack(models_to_weight(grid, weights)) + 8 * round(data.size) * columns
    require_draws(options.draws, each)
    if options.draws:
        data.observations()  # It refuses weights that are not whole.


def _bytes_to_stack(models: list[ModelSpec]) -> int:
    """The memory for one mixture in a stack, which is padded to the largest G and copied thrice."""
    return 32 * max(model.n_components * (model.n_columns + 1) ** 2 for model in models)


def _attributes(
    grid: FittedGrid, weighted: ModelWeights, options: AverageOptions, sampling: SamplingOptions
) -> dict[str, Any]:
    settings = {
        **{f"fit_{name}": value for name, value in grid.settings.items()},
        **options.settings(),
        "weights": weighted.scores.method,
        "standardize": grid.data.standardized,
        "random_seed": sampling.seed,
    }
    attrs = describe(
        "average", settings, sampling.prior if options.draws else weighted.scores.prior
    )
    return attrs if weighted.samples is None else attrs | {"prior": "build"}
