"""How a statistic of the memberships varies with the error in a mixture's fitted parameters.

To first order that error is the inverse information times the sum of the rows' scores, so each
row has an influence on the statistic (Murphy and Topel's correction for two-step estimates).
"""

from collections.abc import Iterator

import numpy as np

from bmaclust.model.density import evaluate, simulate
from bmaclust.model.parameters import Parameters, factorize
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats, Integers

# The information is a mean over rows simulated from the fit. The data's own would make it singular
# wherever a component has fewer rows than parameters.
LEAST_SIMULATED, SIMULATED_PER_PARAMETER = 10_000, 12

# Directions with less of the largest information are redundant: proportions and shapes have a sum.
LEAST_INFORMATION = 1e-10


def component_scores(
    values: Floats, model: ModelSpec, mixture: Parameters
) -> Iterator[tuple[Integers, Floats]]:
    """For each component, the derivatives (n, k) of log π_g N(x), and which parameters they are by.

    Parameters are logits, and steps along the component's axes in its mean, log volume, log shape
    and plane rotations. Components have the same positions where the letter is E.
    """
    (G, p), factors = mixture.means.shape, factorize(model.letters, mixture.covariances)
    first, second = np.triu_indices(p if model.copies.orientations else 0, 1)
    for g in range(G):
        deviations = np.sqrt(factors.volumes[g] * np.exp(factors.log_shapes[g]))
        u = (values - mixture.means[g]) @ factors.orientations[g] / deviations
        ratios, squares = deviations[first] / deviations[second], u**2
        parts = [
            (1, np.broadcast_to(np.eye(G)[g] - mixture.weights, (len(u), G))),
            (G, u),
            (model.copies.volumes, (squares.sum(axis=1, keepdims=True) - p) / 2),
            (model.copies.shapes, (squares - squares.mean(axis=1, keepdims=True)) / 2),
            (model.copies.orientations, u[:, first] * u[:, second] * (ratios - 1 / ratios)),
        ]
        positions, start = [], 0
        for copies, part in parts:
            if copies:
                positions.append(start + (g % copies) * part.shape[1] + np.arange(part.shape[1]))
                start += copies * part.shape[1]
        yield np.concatenate(positions), np.hstack([part for copies, part in parts if copies])


def row_scores(values: Floats, model: ModelSpec, mixture: Parameters) -> Floats:
    """The derivatives of each row's log density, with a column for each parameter."""
    memberships = evaluate(values, mixture)[0]
    redundant = 1 + model.copies.shapes
    scores = np.zeros((len(values), model.n_parameters - model.view.n_parameters + redundant))
    for g, (positions, own) in enumerate(component_scores(values, model, mixture)):
        scores[:, positions] += memberships[:, g, None] * own
    return scores


def influences(
    values: Floats, model: ModelSpec, mixture: Parameters, loadings: Floats, levels: Floats
) -> Floats:
    """Each row's influence (n, H, L), through the fit, on Σ_i loadings_ih Σ_g z_ig levels_gl.

    The sum of their squares over the rows is the variance that fitting adds to that statistic.
    """
    memberships, scores = evaluate(values, mixture)[0], row_scores(values, model, mixture)
    expected = memberships @ levels
    slopes = np.zeros((scores.shape[1], loadings.shape[1], levels.shape[1]))
    for g, (positions, own) in enumerate(component_scores(values, model, mixture)):
        pulls = memberships[:, g, None] * (levels[g] - expected)
        slopes[positions] += np.tensordot(own, loadings[:, :, None] * pulls[:, None], (0, 0))
    count = max(LEAST_SIMULATED, SIMULATED_PER_PARAMETER * model.n_parameters)
    simulated = row_scores(simulate(mixture, count, np.random.default_rng(0))[0], model, mixture)
    information = simulated.T @ simulated * (len(values) / count)
    sizes = np.sqrt(np.outer(*[np.diagonal(information) + LEAST_INFORMATION] * 2))
    inverse = np.linalg.pinv(information / sizes, LEAST_INFORMATION, hermitian=True) / sizes
    return np.tensordot(scores, np.tensordot(inverse, slopes, 1), 1)
