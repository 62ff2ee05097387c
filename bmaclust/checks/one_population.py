"""Set the best mixture against the best single population.

A diagonal mixture of G components has the covariance of a model with G − 1 factors, at about the
same number of parameters (Bauer and Curran, 2004). The 14 structures hold no such single Gaussian,
so BIC buys correlation with components, as it buys skew. Here single Gaussians get factors and
powers. If one of them leads, so do the mixtures, which may then lead again.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmaclust.data.cases import Cases
from bmaclust.data.dataset import Dataset
from bmaclust.data.views import PLAIN, POWER, View, power_view
from bmaclust.em.grid import FitOptions, fit_grid
from bmaclust.em.results import FittedGrid
from bmaclust.model.spec import ModelSpec, distinct_model
from bmaclust.support.arrays import TINY, Floats

# The numbers of factors that a single Gaussian is given, a few at a time.
FACTOR_STAGES = (0, 2), (3, 4), (5, 8)
# Whole covariance matrices are tried up to these numbers of columns: one, and one per component.
MOST_FULL_COLUMNS, MOST_MIXED_FULL_COLUMNS = 200, 16
# Single Gaussians are screened on at most this many rows. If those are a sample, or have
# drawn cells, a model is given this many BIC points per row as the benefit of the doubt.
SCREENED_ROWS, SLACK_PER_ROW = 1000, 0.1
# Powers are tried if some column's skewness is this many standard errors.
SKEWNESS_ERRORS = 2.0
# An error of a BIC point changes no verdict, so these fits need not converge far.
TOLERANCE = 1e-5


def one_population_leads(grid: FittedGrid) -> tuple[ModelSpec, ModelSpec, float] | None:
    """The best single Gaussian, the best mixture tried, and the Gaussian's lead in BIC, if any."""
    bics = {model: grid.bic(model) for model in grid.fitted}
    best = next(model for model in bics if model.n_components > 1)
    views = {data.view.name: data for data in grid.views.values()}
    for name, bounds in _bounds_of_singles(grid, best).items():
        if name not in views:
            data = grid.data.transformed(name)
            views[name] = data.with_noise_box() if best.noise else data
            # On skewed clusters, the best mixture gains enough in this view to settle the matter.
            bics |= _fit(grid, views[name], [best], best.noise, start_from(grid, best))
        mark = min(bic for model, bic in bics.items() if model.n_components > 1)
        singles = [model for model, bound in bounds.items() if bound < mark]
        bics |= _fit_singles(grid, views[name], singles, best.noise)
    if (single := min(bics, key=bics.__getitem__)).n_components > 1:
        return None
    leaders = {m.n_components: m for m in reversed(grid.fitted) if m.view == best.view}
    counts = sorted({2, min(3, best.n_components), best.n_components})
    starts = [start_from(grid, leaders[G]) for G in counts if G in leaders]
    mixtures = _rival_mixtures(single, best, counts)
    bics |= _fit(grid, views[single.view.name], mixtures, best.noise, *starts)
    mixture = min((model for model in bics if model.n_components > 1), key=bics.__getitem__)
    lead = bics[mixture] - bics[single]
    return (single, mixture, lead) if lead > 0 else None


def start_from(grid: FittedGrid, model: ModelSpec) -> Floats:
    """A fit's memberships as a start for EM, in which no component is empty."""
    return grid.memberships(model) + TINY**0.1


def trial_bics(
    grid: FittedGrid, data: Dataset, models: list[ModelSpec], starts: Sequence[Floats]
) -> dict[ModelSpec, float]:
    """The BIC of each model that can be fitted from one start, under the grid's floor."""
    options = FitOptions(1, TOLERANCE, min_variance=grid.min_variance, n_jobs=1)
    outcomes = fit_grid(data, models, options, starts)
    return {own.model: own.bic(data.size) for own in outcomes if own.parameters is not None}


def _bounds_of_singles(grid: FittedGrid, best: ModelSpec) -> dict[str, dict[ModelSpec, float]]:
    """In each view, the single Gaussians that might beat `best`, with lower bounds of their BIC.

    None is likelier than the one with a whole covariance matrix, which has a closed form. On
    clustered data that rules them all out, and nothing is fitted.
    """
    data, mixture = grid.data, grid.mixture(best)
    sample = mixture.complete(data.cases.spread(SCREENED_ROWS), np.random.default_rng(0))
    if best.noise:
        sample = sample.take(mixture.memberships(sample).argmax(axis=1) < best.n_components)
    if len(sample) < 3 or not np.ptp(sample.values, axis=0).all():
        return {}
    n, mark, views = data.size, mixture.log_density(sample).mean(), {PLAIN: data.view}
    if skewness(sample.values).max() > SKEWNESS_ERRORS * np.sqrt(6 / len(sample)):
        fitted = next((view for view in grid.views if view.name == POWER), None)
        views = {POWER: fitted or power_view(sample.values, data.view, sample.weights)} | views
    slack = 0 if len(sample) == n and data.is_complete else SLACK_PER_ROW
    found: dict[str, dict[ModelSpec, float]] = {}
    for name, view in views.items():
        gain = n * (2 * (_best_log_density(sample, view) - mark) + slack)
        most = best.n_parameters - 2 * best.noise + gain / np.log(n)
        for model in _singles(view) if most > data.n_columns else ():
            if (spare := most - model.n_parameters) > 0:
                found.setdefault(name, {})[model] = grid.bic(best) - spare * np.log(n)
    return found


def skewness(values: Floats) -> Floats:
    """The absolute value of each column's skewness."""
    scores = (values - values.mean(axis=0)) / values.std(axis=0)
    return np.abs(np.mean(scores * scores * scores, axis=0))


def _best_log_density(sample: Cases, view: View) -> float:
    """The greatest mean log density, in the user's units, that one Gaussian in a view can give."""
    values = view.to_working(sample.values)
    n, p = values.shape
    if n <= p:
        return np.inf
    log_determinant = np.linalg.slogdet(np.atleast_2d(np.cov(values.T, bias=True)))[1]
    slopes = view.log_slopes(sample.values).mean()
    shares = sample.codes.totals(np.ones((n, 1))) / n
    slopes += (shares * np.log(shares + TINY)).sum()  # Categorical columns are independent.
    return float(slopes - (log_determinant + p * (1 + np.log(2 * np.pi))) / 2)


def _singles(view: View) -> list[ModelSpec]:
    names = ("EII", "EEI", "EEE") if view.n_columns <= MOST_FULL_COLUMNS else ("EII", "EEI")
    models = [distinct_model(name, 1, view) for name in names]
    for q in range(1, FACTOR_STAGES[-1][1] + 1):
        models += [distinct_model(name, 1, view, q) for name in ("CCC", "CCU")]
    return [model for model in models if not model.family.why_unidentified(model)]


def _fit_singles(
    grid: FittedGrid, data: Dataset, models: list[ModelSpec], noise: bool
) -> dict[ModelSpec, float]:
    """The BICs of single Gaussians. More factors are tried only while the last lowered the BIC."""
    bics: dict[ModelSpec, float] = {}
    for fewest, most in FACTOR_STAGES:
        bics |= _fit(grid, data, [m for m in models if fewest <= m.n_factors <= most], noise)
        factored = [model for model in bics if model.n_factors]
        if factored and min(factored, key=bics.__getitem__).n_factors < most:
            break
    return bics


def _rival_mixtures(single: ModelSpec, best: ModelSpec, counts: list[int]) -> list[ModelSpec]:
    """Mixtures with the same view and the same kind of covariance as the `single` Gaussian."""
    kinds = [(best.structure, best.n_factors)]
    if single.structure == "EEE" or single.n_columns <= MOST_MIXED_FULL_COLUMNS:
        kinds += [("EEE", 0), ("VVV", 0)]
    if q := single.n_factors:
        # The gap between two groups takes the place of one factor.
        kinds += [(name, k) for name in (single.structure, "CUU") for k in (max(q - 1, 1), q)]
    return [distinct_model(name, G, single.view, k or None) for name, k in kinds for G in counts]


def _fit(
    grid: FittedGrid, data: Dataset, models: list[ModelSpec], noise: bool, *starts: Floats
) -> dict[ModelSpec, float]:
    """The `trial_bics` of those models, in this view and with this noise, that the grid lacks."""
    distinct = dict.fromkeys(replace(model, view=data.view, noise=noise) for model in models)
    wanted = [model for model in distinct if model not in grid.outcomes]
    return trial_bics(grid, data, wanted, starts) if wanted else {}
