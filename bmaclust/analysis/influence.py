"""How a statistic of the memberships varies with the error in a mixture's fitted parameters.

To first order that error is the inverse information times the sum of the rows' scores, so each
row has an influence on the statistic (Murphy and Topel's correction for two-step estimates).
"""

import numpy as np

from bmaclust.data.cases import Cases
from bmaclust.model.mixture import Mixture
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import Floats

# The information is a mean over rows simulated from the fit. The data's own would make it singular
# wherever a component has fewer rows than parameters.
LEAST_SIMULATED, SIMULATED_PER_PARAMETER = 10_000, 12

# Directions with less of the largest information are redundant: proportions and shapes have a sum.
LEAST_INFORMATION = 1e-10


def row_scores(cases: Cases, model: ModelSpec, mixture: Mixture) -> Floats:
    """The derivatives of each row's log density, with a column for each parameter."""
    memberships, scores = mixture.memberships(cases), np.zeros((len(cases), 0))
    for g, (positions, own) in enumerate(mixture.scores(cases, model)):
        scores = np.pad(scores, [(0, 0), (0, max(positions.max() + 1 - scores.shape[1], 0))])
        scores[:, positions] += memberships[:, g, None] * own
    return scores


def influences(
    cases: Cases, model: ModelSpec, mixture: Mixture, loadings: Floats, levels: Floats
) -> Floats:
    """Each row's influence (n, H, L), through the fit, on Σ_i loadings_ih Σ_g z_ig levels_gl.

    Each row is one observation. The sum of their squares is the variance that fitting adds.
    """
    memberships = mixture.memberships(cases)
    scores, expected = row_scores(cases, model, mixture), memberships @ levels
    slopes = np.zeros((scores.shape[1], loadings.shape[1], levels.shape[1]))
    for g, (positions, own) in enumerate(mixture.scores(cases, model)):
        pulls = memberships[:, g, None] * (levels[g] - expected)
        slopes[positions] += np.tensordot(own, loadings[:, :, None] * pulls[:, None], (0, 0))
    count = max(LEAST_SIMULATED, SIMULATED_PER_PARAMETER * model.n_parameters)
    population = cases.spread(len(cases)) if cases.is_survey else cases
    replicated = mixture.replicate(population, count, np.random.default_rng(0))
    simulated = row_scores(replicated, model, mixture)
    information = simulated.T @ simulated * (cases.weights.sum() / count)
    sizes = np.sqrt(np.outer(*[np.diagonal(information) + LEAST_INFORMATION] * 2))
    inverse = np.linalg.pinv(information / sizes, LEAST_INFORMATION, hermitian=True) / sizes
    return np.tensordot(scores * cases.weights[:, None], np.tensordot(inverse, slopes, 1), 1)
