"""A Student t distribution fitted to correlated draws, as the proposal of a bridge."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import gammaln, polygamma

from bmaclust.support.arrays import Booleans, Floats

LEAST_FREEDOM, MOST_FREEDOM = 4.0, 500.0

# Past this dimension the eigendecompositions would outlast the sampling, and past the number of
# draws they would say little, so the coordinates are taken as uncorrelated.
MOST_CORRELATED = 1500

# A half turn lies at infinity in Cayley's chart, so one draw near it would swamp the covariance.
# Draws this many interdecile ranges from the median are not fitted.
OUTLIER_RANGES = 3.0

# The ridge on the covariances of draws and gradients is this, times the dimension over the draws.
RIDGE = 0.1

# Added to variances, so that a coordinate that never moved can still be scaled.
LEAST_VARIANCE = 1e-12


class Proposal(NamedTuple):
    """x = centre + scales · (z @ root), for z standard t with `freedom` degrees of freedom.

    `root` and its `inverse` are None for the identity.
    """

    centre: Floats
    scales: Floats
    root: Floats | None
    inverse: Floats | None
    freedom: float
    log_volume: float

    def to_scores(self, vectors: Floats) -> Floats:
        """The standard coordinates z."""
        scores = (vectors - self.centre) / self.scales
        return scores if self.inverse is None else scores @ self.inverse

    def to_vectors(self, scores: Floats) -> Floats:
        """Undo `to_scores`."""
        return self.centre + self.scales * (scores if self.root is None else scores @ self.root)

    def slopes_by_scores(self, slopes: Floats) -> Floats:
        """A gradient by x, as a gradient by z."""
        return slopes * self.scales if self.root is None else (slopes * self.scales) @ self.root.T

    def log_density_of_scores(self, scores: Floats) -> tuple[Floats, Floats]:
        """The normalised density of x, and its gradient by z."""
        d, nu, radii = len(self.centre), self.freedom, np.square(scores).sum(axis=1)
        constant = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * np.log(nu * np.pi)
        values = constant - self.log_volume - (nu + d) / 2 * np.log1p(radii / nu)
        return values, -((nu + d) / (nu + radii))[:, None] * scores

    def log_density(self, vectors: Floats) -> Floats:
        """The normalised density of x."""
        return self.log_density_of_scores(self.to_scores(vectors))[0]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent draws."""
        scores = rng.standard_normal((count, len(self.centre)))
        scales = np.sqrt(rng.chisquare(self.freedom, (count, 1)) / self.freedom)
        return self.to_vectors(scores / scales)


def fit_proposal(vectors: Floats) -> Proposal:
    """Match the draws' mean, their correlations, and the spread of their distances."""
    vectors = vectors[_ordinary(vectors)]
    n, d = vectors.shape
    centre, scales = vectors.mean(axis=0), np.sqrt(vectors.var(axis=0) + LEAST_VARIANCE)
    proposal = Proposal(centre, scales, None, None, MOST_FREEDOM, float(np.log(scales).sum()))
    if d <= min(n, MOST_CORRELATED):
        variances, axes = np.linalg.eigh(_cross_validated_correlations((vectors - centre) / scales))
        deviations = np.sqrt(np.maximum(variances, LEAST_VARIANCE))
        proposal = proposal._replace(
            root=(axes * deviations).T,
            inverse=axes / deviations,
            log_volume=proposal.log_volume + float(np.log(deviations).sum()),
        )
    return _with_tails(proposal, vectors)


def fit_to_gradients(vectors: Floats, log_densities: Floats, slopes: Floats) -> list[Proposal]:
    """Fit a proposal to draws and to the gradients of the log posterior at them.

    With C_x and C_g their covariances, Σ solves Σ C_g Σ = C_x, and the centre is mean(x) +
    Σ mean(g). That is exact for a normal posterior from d + 1 draws. A posterior that the floor
    cuts off has gradients that point beyond the cut, so a second proposal stays at mean(x).
    """
    ordinary = _ordinary(vectors) & np.isfinite(log_densities)
    if ordinary.sum() < 2:
        return []
    vectors, slopes = vectors[ordinary], slopes[ordinary]
    (n, d), centre, drift = vectors.shape, vectors.mean(axis=0), slopes.mean(axis=0)
    spreads = [own.var(axis=0) + LEAST_VARIANCE for own in (vectors, slopes)]
    scales = (spreads[0] / spreads[1]) ** 0.25
    if d > MOST_CORRELATED:
        diagonal = Proposal(centre, scales, None, None, MOST_FREEDOM, float(np.log(scales).sum()))
        return [_with_tails(diagonal, vectors)]
    x, g, ridge = (vectors - centre) / scales, (slopes - drift) * scales, RIDGE * d / n * np.eye(d)
    lower = np.linalg.cholesky(x.T @ x / n + ridge)
    values, axes = np.linalg.eigh(lower.T @ (g.T @ g / n + ridge) @ lower)
    factors = np.maximum(values, LEAST_VARIANCE) ** -0.25
    root = (lower @ axes * factors).T
    inverse = solve_triangular(lower, axes / factors, trans="T", lower=True)
    log_volume = float(np.log(scales * lower.diagonal() * factors).sum())
    unmoved = Proposal(centre, scales, root, inverse, MOST_FREEDOM, log_volume)
    moved = unmoved._replace(centre=unmoved.to_vectors(root @ (drift * scales)))
    return [_with_tails(moved, vectors), _with_tails(unmoved, vectors)]


def _with_tails(normal: Proposal, vectors: Floats) -> Proposal:
    """The Student t with the same covariance whose distances spread as the draws' do."""
    d, radii = len(normal.centre), np.square(normal.to_scores(vectors)).sum(axis=1)
    # For a t, log(r²/d) is log F(d, ν), whose variance is ψ′(d/2) + ψ′(ν/2).
    excess = np.log(radii + LEAST_VARIANCE).var() - polygamma(1, d / 2)
    freedom = float(np.clip(2 / max(excess, LEAST_VARIANCE) + 1, LEAST_FREEDOM, MOST_FREEDOM))
    shrink = float(np.sqrt(1 - 2 / freedom))
    log_volume = normal.log_volume + d * np.log(shrink)
    return normal._replace(scales=normal.scales * shrink, freedom=freedom, log_volume=log_volume)


def _ordinary(vectors: Floats) -> Booleans:
    ordered = np.sort(vectors[:: 1 + len(vectors) // 2000], axis=0)
    low, middle, high = ordered[len(ordered) * np.array([1, 5, 9]) // 10]
    ordinary = (np.abs(vectors - middle) <= OUTLIER_RANGES * (high - low)).all(axis=1)
    return np.asarray(ordinary | (ordinary.mean() <= 0.5))


def _cross_validated_correlations(scores: Floats) -> Floats:
    """Eigenvectors from one part of the draws, with the variances that the rest has along them.

    The sample matrix understates its small eigenvalues, which makes a proposal too narrow. The
    parts are runs of draws, so autocorrelation is allowed for.
    """
    parts = np.array_split(scores, 4)
    products = [part.T @ part for part in parts]
    total = np.sum(products, axis=0)
    estimate = np.zeros_like(total)
    for held_out in products:
        axes = np.linalg.eigh(total - held_out)[1]
        estimate += (axes * ((held_out @ axes) * axes).sum(axis=0)) @ axes.T
    return estimate / len(scores)
