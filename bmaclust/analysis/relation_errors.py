"""The error that not knowing the model, or its parameters, adds to estimates by cluster.

To first order those estimates move with the statistics Σ_i loadings_ih Σ_g z_ig levels_gl of the
memberships z. `loadings` (n, H) has a row for each observation of a `Sample`, and `levels` (G, L) a
row for each of its clusters. The error of the parameters is the inverse information times the sum
of the rows' scores, so each row has an influence on a statistic (Murphy and Topel's correction).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bmaclust.analysis.outside import Sample
from bmaclust.custom.components import OwnComponents
from bmaclust.data.cases import Cases
from bmaclust.model.mixture import Mixture
from bmaclust.model.spec import ModelSpec
from bmaclust.result.ensembles import (
    member_memberships,
    predicts_by_draws,
    read_ensemble,
    used_models,
)
from bmaclust.result.inference_data import Result
from bmaclust.support.alerts import Kind
from bmaclust.support.arrays import Floats, Integers

# The error of the fits is taken from the heaviest models, on a sample of the rows.
MOST_MODELS, MOST_PARAMETERS, MOST_ROWS = 10, 1_500, 20_000

# The information is a mean over rows simulated from the fit. The data's own would make it singular
# wherever a component has fewer rows than parameters.
LEAST_SIMULATED, SIMULATED_PER_PARAMETER = 10_000, 12

# Directions with less of the largest information are redundant: proportions and shapes have a sum.
LEAST_INFORMATION = 1e-10


class ClusteringError(NamedTuple):
    """How H × L statistics vary with the model and with its fitted parameters.

    Attributes
    ----------
    shifts : ndarray of shape (K, H, L)
        The deviation under each model or draw, times the root of its weight.
    influences : ndarray of shape (m, H, L)
        The influence, through the fits, of each of m observations.
    rows : ndarray of shape (m,)
        Where those are in the `Sample`, or −1 if they lack an outside value.
    share : float
        The share of all observations that they make up.
    """

    shifts: Floats
    influences: Floats
    rows: Integers
    share: float

    def through(self, linear: Callable[[Floats], Floats]) -> "ClusteringError":
        """The error in a linear function of the statistics."""
        return self._replace(shifts=linear(self.shifts), influences=linear(self.influences))

    def covariances(self, direct: Callable[[Integers], Floats] | None = None) -> Floats:
        """What the clustering adds to the covariances (L, H, H).

        `direct` gives the influence that some rows have while the memberships are held fixed. It
        is needed where that is correlated with their influence through the fits.
        """
        within = _products(self.influences, self.influences)
        if direct is not None:
            inside = self.rows >= 0
            mixed = _products(self.influences[inside], direct(self.rows[inside]))
            within += mixed + mixed.mT
        return _products(self.shifts, self.shifts) + within / self.share


def _products(left: Floats, right: Floats) -> Floats:
    return left.transpose(2, 1, 0) @ right.transpose(2, 0, 1)


def clustering_error(
    sample: Sample, loadings: Floats, levels: Floats, prefer_draws: bool
) -> ClusteringError:
    """Find the error by the delta method, or from draws if they are preferred or it cannot work.

    Draws give the spread of the statistics, but not the influence of each row.
    """
    result, cases, known = sample.result, sample.cases, sample.known
    padded = np.zeros((len(cases), loadings.shape[1]))
    padded[known] = loadings
    levels = np.pad(levels, [(0, len(sample.clusters.names) - len(levels)), (0, 0)])
    is_supplied = "predictor" not in result.groups
    obstacle = None if is_supplied else _obstacle(result)
    by_draws = predicts_by_draws(result) and bool(prefer_draws or obstacle)
    shifts = _between_models(result, cases, padded, levels, by_draws)
    if is_supplied:
        sample.notes.append("The errors take the supplied memberships as known.")
    elif by_draws and not prefer_draws:
        sample.notes.append("The errors come from the draws, so an intercept's may be too small.")
    elif obstacle and not by_draws:
        sample.warn(
            Kind.ERROR_NOT_COUNTED,
            f"{obstacle}, so their own error is not counted and the intervals may be too short. "
            "Average with draws= to count it.",
        )
    if by_draws or obstacle or is_supplied:
        return ClusteringError(shifts, shifts[:0], np.arange(0), 1.0)
    rows = np.random.default_rng(0).permutation(len(cases))[:MOST_ROWS]
    own = _within_models(result, cases.take(rows), padded[rows], levels)
    positions = np.where(known, known.cumsum() - 1, -1)
    return ClusteringError(shifts, own, positions[rows], len(rows) / len(cases))


def _obstacle(result: Result) -> str | None:
    """Why the delta method cannot be used, if it cannot."""
    models, fits = used_models(result)
    if any(isinstance(mixture.block, OwnComponents) for mixture in fits.mixtures):
        return "Some mixtures have components of your own"
    if max(model.n_parameters for model in models[:MOST_MODELS]) > MOST_PARAMETERS:
        return f"The mixtures have over {MOST_PARAMETERS:,} parameters"
    return None


def _between_models(
    result: Result, cases: Cases, loadings: Floats, levels: Floats, by_draws: bool
) -> Floats:
    if by_draws or not predicts_by_draws(result):
        weights, memberships = member_memberships(result, cases, by_draws)
    else:
        fits = read_ensemble(result, "fits")
        weights, memberships = fits.shares, fits.aligned_memberships(cases)
    shifts = np.array([(loadings.T @ own) @ levels for own in memberships])
    return (shifts - np.tensordot(weights, shifts, 1)) * np.sqrt(weights)[:, None, None]


def _within_models(result: Result, cases: Cases, loadings: Floats, levels: Floats) -> Floats:
    """The fits share their rows, so their influences are averaged before they are squared."""
    models, fits = used_models(result)
    total = np.zeros((len(cases), loadings.shape[1], levels.shape[1]))
    for model, weight, mixture, alignment in zip(models[:MOST_MODELS], *fits, strict=False):
        total += weight * influences(cases, model, mixture, loadings, alignment @ levels)
    return total / fits.shares[: len(models[:MOST_MODELS])].sum()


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
