"""The log posterior in a chart, and its gradient.

By Fisher's identity, the gradient of the log-likelihood is that of the complete-data one with
the memberships held, so one E-step gives all of it.
"""

import numpy as np
from scipy.special import exprel

from bmaclust.posterior import coordinates
from bmaclust.posterior.coordinates import contrasts
from bmaclust.posterior.points import Points
from bmaclust.support.arrays import Floats
from bmaclust.weighting.chart import Chart


def log_posterior_and_gradient(chart: Chart, vectors: Floats) -> tuple[Floats, Floats]:
    """Values (N,) and gradients (N, ρ) of log(prior × likelihood) at coordinates (N, ρ)."""
    points, prior, p = chart.decode(vectors), chart.target.prior, chart.p
    _, _, log_volumes, shapes, rotations = chart.split(vectors)
    log_likelihoods, moments = chart.target.expectations(points)
    axes = points.orientations if len(chart.frames) else np.eye(p)[None, None]
    masses, sums, means = moments[..., p, p], moments[..., p, :p], points.means
    residuals = sums - masses[..., None] * means
    scatter = moments[..., :p, :p] - sums[..., None] * means[..., None, :]
    scatter -= means[..., None] * residuals[..., None, :]
    projected = axes.mT @ scatter @ axes / points.volumes[..., None, None]
    pulls = 0.5 * np.diagonal(projected, axis1=2, axis2=3) * np.exp(-points.log_shapes)

    counts = masses + prior.concentration
    by_logits = (counts - points.weights * counts.sum(axis=1, keepdims=True)) @ contrasts(chart.G).T
    variances = points.volumes[..., None] * np.exp(points.log_shapes)
    by_means = (axes @ (axes.mT @ residuals[..., None] / variances[..., None]))[..., 0]
    by_means -= (means - prior.mean) / prior.mean_sd**2
    by_volumes = _pool(pulls.sum(axis=2) - 0.5 * p * masses, log_volumes)
    by_volumes += prior.volume_scale * np.exp(-log_volumes) - prior.volume_shape
    by_shapes = _pool(_shape_slopes(chart, points, projected, pulls), shapes)
    by_shapes -= shapes / prior.shape_scale(chart.letters) ** 2
    if chart.has_repulsion:
        gaps = points.log_shapes[:, :1, :, None] - points.log_shapes[:, :1, None, :]
        by_shapes += (1 / (gaps + np.diag(np.full(p, np.inf)))).sum(axis=3) @ contrasts(p).T
    by_rotations = _rotation_slopes(points, projected, rotations) if rotations.size else rotations
    gradients = [by_logits, chart.to_frames(by_means), by_volumes, by_shapes, by_rotations]
    return log_likelihoods + chart.log_prior(vectors), chart.join(gradients)


def _pool(slopes: Floats, block: Floats) -> Floats:
    """Add the components' slopes (N, G, ...) up, where they share the block's one copy."""
    copies = block.shape[1]
    return slopes.sum(axis=1, keepdims=True) if copies == 1 else slopes[:, :copies]


def _shape_slopes(chart: Chart, points: Points, projected: Floats, pulls: Floats) -> Floats:
    """Of −½ tr(Σ⁻¹W). For a free matrix, by the Daleckii–Krein formula for exp(−S)."""
    if not chart.letters.has_free_matrix:
        return pulls @ contrasts(chart.p).T
    logs = points.log_shapes
    differences = np.exp(-logs)[..., :, None] * exprel(logs[..., :, None] - logs[..., None, :])
    relative = chart.frames.mT @ points.orientations
    return coordinates.pack_symmetric(relative @ (0.5 * projected * differences) @ relative.mT)


def _rotation_slopes(points: Points, projected: Floats, rotations: Floats) -> Floats:
    """Of −½ tr(Σ⁻¹W) and the Haar density. With M = (I + K)⁻¹, Dᵀ dD = −2 Mᵀ dK M."""
    p = projected.shape[-1]
    inverse = np.linalg.inv(np.eye(p) + coordinates.unpack_skew(rotations, p))
    torque = _pool(projected * np.exp(-points.log_shapes)[..., None, :], rotations)
    slopes = 2 * inverse @ torque @ inverse.mT - (p - 1) * inverse.mT
    return coordinates.pack_skew(slopes - slopes.mT)
