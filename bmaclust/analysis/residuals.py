"""Tests of whether latent classes fit: by pairs of columns, by patterns, and by covariates."""

import math
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.analysis.outside import MOST_LEVELS, Covariate, Sample, stack
from bmaclust.analysis.relation_errors import clustering_error
from bmaclust.checks.latent_classes import pair_residuals
from bmaclust.data.categories import pattern_numbers
from bmaclust.em.results import FittedGrid
from bmaclust.model.spec import ModelSpec
from bmaclust.result.observed import categories_of, observed_cases, table_group
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.alerts import Kind, warn
from bmaclust.support.arrays import TINY, Floats

# With fewer rows for each possible pattern, G² and χ² do not follow the χ² law.
LEAST_ROWS_PER_CELL = 5
# A direct effect is reported at this level, shared out among all pairs of a term and an item.
DIRECT_EFFECT_LEVEL = 0.01


def bivariate_residuals(idata: Any) -> pd.DataFrame:
    """How far each two categorical columns are from independent within the clusters.

    The two-way table of each pair is set against the one that the clusters imply. Spare classes
    absorb a dependence, so look also at a result with fewer, from ``average(fits, reference=2)``.
    If the classes just follow one pair, that pair's residual is small and the others are large.
    The finding "local dependence" of `fit` refits the classes, and names the pair in either case.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster`, `average` or their kin.

    Returns
    -------
    pandas.DataFrame
        A row for each pair, indexed by ``first`` and ``second``, with the largest ``residual``
        first. That is Pearson's ``chi_squared`` over its ``df``, and one above 4 is suspect. The
        ``p_value`` is from the χ² law, and errs on the large side, since the clusters were fitted
        to these tables. Only the rows that have both columns count, by their weights.
    """
    from scipy import stats

    result = read_average(idata)
    if len(names := categories_of(table_group(result)).columns.to_flat_index()) < 2:
        raise ValueError("This result has no two categorical columns. Name them in categorical=.")
    memberships = result.groups["clustering"]["membership"].values
    a, b = np.triu_indices(len(names), 1)
    chi, df = (own[a, b] for own in pair_residuals(observed_cases(result), memberships))
    index = pd.MultiIndex.from_arrays([names[a], names[b]], names=["first", "second"])
    table = pd.DataFrame({"residual": chi / df, "chi_squared": chi, "df": df}, index)
    table["p_value"] = stats.chi2.sf(chi, df)
    return table.sort_values("residual", ascending=False, kind="stable")


def pattern_statistics(grid: FittedGrid, models: list[ModelSpec]) -> dict[str, Floats]:
    """G², Pearson's χ² and their degrees of freedom, from the patterns of the complete rows."""
    cases = grid.data.cases.take(~grid.data.cases.missing.any(axis=1) & (grid.data.weights > 0))
    _, first, owners = np.unique(pattern_numbers(cases.codes.values), True, True)
    observed, n_cells = np.bincount(owners, cases.weights), math.prod(map(float, cases.codes.sizes))
    if (n := observed.sum()) < LEAST_ROWS_PER_CELL * n_cells:
        warn(
            Kind.SPARSE_TABLE,
            f"The table of patterns is too sparse for g_squared and chi_squared to follow the χ² "
            f"law: {n:,.0f} complete rows lie in {n_cells:,.10g} cells. Judge the fit by the "
            "bootstrap test and by bc.bivariate_residuals.",
        )
    g, chi, df = np.full((3, len(models)), np.nan)
    for k, model in enumerate(models):
        if n and model in grid.fitted:
            log_ratios = np.log(observed / n) - grid.mixture(model).log_density(cases.take(first))
            # Over all cells, Σ (o − e)²/e = Σ o²/e − n, to which the empty ones add nothing.
            g[k], chi[k] = 2 * observed @ log_ratios, observed @ np.expm1(log_ratios.clip(max=600))
            df[k] = n_cells - 1 - model.n_parameters
    return {"g_squared": g, "chi_squared": chi, "df": df}


def check_direct_effects(sample: Sample, covariates: list[Covariate]) -> None:
    """Warn if a covariate bears on a categorical column within the clusters.

    If none does, a covariate's mean given the columns is z·m, with z the memberships and m its
    means by cluster. Its residual from that is then uncorrelated with every level, which a score
    test checks. The largest statistic is worked out again with the error of the memberships.
    """
    from scipy import stats

    codes, x = sample.cases.codes.take(sample.known), stack(covariates)
    z = sample.result.groups["clustering"]["membership"].values[sample.rows]

    def log_p_values(j: int, terms: Any, is_exact: bool) -> Floats:
        roots = np.sqrt(sample.weights * ~codes.missing[:, j])[:, None]
        indicators = codes.values[:, [j]] == np.arange(1, codes.sizes[j])
        both = roots * np.hstack([indicators, x[:, terms]])
        slopes, k = np.linalg.lstsq(roots * z, both)[0], codes.sizes[j] - 1
        levels, residuals = np.split(both - roots * z @ slopes, [k], axis=1)
        covariances = np.array([(levels.T * own**2) @ levels for own in residuals.T])
        if is_exact:
            error = clustering_error(sample, roots * levels, slopes[:, k:], prefer_draws=False)
            covariances += error.covariances()
        # A column that alone decides the clusters leaves nothing to test but rounding error.
        ridge = 1e-9 * np.mean((roots * residuals) ** 2, axis=0)[:, None, None] + TINY
        scores = (residuals.T @ levels)[..., None]
        statistics = scores.mT @ np.linalg.solve(covariances + ridge * np.eye(k), scores)
        return np.column_stack([stats.chi2.logsf(statistics.ravel(), k), -statistics.ravel()])

    items = [j for j, size in enumerate(codes.sizes) if size <= MOST_LEVELS]
    first_pass = {j: log_p_values(j, slice(None), False) for j in items}
    tests = [(*own, j, term) for j in items for term, own in enumerate(first_pass[j])]
    if not tests:
        return
    (rough, _, j, term), level = min(tests), np.log(DIRECT_EFFECT_LEVEL / len(tests))
    if rough < level and log_p_values(j, [term], True)[0, 0] < level:
        name = [own.name for own in covariates for _ in own.terms][term]
        item = categories_of(table_group(sample.result)).columns.tolist()[j]
        sample.warn(
            Kind.DIRECT_EFFECT,
            f"Covariate {name!r} bears on column {item!r} directly: the two are related within the "
            "clusters, which this regression assumes they are not. So its effects on the clusters "
            f"may be false. Cluster again without {item!r}, and compare. Too few clusters have the "
            "same effect.",
        )
