"""The multinomial logit of membership on covariates, corrected for misclassification.

This is the three-step BCH estimator of Vermunt (2010), with proportional assignment. It maximises
Σ_i v_i Σ_h w_ih log p_h(x_i), where v are the rows' weights and w their BCH weights. The data enter
only through each cluster's size N_h and its corrected mean m_h of the covariates, so the estimating
equations are Σ_i v_i p_h(x_i) x_i = N_h m_h.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from bmaclust.analysis.bch import Corrected, corrected_means
from bmaclust.support.arrays import CHUNK_FLOATS, Floats, Integers
from bmaclust.support.parallel.interrupt import check_stop

# Newton's method needs under 20 steps where there is a maximum. It ends when no log odds moves.
MOST_STEPS, MOST_HALVINGS, SETTLED = 50, 30, 1e-7


@dataclass(frozen=True, eq=False)
class Logit:
    """A fit on an orthonormal design, with the first cluster as its reference.

    Attributes
    ----------
    memberships : ndarray of shape (n, H)
    weights : ndarray of shape (n,)
    design : ndarray of shape (n, P)
        A column of ones, and combinations of the covariates with mean 0 and unit covariance.
    basis : ndarray of shape (P, P)
        It turns coefficients of the design into an intercept and slopes in the user's units.
    corrected : Corrected
        The clusters' means of the design.
    coefficients : ndarray of shape (H, P)
    converged : bool
    """

    memberships: Floats
    weights: Floats
    design: Floats
    basis: Floats
    corrected: Corrected
    coefficients: Floats
    converged: bool

    @cached_property
    def sizes(self) -> Floats:
        """The clusters' weighted sizes, N_h."""
        return self.weights @ self.memberships

    @cached_property
    def probabilities(self) -> Floats:
        """The fitted probabilities p_h(x_i), of shape (n, H)."""
        return special.softmax(self.design @ self.coefficients.T, axis=1)

    def scores(self, rows: Integers | slice) -> Floats:
        """The influence (m, H, P) of some rows on N_h m_h − Σ_i v_i p_h(x_i) x_i.

        It counts their part in the matrix of classification errors.
        """
        x, z, means = self.design[rows], self.memberships[rows], self.corrected.means
        pulls, residuals = self.sizes * self.corrected.loadings[rows], x - z @ means
        on_means = pulls[..., None] * residuals[:, None]
        on_sizes = z[..., None] * means - self.probabilities[rows, :, None] * x[:, None]
        return on_means + self.weights[rows, None, None] * on_sizes

    def _sum_of_squares(self, factors: Floats) -> Floats:
        """The sum of the outer products of the rows' `scores`, each scaled by its row's factor."""
        size = 1 + CHUNK_FLOATS // self.coefficients.size
        chunks = (slice(start, start + size) for start in range(0, len(self.design), size))
        scores = (free(self.scores(rows)) * factors[rows, None] for rows in chunks)
        return np.asarray(sum(own.T @ own for own in scores))

    @cached_property
    def support(self) -> float:
        """The least ratio, in any direction, of the scores' variance to the information.

        It is about 1 or more, unless some odds rest on a fraction of a row; it is then near that
        fraction, and the sandwich is too small. It is 0 if there is no maximum. Both sides are
        means over the population, so that unequal weights do not move it.
        """
        if not self.converged:
            return 0.0
        expected = information(self.design, self.probabilities, self.weights)
        try:
            return float(linalg.eigvalsh(self._sum_of_squares(self.weights**-0.5), expected)[0])
        except linalg.LinAlgError:
            return 0.0

    def sandwich(self, added: Floats) -> Floats:
        """The covariance (H, P, H, P) of the coefficients, with something `added` to the meat."""
        bread = np.linalg.inv(information(self.design, self.probabilities, self.weights))
        (H, P), meat = self.coefficients.shape, self._sum_of_squares(np.ones(len(self.weights)))
        return np.pad(bread @ (meat + added) @ bread, (P, 0)).reshape(H, P, H, P)


def free(array: Floats) -> Floats:
    """Drop the reference cluster from an array (m, H, P), and flatten it to (m, (H − 1)P)."""
    return array[:, 1:].reshape(len(array), (array.shape[1] - 1) * array.shape[2])


def information(design: Floats, probabilities: Floats, weights: Floats) -> Floats:
    """Σ_i weights_i (diag p_i − p_i p_iᵀ) ⊗ x_i x_iᵀ, over the clusters after the first."""
    p, (K, P) = probabilities[:, 1:].T, (probabilities.shape[1] - 1, design.shape[1])
    blocks = np.empty((K, P, K, P))
    for h, j in zip(*np.tril_indices(K), strict=True):
        covariances = weights * p[h] * ((h == j) - p[j])
        blocks[h, :, j] = blocks[j, :, h] = (design.T * covariances) @ design
    return blocks.reshape(K * P, K * P)


def standardize(columns: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The columns with mean 0 and variance 1, and their means and standard deviations."""
    centre = weights @ columns / weights.sum()
    unit = np.abs(columns - centre).max(axis=0)
    spread = unit * np.sqrt(weights @ np.square((columns - centre) / unit) / weights.sum())
    return (columns - centre) / spread, centre, spread


def fit_logit(memberships: Floats, columns: Floats, weights: Floats) -> Logit:
    """Regress memberships (n, H) on an intercept and `columns` (n, P − 1) of full rank."""
    scaled, centre, spread = standardize(columns, weights)
    whitening = np.linalg.inv(np.linalg.cholesky((scaled.T * weights) @ scaled / weights.sum())).T
    design = np.column_stack([np.ones(len(scaled)), scaled @ whitening])
    basis = linalg.block_diag(1.0, whitening / spread[:, None])
    basis[0, 1:] = -centre @ basis[1:, 1:]
    corrected = corrected_means(memberships, design, weights)
    totals = (weights @ memberships)[:, None] * corrected.means
    return Logit(memberships, weights, design, basis, corrected, *_newton(design, weights, totals))


def _newton(design: Floats, weights: Floats, totals: Floats) -> tuple[Floats, bool]:
    """Newton's method. The objective is concave even with negative weights, but may not peak."""

    def objective(coefficients: Floats) -> float:
        normalizers = special.logsumexp(design @ coefficients.T, axis=1)
        return float((coefficients * totals).sum() - weights @ normalizers)

    coefficients = np.zeros(totals.shape)
    coefficients[:, 0] = np.log(totals[:, 0] / totals[0, 0])
    for _ in range(MOST_STEPS):
        check_stop()
        probabilities = special.softmax(design @ coefficients.T, axis=1)
        gradient, step = totals - (probabilities.T * weights) @ design, np.zeros(totals.shape)
        try:
            root = linalg.cho_factor(information(design, probabilities, weights))
        except linalg.LinAlgError:
            break
        step[1:] = linalg.cho_solve(root, gradient[1:].ravel()).reshape(step[1:].shape)
        if not np.abs(step).max() < 1 / np.finfo(float).eps:
            break
        if np.abs(design @ step.T).max() < SETTLED:
            return coefficients + step, True
        least = objective(coefficients) - 1e-12 * weights.sum()
        for _ in range(MOST_HALVINGS):
            if objective(coefficients + step) >= least:
                break
            step /= 2
        coefficients = coefficients + step
    return coefficients, False
