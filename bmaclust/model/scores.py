"""How a statistic of the memberships varies with the error in a mixture's fitted parameters.

To first order that error is the inverse information times the sum of the rows' scores, so each
row has an influence on the statistic (Murphy and Topel's correction for two-step estimates).
"""

from collections.abc import Iterator

import numpy as np

from bmaclust.data.moments import patterns_of
from bmaclust.model.density import evaluate, simulate, with_noise
from bmaclust.model.parameters import Parameters, factorize
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Floats, Integers

# The information is a mean over rows simulated from the fit. The data's own would make it singular
# wherever a component has fewer rows than parameters.
LEAST_SIMULATED, SIMULATED_PER_PARAMETER = 10_000, 12

# Directions with less of the largest information are redundant: proportions and shapes have a sum.
LEAST_INFORMATION = 1e-10


def _standard_moments(
    gaps: Floats, axes: Floats, deviations: Floats, pairs: tuple[Integers, ...]
) -> tuple[Floats, Floats, Floats]:
    """For rows as standard scores u along some axes: u, u², and the products of `pairs` of them.

    Where cells are missing, these are expectations given the others.
    """
    (first, second), missing = pairs, np.isnan(gaps)
    u = np.nan_to_num(gaps) @ axes / deviations
    squares, products = u**2, u[:, first] * u[:, second]
    for rows in patterns_of(missing):
        seen = ~missing[rows[0]]
        root = (axes * deviations)[seen]
        gain = np.linalg.solve(root @ root.T, root)
        u[rows] = own = gaps[np.ix_(rows, seen)] @ gain
        left = np.eye(len(seen)) - root.T @ gain
        squares[rows] = own**2 + left.diagonal()
        products[rows] = own[:, first] * own[:, second] + left[first, second]
    return u, squares, products


def component_scores(
    values: Floats, model: ModelSpec, mixture: Parameters
) -> Iterator[tuple[Integers, Floats]]:
    """For each component, the derivatives (n, k) of log π_g N(x), and which parameters they are by.

    Parameters are logits, and steps along the component's axes in its mean, log volume, log shape
    and plane rotations. Components have the same positions where the letter is E. Any noise comes
    last, and has only its logit. By Fisher's identity, a row with missing cells has the expected
    score of the whole row.
    """
    (G, p), factors = mixture.means.shape, factorize(model.letters, mixture.covariances)
    first, second = pairs = np.triu_indices(p if model.copies.orientations else 0, 1)
    weights = with_noise(mixture.weights) if model.noise else mixture.weights
    logits = np.broadcast_to(
        (np.eye(len(weights)) - weights)[:, None], (len(weights), len(values), len(weights))
    )
    for g in range(G):
        deviations = np.sqrt(factors.volumes[g] * np.exp(factors.log_shapes[g]))
        u, squares, products = _standard_moments(
            values - mixture.means[g], factors.orientations[g], deviations, pairs
        )
        ratios = deviations[first] / deviations[second]
        parts = [
            (1, logits[g]),
            (G, u),
            (model.copies.volumes, (squares.sum(axis=1, keepdims=True) - p) / 2),
            (model.copies.shapes, (squares - squares.mean(axis=1, keepdims=True)) / 2),
            (model.copies.orientations, products * (ratios - 1 / ratios)),
        ]
        positions, start = [], 0
        for copies, part in parts:
            if copies:
                positions.append(start + (g % copies) * part.shape[1] + np.arange(part.shape[1]))
                start += copies * part.shape[1]
        yield np.concatenate(positions), np.hstack([part for copies, part in parts if copies])
    if model.noise:
        yield np.arange(G + 1), logits[G]


def _memberships(
    values: Floats, model: ModelSpec, mixture: Parameters, classes: Integers | None
) -> Floats:
    memberships = evaluate(values, mixture, model.log_widths, classes)[0]
    return with_noise(memberships) if model.noise else memberships


def row_scores(
    values: Floats, model: ModelSpec, mixture: Parameters, classes: Integers | None = None
) -> Floats:
    """The derivatives of each row's log density, with a column for each parameter.

    The view and the box of any noise are taken as known.
    """
    memberships = _memberships(values, model, mixture, classes)
    redundant, known = 1 + model.copies.shapes, model.view.n_parameters + model.noise
    scores = np.zeros((len(values), model.n_parameters - known + redundant))
    for g, (positions, own) in enumerate(component_scores(values, model, mixture)):
        scores[:, positions] += memberships[:, g, None] * own
    return scores


def _simulate_like(
    values: Floats, model: ModelSpec, mixture: Parameters, classes: Integers | None
) -> tuple[Floats, Integers | None]:
    """Rows from a fit, with cells missing and classes known as often as in `values`."""
    count = max(LEAST_SIMULATED, SIMULATED_PER_PARAMETER * model.n_parameters)
    rng, G = np.random.default_rng(0), model.n_components
    rows, labels = simulate(mixture, count, rng)
    if model.noise:
        labels[noisy := rng.random(count) > mixture.weights.sum()] = G
        low, high = np.fmin.reduce(values), np.fmax.reduce(values)
        rows[noisy] = low + (high - low) * rng.random((noisy.sum(), len(low)))
    rows[np.isnan(values)[rng.integers(len(values), size=count)]] = np.nan
    if classes is None:
        return rows, None
    sizes = len(values) * np.maximum(with_noise(mixture.weights), TINY)
    known = np.bincount(classes[classes >= 0], minlength=G + 1) / sizes
    return rows, np.where(rng.random(count) < known[labels], labels, -1)


def influences(
    values: Floats,
    model: ModelSpec,
    mixture: Parameters,
    loadings: Floats,
    levels: Floats,
    classes: Integers | None = None,
) -> Floats:
    """Each row's influence (n, H, L), through the fit, on Σ_i loadings_ih Σ_g z_ig levels_gl.

    The sum of their squares over the rows is the variance that fitting adds to that statistic.
    Any noise has the last row of `levels`.
    """
    memberships = _memberships(values, model, mixture, classes)
    scores, expected = row_scores(values, model, mixture, classes), memberships @ levels
    slopes = np.zeros((scores.shape[1], loadings.shape[1], levels.shape[1]))
    for g, (positions, own) in enumerate(component_scores(values, model, mixture)):
        pulls = memberships[:, g, None] * (levels[g] - expected)
        slopes[positions] += np.tensordot(own, loadings[:, :, None] * pulls[:, None], (0, 0))
    rows, known = _simulate_like(values, model, mixture, classes)
    simulated = row_scores(rows, model, mixture, known)
    information = simulated.T @ simulated * (len(values) / len(rows))
    sizes = np.sqrt(np.outer(*[np.diagonal(information) + LEAST_INFORMATION] * 2))
    inverse = np.linalg.pinv(information / sizes, LEAST_INFORMATION, hermitian=True) / sizes
    return np.tensordot(scores, np.tensordot(inverse, slopes, 1), 1)
