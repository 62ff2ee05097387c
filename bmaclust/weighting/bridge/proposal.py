"""A Student t distribution fitted to correlated draws, as the proposal of a bridge."""

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, polygamma

from bmaclust.support.arrays import Floats

LEAST_FREEDOM, MOST_FREEDOM = 4.0, 500.0

# Past this dimension the eigendecompositions would outlast the sampling, and past the number of
# draws they would say little, so the coordinates are taken as uncorrelated.
MOST_CORRELATED = 1500

# A half turn lies at infinity in Cayley's chart, so one draw near it would swamp the covariance.
# Draws this many interdecile ranges from the median are not fitted.
OUTLIER_RANGES = 3.0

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

    def radii(self, vectors: Floats) -> Floats:
        """Squared Mahalanobis distances."""
        scores = (vectors - self.centre) / self.scales
        return np.square(scores if self.inverse is None else scores @ self.inverse).sum(axis=1)

    def log_density(self, vectors: Floats) -> Floats:
        """Normalised."""
        d, nu = len(self.centre), self.freedom
        constant = gammaln((nu + d) / 2) - gammaln(nu / 2) - d / 2 * np.log(nu * np.pi)
        return constant - self.log_volume - (nu + d) / 2 * np.log1p(self.radii(vectors) / nu)

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Independent draws."""
        scores = rng.standard_normal((count, len(self.centre)))
        scores /= np.sqrt(rng.chisquare(self.freedom, (count, 1)) / self.freedom)
        return self.centre + self.scales * (scores if self.root is None else scores @ self.root)


def fit_proposal(vectors: Floats) -> Proposal:
    """Match the draws' mean, their correlations, and the spread of their distances."""
    vectors = _without_outliers(vectors)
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
    # For a t, log(r²/d) is log F(d, ν), whose variance is ψ′(d/2) + ψ′(ν/2).
    excess = np.log(proposal.radii(vectors) + LEAST_VARIANCE).var() - polygamma(1, d / 2)
    freedom = float(np.clip(2 / max(excess, LEAST_VARIANCE) + 1, LEAST_FREEDOM, MOST_FREEDOM))
    shrink = float(np.sqrt(1 - 2 / freedom))
    return proposal._replace(
        scales=scales * shrink, freedom=freedom, log_volume=proposal.log_volume + d * np.log(shrink)
    )


def _without_outliers(vectors: Floats) -> Floats:
    ordered = np.sort(vectors[:: 1 + len(vectors) // 2000], axis=0)
    low, middle, high = ordered[len(ordered) * np.array([1, 5, 9]) // 10]
    ordinary = (np.abs(vectors - middle) <= OUTLIER_RANGES * (high - low)).all(axis=1)
    return vectors[ordinary] if ordinary.mean() > 0.5 else vectors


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
