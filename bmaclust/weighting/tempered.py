"""Tempered weights, which trust the likelihood only as far as the model can be trusted.

No real class is exactly Gaussian, so BIC buys fit with spare components and then puts all weight
on one or two such models. Dividing it by n, as a coarsened posterior does (Miller and Dunson,
2019), spreads the weight over all models that fit about as well. They agree on the boundaries
between clusters, and disagree on the spare cuts. The weights are not model probabilities.
"""

from itertools import combinations

import numpy as np

from bmaclust.em.results import CLEAR_LEAD, FittedGrid
from bmaclust.model.spec import ModelSpec
from bmaclust.support.alerts import Kind
from bmaclust.support.arrays import TINY, Floats, Integers
from bmaclust.weighting.scores import Scores, bic_scores

# Times BIC's penalty. Divided by n, the penalty itself would let overfitted models crowd the rest.
PENALTY = 1.5
# With categorical columns that penalty leaves too few clusters. So level probabilities are free,
# and each component costs this share of what the best model gains over the smallest ones.
COMPONENT_SHARE = 0.06
# Levels show no valleys, so BIC's choice then always gets this much of the others' weight: the
# second if it leads the grid, and the first if powers show that its components are not Gaussian.
CHOICE_SHARES = 0.25, 0.75
# Weights below this share of a view's largest are dropped, which only saves time.
NEGLIGIBLE = 1e-3
# A lead in BIC below this is worth no more than a bare mention (Kass and Raftery, 1995).
BARE_LEAD = 2.0
# A valley must lie this many standard errors below the lower of its two peaks.
VALLEY_ERRORS = 2.0
# Rows are counted within this share of the distance between two means; the windows do not overlap.
VALLEY_WINDOW = 0.2
# A column with this share of its rows on one value has valleys that mean nothing.
TIED_SHARE = 0.2
# Valleys are sought among at most this many rows.
VALLEY_ROWS = 20_000


def tempered_scores(grid: FittedGrid) -> Scores:
    """Within each view, w ∝ exp((2 log L − 1.5 ρ log n)/n); the views share the weight equally.

    Tempering alone would join overlapping clusters that the data plainly separates, and split one
    Gaussian in a small sample. So a model needs as many components as BIC's choice has modes, and
    if each component of that choice is a mode, it takes half of the weight. With half, one Gaussian
    cannot be outvoted: every pair of rows is then together with probability ½ or more.
    """
    choice = _bic_choice(grid)
    mixture, smooth = grid.mixture(choice), [c.mode_share < TIED_SHARE for c in grid.data.columns]
    # Missing cells are drawn: their conditional means would lie in the valleys that are sought.
    sample = mixture.complete(grid.data.cases.spread(VALLEY_ROWS), np.random.default_rng(0))
    labels = mixture.memberships(sample).argmax(axis=1)
    clustered = labels < choice.n_components
    modes = count_modes(sample.working(grid.data.view)[clustered][:, smooth], labels[clustered])
    weights = dict.fromkeys(grid.fitted, 0.0)
    temper, share = _numeric, 0.0
    if grid.data.table.categories:
        temper, share = _with_levels, CHOICE_SHARES[choice.view == grid.best.view]
    for view in grid.views:
        scores = temper(grid, [model for model in grid.fitted if model.view == view], modes)
        own = np.exp(np.array([*scores.values()]) - max(scores.values(), default=0.0))
        own[own < NEGLIGIBLE] = 0
        weights |= dict(zip(scores, own / own.sum(), strict=True))
    weights[choice] += (1.0 if modes == choice.n_components else share) * sum(weights.values())
    by_model = {}
    for model, score in bic_scores(grid).by_model.items():
        with np.errstate(divide="ignore"):
            by_model[model] = score._replace(log_value=float(np.log(weights.get(model, 0.0))))
    return Scores("tempered", by_model)


def _score(grid: FittedGrid, model: ModelSpec, n_parameters: int) -> float:
    n = grid.data.size
    return float((2 * grid.outcomes[model].log_likelihood - PENALTY * np.log(n) * n_parameters) / n)


def _numeric(grid: FittedGrid, models: list[ModelSpec], modes: int) -> dict[ModelSpec, float]:
    return {m: _score(grid, m, m.n_parameters) for m in models if m.n_components >= modes}


def _with_levels(grid: FittedGrid, models: list[ModelSpec], modes: int) -> dict[ModelSpec, float]:
    """Among the models in which all columns are independent within a component, if there are any.

    Levels have no covariance. A model that gives one to the numeric columns lets those explain each
    other, and leaves the clusters to whatever is left.
    """
    least = max(modes, min(_bic_choice(grid).n_components, 2))
    diagonal = [model for model in models if model.structure.endswith("I")]
    models = diagonal if any(model.n_components >= least for model in diagonal) else models
    scores = {m: _score(grid, m, m.n_parameters - m.n_level_parameters) for m in models}
    fewest = min((model.n_components for model in models), default=1)
    base = max((scores[model] for model in models if model.n_components == fewest), default=0.0)
    cost = COMPONENT_SHARE * (max(scores.values(), default=0.0) - base)
    return {m: scores[m] - cost * m.n_components for m in models if m.n_components >= least}


def _bic_choice(grid: FittedGrid) -> ModelSpec:
    """The first view's best fit; or its best single Gaussian, if that is level or clearly leads."""
    best = grid.first_view_best
    single = next((m for m in grid.fitted if (m.view, m.n_components) == (best.view, 1)), best)
    leads = grid.best.n_components == 1 and grid.bic(best) - grid.bic(grid.best) > CLEAR_LEAD
    is_level = grid.bic(single) - grid.bic(best) < BARE_LEAD
    return single if is_level or leads or Kind.ONE_POPULATION in dict(grid.findings) else best


def count_modes(values: Floats, labels: Integers) -> int:
    """The groups that are left when components with no valley between them are joined."""
    p = values.shape[1]
    # Any p + 1 rows can be set apart by a plane, so they are no sign of a mode.
    parts = [values[labels == g] for g in np.flatnonzero(np.bincount(labels) > p + 1)]
    if not p or len(parts) < 2:
        return 1
    groups = np.arange(len(parts))
    for i, j in combinations(range(len(parts)), 2):
        if groups[i] != groups[j] and not has_valley(parts[i], parts[j]):
            groups[groups == groups[j]] = groups[i]
    return len(np.unique(groups))


def has_valley(left: Floats, right: Floats) -> bool:
    """Whether, along Fisher's discriminant, fewer rows lie midway than at either group's mean."""
    start, gap = left.mean(axis=0), right.mean(axis=0) - left.mean(axis=0)
    rows = np.vstack([left, right]) - start
    residuals = rows - (np.arange(len(rows)) >= len(left))[:, None] * gap
    scatter = residuals.T @ residuals
    ridge = 1e-9 * (np.diag(scatter) + len(rows) * gap**2) + TINY**0.1
    direction = np.linalg.solve(scatter + np.diag(ridge), gap)
    positions = rows @ direction / np.maximum(gap @ direction, TINY)
    first, middle, last = ((np.abs(positions - at) < VALLEY_WINDOW).sum() for at in (0, 0.5, 1))
    peak = min(first, last)
    return bool(peak - middle > VALLEY_ERRORS * np.sqrt(peak + middle))
