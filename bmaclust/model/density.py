"""The density of a Gaussian mixture, its memberships, and draws from it."""

import math
from typing import Any, NamedTuple

import numpy as np

from bmaclust.data.dataset import Dataset
from bmaclust.model.missing import condition_on_observed, impute_rows
from bmaclust.model.parameters import Parameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support import lanes
from bmaclust.support.arrays import TINY, Floats, Integers, read_only
from bmaclust.support.jit import kernel, require_compilation, step
from bmaclust.support.lanes import WIDTH, load, padded, store
from bmaclust.support.parallel.interrupt import check_stop, stop_flag

LOG_TWO_PI = math.log(2 * math.pi)


class Components(NamedTuple):
    """A mixture with each Σ_g as its Cholesky factor.

    Attributes
    ----------
    constants : (G,)
        The log of π_g times the density at μ_g.
    means : (G, p)
    roots : (G, p, p), or (G, 0, p) for diagonal covariances
    precisions : (G, p)
        1 over the factors' diagonals.
    """

    constants: Floats
    means: Floats
    roots: Floats
    precisions: Floats


def evaluate(
    values: Floats,
    parameters: Parameters,
    log_widths: Floats | None = None,
    classes: Integers | None = None,
) -> tuple[Floats, Floats]:
    """Memberships (n, G) and log density (n,) of rows (n, p) under one mixture.

    A row with missing cells has the density of the others. With the `log_widths` of a box there is
    noise, which has what the proportions and the memberships leave. A row whose class is known, by
    `classes`, has the density of that component alone.
    """
    missing = np.isnan(values) if np.isnan(values.sum()) else None
    memberships, log_density = _evaluate_complete(
        values if missing is None else np.nan_to_num(values), parameters
    )
    if missing is not None:
        rows, terms = condition_on_observed(values, parameters, moments=False)[:2]
        log_density[rows] = np.logaddexp.reduce(terms, axis=1)
        memberships[rows] = np.exp(terms - log_density[rows, None])
    gaussian = log_density
    if log_widths is not None:
        log_volumes = log_widths.sum() if missing is None else ~missing @ log_widths
        log_density = np.logaddexp(
            gaussian, np.log(max(1 - parameters.weights.sum(), TINY)) - log_volumes
        )
        memberships *= np.exp(gaussian - log_density)[:, None]
    if classes is not None:
        rows = np.flatnonzero(classes >= 0)
        log_density[rows] += np.log(np.maximum(memberships[rows, classes[rows]], TINY))
        memberships[rows] = np.eye(len(parameters.weights))[classes[rows]]
    return memberships, log_density


def evaluate_fitted(
    data: Dataset, model: ModelSpec, parameters: Parameters, rows: Any = slice(None)
) -> tuple[Floats, Floats]:
    """`evaluate`, for rows of the data that a model was fitted to."""
    classes = None if data.table.classes is None else data.table.classes[rows]
    return evaluate(data.working[rows], parameters, model.log_widths, classes)


def with_noise(shares: Floats) -> Floats:
    """Memberships or proportions (..., G), and after them what they leave to noise."""
    return np.concatenate([shares, np.maximum(1 - shares.sum(axis=-1, keepdims=True), 0)], axis=-1)


def _evaluate_complete(values: Floats, parameters: Parameters) -> tuple[Floats, Floats]:
    require_compilation()
    weights, means, covariances = parameters
    (n, p), G = values.shape, len(weights)
    if parameters.is_compact:
        deviations, roots = np.sqrt(covariances), np.zeros((G, 0, p))
    else:
        roots = np.asarray(np.linalg.cholesky(covariances), float)
        deviations = roots.diagonal(0, 1, 2)
    with np.errstate(divide="ignore"):
        constants = np.log(weights) - np.log(deviations).sum(axis=1) - 0.5 * p * LOG_TWO_PI
    components = Components(
        *map(np.ascontiguousarray, (constants, means + 0.0, roots, 1 / deviations))
    )
    scored, rows = np.empty((G + 1, padded(n))), np.ascontiguousarray(values, dtype=float).view()
    _score_rows(read_only(rows), components, np.zeros((2, p, WIDTH)), stop_flag(), scored)
    check_stop()
    if not np.isfinite(scored[G, :n]).all():
        raise ValueError(
            f"Row {np.isfinite(scored[G]).argmin()} is so far from every component that its "
            "density cannot be computed. Check its values and units."
        )
    return scored[:G, :n].T, scored[G, :n]


@step
def score_component(components: Components, g: int, scratch: Floats) -> Any:
    """Log π_g + log N(x) for the rows in scratch[0], by forward substitution in scratch[1]."""
    log_density = lanes.fill(components.constants[g])
    for j in range(components.means.shape[1]):
        score = load(scratch, (0, j, 0)) - components.means[g, j]
        for k in range(min(j, components.roots.shape[1])):
            score -= components.roots[g, j, k] * load(scratch, (1, k, 0))
        score *= components.precisions[g, j]
        store(scratch, (1, j, 0), score)
        log_density -= 0.5 * score * score
    return log_density


@kernel("the memberships")
def _score_rows(
    values: Floats, components: Components, scratch: Floats, stop: Integers, scored: Floats
) -> None:
    """Scored (G + 1, padded n) ← each component's memberships, then the log density."""
    (n, p), G = values.shape, len(components.constants)
    for start in range(0, n, WIDTH):
        if stop[0]:
            return
        for i in range(min(WIDTH, n - start)):
            for j in range(p):
                scratch[0, j, i] = values[start + i, j]
        largest, density = lanes.fill(-math.inf), lanes.fill(0.0)
        for g in range(G):
            store(scored, (g, start), score_component(components, g, scratch))
            largest = lanes.maximum(load(scored, (g, start)), largest)
        for g in range(G):
            store(scored, (g, start), lanes.exp(load(scored, (g, start)) - largest))
            density += load(scored, (g, start))
        for g in range(G):
            store(scored, (g, start), load(scored, (g, start)) / density)
        store(scored, (G, start), largest + lanes.log(density))


def simulate(
    parameters: Parameters, n_rows: int, rng: np.random.Generator
) -> tuple[Floats, Integers]:
    """Rows (n, p) drawn from one mixture, and the component that gave each."""
    weights, means, covariances = parameters
    labels = rng.choice(len(weights), size=n_rows, p=weights / weights.sum())
    values = rng.standard_normal((n_rows, means.shape[1]))
    for component, root in enumerate(np.linalg.cholesky(covariances)):
        rows = labels == component
        values[rows] = means[component] + values[rows] @ root.T
    return values, labels


def row_moments(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The mean (H, p) and covariance (H, p, p) of rows (n, p) under each column of `weights`."""
    shares = (weights / np.maximum(weights.sum(axis=0), TINY)).T
    means = values[:1] + shares @ (values - values[:1])
    gaps = (values - mean for mean in means)
    return means, np.array([(g.T * share) @ g for g, share in zip(gaps, shares, strict=True)])


def in_user_units(
    parameters: Parameters, data: Dataset, model: ModelSpec, rows: Any = None
) -> Parameters:
    """A model's mixture, with whole covariances, in the user's units.

    After powers a component is not Gaussian there. It is described by the mean and covariance of
    its rows, which is what maximum likelihood gives in the plain view too. `rows` is a sample.
    """
    if data.view.powers is None:
        return parameters.expanded().to_user(data.scale)
    rows, weights = (slice(None), data.weights[:, None]) if rows is None else (rows, 1.0)
    memberships, values = evaluate_fitted(data, model, parameters, rows)[0], data.table.values[rows]
    if not data.is_complete:
        values = impute_rows(values, data.view, parameters, memberships)[0]
    return Parameters(parameters.weights.copy(), *row_moments(values, weights * memberships))
