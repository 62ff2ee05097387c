"""From fits and checked options to an averaged result: weight, select, align, average, describe."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.averaging.alignment import Alignment, Clustering
from bmaclust.averaging.averages import average_clusterings, average_parameters
from bmaclust.averaging.reference import (
    ALIGNED_ROWS,
    ClusteringOf,
    Population,
    Reference,
    align_models,
    consensus_labels,
    consensus_reference,
    model_reference,
)
from bmaclust.averaging.window import Consensus, Selection, select
from bmaclust.em.grid import FitOptions, posterior_modes
from bmaclust.em.results import FittedGrid, Outcome, model_keys
from bmaclust.model.density import evaluate_fitted, in_user_units
from bmaclust.model.ensemble import Ensemble, Mixture, stack_mixtures
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.pipeline.checks import check_average
from bmaclust.pipeline.draws import log_likelihood_group, predictive_group, with_draws
from bmaclust.pipeline.options import AverageOptions
from bmaclust.pipeline.weights import ModelWeights, model_weights, models_to_weight, own_samples
from bmaclust.result.assembly import Averaged, assemble, describe_clusters
from bmaclust.result.inference_data import Result, describe
from bmaclust.support.limits import require_draws, require_memory
from bmaclust.support.parallel.workers import Workers, interruptibly
from bmaclust.weighting.draws import draw_models
from bmaclust.weighting.methods import SamplingOptions, open_screening
from bmaclust.weighting.tempered import tempered_scores


def average_result(
    grid: FittedGrid, weights: Any, options: AverageOptions, sampling: SamplingOptions
) -> Result:
    """`average`, before the result is wrapped for ArviZ and its findings are announced."""
    data, by_parameters = grid.data, options.method == "parameters"
    options.check_noise(grid.has_noise)
    columns = options.log_likelihood + options.posterior_predictive * data.n_columns
    each = _bytes_to_stack(models_to_weight(grid, weights)) + 8 * round(data.size) * columns
    require_draws(options.draws, each)
    if options.draws:
        data.observations()  # It refuses weights that are not whole, before any work.
    weighted = model_weights(grid, weights, options, sampling)
    models, sizes = weighted.models, np.array([model.n_components for model in weighted.models])
    selection = select(weighted.log_weights, sizes, options.reference, options.occam, by_parameters)
    used, shares = [models[k] for k in selection.used], selection.weights[selection.used]
    require_memory(
        len(used) * _bytes_to_stack(used),
        f"The covariances of {len(used):,} mixtures in {data.n_columns:,} columns",
        "Narrow the window with a smaller occam.",
    )
    if by_parameters and len({model.view for model in used}) > 1:
        raise ValueError(
            "The window holds models of both views, whose parameters cannot be averaged. "
            'Use method="memberships", or one of transforms.'
        )
    mixtures = mixtures_for(grid, [*used, models[selection.reference]], sampling)
    clustering_of, population = _clusterings(grid, models, mixtures), _population(grid)
    population = population._replace(has_noise=any(model.noise for model in used))
    reference, alignments = interruptibly(
        find_reference, clustering_of, selection, options, population
    )
    members = [
        Mixture(m.view, mixtures[m], a.shares, m.noise)
        for m, a in zip(used, alignments, strict=True)
    ]
    fits = Ensemble(shares, members)
    predictor, reported = fits, None
    if by_parameters:
        mean = average_parameters([mixtures[m].expanded() for m in used], alignments, shares)
        predictor = Ensemble(
            np.ones(1),
            [Mixture(used[0].view, mean, np.eye(len(mean.weights)), population.has_noise)],
        )
        reported = interruptibly(predictor.evaluate, data.table.values, data.table.classes)[0]
    sample, optional = data.spread_rows(ALIGNED_ROWS), reference.losses is not None
    with Workers(None, sampling.n_jobs, None, sampling.progressbar) as workers:
        average = interruptibly(
            average_clusterings,
            clustering_of,
            selection,
            alignments,
            population,
            workers,
            reported,
            optional,
        )
    facts, selection = _describe_models(grid, weighted, selection)
    values, variances = interruptibly(predictor.impute, data.table.values, data.table.classes)
    averaged = Averaged(
        facts=facts,
        selection=selection,
        average=average,
        clusters=interruptibly(describe_clusters, average, values, variances),
        losses=reference.losses,
        mixtures=stack_mixtures(
            [in_user_units(mixtures[m], grid.views[m.view], m, sample) for m in used]
        ),
        predictor=predictor,
        fits=fits,
    )
    attrs, findings = _attributes(grid, weighted, options, sampling), list(grid.findings)
    if (own := own_samples(weights)) is not None:
        attrs["prior"] = "build"
    if options.draws:
        with open_screening(grid, sampling) as screening:
            draws = draw_models(
                screening, {m: mixtures[m] for m in used}, shares, options.draws, own
            )
        drawn = [
            (grid.views[used[k].view], used[k], mixture)
            for k, mixture in zip(draws.sources, draws.mixtures, strict=True)
        ]
        rng = np.random.default_rng(sampling.seed)
        averaged = interruptibly(with_draws, averaged, drawn, draws.sources, reference, values, rng)
        findings += draws.findings
    findings += check_average(averaged, data, attrs, grid.findings)
    result = assemble(averaged, data.table, data, attrs, findings)
    if options.log_likelihood and averaged.predictor is not None:
        group = interruptibly(log_likelihood_group, averaged.predictor, data)
        result.groups["log_likelihood"] = group
    if options.posterior_predictive and averaged.predictor is not None:
        group = interruptibly(predictive_group, averaged.predictor, data, sampling.seed)
        result.groups["posterior_predictive"] = group
    return result


def find_reference(
    clustering_of: ClusteringOf,
    selection: Selection,
    options: AverageOptions,
    population: Population,
) -> tuple[Reference, list[Alignment]]:
    """The reference that the options ask for, and the alignment to it of each model used."""
    if isinstance(options.reference, Consensus):
        count = options.reference.n_clusters
        reference = consensus_reference(clustering_of, selection, population, count)
    else:
        reference = model_reference(clustering_of, selection.reference, options.match, population)
    return reference, align_models(clustering_of, selection, reference)


def count_robust_clusters(grid: FittedGrid) -> int:
    """The number of clusters in the robust average of the fits, without the average."""
    scores = tempered_scores(grid).by_model
    log_weights = np.array([score.log_value for score in scores.values()])
    selection = select(log_weights, np.zeros(len(scores), dtype=int), Consensus(), np.inf, False)
    clustering_of = _clusterings(grid, list(scores), grid.fitted)
    labels = consensus_labels(clustering_of, selection, _population(grid))[1]
    return max(int(labels.max()) + 1, grid.data.n_known)


def _population(grid: FittedGrid) -> Population:
    return Population(grid.data.weights, grid.data.spread_rows, grid.data.n_known, grid.has_noise)


def mixtures_for(
    grid: FittedGrid, models: list[ModelSpec], sampling: SamplingOptions
) -> dict[ModelSpec, Parameters]:
    """Each model's fit as stored, or its posterior mode if it has no maximum-likelihood fit."""
    options = FitOptions(
        seed=sampling.seed,
        n_jobs=sampling.n_jobs,
        executor=sampling.executor,
        progressbar=sampling.progressbar,
    )
    modes = posterior_modes(
        grid, [m for m in models if m not in grid.fitted], sampling.prior, options
    )
    return {model: modes[model] if model in modes else grid.fitted[model] for model in models}


def _clusterings(
    grid: FittedGrid, models: list[ModelSpec], mixtures: Mapping[ModelSpec, Parameters]
) -> ClusteringOf:
    def clustering_of(position: int, rows: Any) -> Clustering:
        model, mixture = models[position], mixtures[models[position]]
        memberships = evaluate_fitted(grid.views[model.view], model, mixture, rows)[0]
        return Clustering(memberships, mixture.weights, mixture.means)

    return clustering_of


def _bytes_to_stack(models: Iterable[ModelSpec]) -> int:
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
    return describe("average", settings, sampling.prior if options.draws else weighted.scores.prior)


def _describe_models(
    grid: FittedGrid, weighted: ModelWeights, selection: Selection
) -> tuple[pd.DataFrame, Selection]:
    """A row of facts for each model, and the selection with each score's reason for no weight."""
    models, scores = weighted.models, weighted.scores
    outcomes = [grid.outcomes.get(model, Outcome(model, "")) for model in models]
    values, errors, statuses, reasons, counts = zip(*scores.by_model.values(), strict=True)
    priors = np.exp(weighted.log_priors)
    columns = {
        **model_keys(models),
        "n_parameters": [model.n_parameters for model in models],
        "log_likelihood": [outcome.log_likelihood for outcome in outcomes],
        "bic": [grid.bic(model) for model in models],
        "log_evidence": values if scores.is_evidence else np.nan,
        "mcse": errors,
        "status": statuses,
        "reason": reasons,
        "prior_probability": priors / priors.sum(),
        "probability": selection.shares if scores.is_probability else np.nan,
    }
    why = [w if c else s for w, c, s in zip(selection.why_unused, counts, statuses, strict=True)]
    return pd.DataFrame(columns, [str(m) for m in models]), selection._replace(why_unused=why)
