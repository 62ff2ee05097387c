"""Laplace's approximation: the mode and curvature in a minimal chart, times the copies."""

import threading
from contextlib import nullcontext

import numpy as np
from scipy.optimize import minimize
from scipy.special import exprel

from bmaclust.model.coordinates import contrasts, pack_skew, pack_symmetric, unpack_skew
from bmaclust.model.gaussian.kernels import LOG_TWO_PI
from bmaclust.posterior.points import Points, point_bytes
from bmaclust.posterior.target import Target
from bmaclust.support.arrays import Floats
from bmaclust.weighting.attempts import (
    DEGENERATE_POSTERIOR,
    Attempt,
    Estimate,
    EvidenceData,
    Job,
    has_collapsed,
    no_estimate,
    start_chains,
)
from bmaclust.weighting.bridge.folding import fold_axes, mean_frames
from bmaclust.weighting.chart import Chart

STREAM = 2

MOST_STARTS = 2
MOST_ROUNDS = 8
STEPS_PER_ROUND = 30

# The search has ended when Newton's method expects to gain less than this.
MODE_TOLERANCE = 1e-4

# The Hessian is a central difference of the gradient, in steps of this many standard deviations.
DIFFERENCE_STEP = 1e-3

# The Hessian is dense and is decomposed; past this size that takes longer than a bridge.
MOST_PARAMETERS = 1500

# One standard deviation from the mode, a normal density has fallen by 0.5. Where the posterior
# has fallen by this much on both sides, the curvature has overstated its width.
MOST_FALL = 4.0

CHUNK_BYTES = 8e6

# Below this many rows × parameters nearly all the time is Python's, and threads that pass its lock
# back and forth take half as long again as threads that wait their turn.
LEAST_PARALLEL_WORK = 5e4
ONE_AT_A_TIME = threading.Lock()

NO_MODE = no_estimate("No mode with positive curvature was found.")
LOOSE_AXES = no_estimate(
    'The data hardly fix some of its axes, so a normal approximation is far too low. Use "bridge".'
)
NOTE = "A normal approximation at one mode, with no Monte Carlo error."


def laplace_level(shared: EvidenceData, job: Job) -> Attempt:
    """The larger approximation from the first two optima."""
    target, rng = job.begin(shared, STREAM)
    count = job.model.n_parameters
    if count > MOST_PARAMETERS:
        doubt = f'It has {count} parameters, past the limit of {MOST_PARAMETERS}. Use "bridge".'
        return Attempt(no_estimate(doubt))
    starts = start_chains(target, job.optima, min(max(len(job.optima), 1), MOST_STARTS), rng)
    in_python = target.n_rows * count < LEAST_PARALLEL_WORK
    with np.errstate(all="ignore"), ONE_AT_A_TIME if in_python else nullcontext():
        estimates = [
            _approximate(target, starts.take([k]), shared.floor(job.model))
            for k in range(starts.size)
        ]
    return Attempt(max(estimates, key=lambda estimate: (not estimate.doubt, estimate.upper_bound)))


def _evaluate(chart: Chart, vectors: Floats) -> tuple[Floats, Floats]:
    n_bytes = len(vectors) * (point_bytes(chart.target.model) + 8 * chart.G * chart.p**2)
    chunks = np.array_split(vectors, min(int(n_bytes / CHUNK_BYTES) + 1, len(vectors)))
    values, gradients = zip(*(log_posterior_and_gradient(chart, c) for c in chunks), strict=True)
    return np.concatenate(values), np.concatenate(gradients)


def _curvature(chart: Chart, vector: Floats, scales: Floats) -> Floats:
    """Minus the Hessian."""
    steps = np.diag(DIFFERENCE_STEP * scales)
    below, above = np.split(_evaluate(chart, np.vstack([vector - steps, vector + steps]))[1], 2)
    curvature = (below - above) / (2 * DIFFERENCE_STEP * scales[:, None])
    return (curvature + curvature.T) / 2


def _maximize(chart: Chart, vector: Floats, root: Floats) -> Floats:
    """L-BFGS in coordinates that `root` makes roughly round.

    The Jacobian of the rotations is left out. It is flat at the centre of the chart, which moves to
    the mode, and elsewhere would only hold the search back.
    """

    def loss(shift: Floats) -> tuple[float, Floats]:
        values, gradients = log_posterior_and_gradient(chart, (vector + root @ shift)[None], False)
        if not np.isfinite(values + gradients.sum()).all():
            return np.finfo(float).max ** 0.25, np.zeros_like(shift)
        return -values[0], -gradients[0] @ root

    options = {"maxiter": STEPS_PER_ROUND, "ftol": 0.0, "gtol": 1e-3}
    found = minimize(loss, np.zeros_like(vector), jac=True, method="L-BFGS-B", options=options)
    return vector + root @ found.x


def _has_loose_axes(chart: Chart, root: Floats) -> bool:
    """Whether the chart's Jacobian, of curvature 2(p − 1), holds a turn more than the data do."""
    turns = chart.split(root.T)[4].reshape(len(root), -1)
    return bool(turns.size and 2 * (chart.p - 1) * np.linalg.norm(turns, 2) ** 2 > 0.5)


def _approximate(target: Target, point: Points, floor: Floats) -> Estimate:
    try:
        return _approximate_at_mode(target, point, floor)
    except np.linalg.LinAlgError:  # The search has overflowed.
        return NO_MODE


def _approximate_at_mode(target: Target, point: Points, floor: Floats) -> Estimate:
    letters = target.model.letters
    for _ in range(MOST_ROUNDS):
        if has_collapsed(point, floor):
            return DEGENERATE_POSTERIOR
        chart = Chart(target, mean_frames(letters, point))
        vector = chart.encode(fold_axes(letters, point, chart.frames))[0]
        (peak,), (gradient,) = log_posterior_and_gradient(chart, vector[None])
        rough = [np.ones((1, *block)) for block in chart.blocks]
        rough[1] *= np.sqrt(point.volumes)[..., None]
        curvature = _curvature(chart, vector, chart.join(rough)[0] / np.sqrt(target.n_rows))
        if not np.isfinite(curvature).all():
            break
        scales = np.abs(np.diag(curvature)) ** -0.5
        precisions, axes = np.linalg.eigh(curvature * np.outer(scales, scales))
        root = scales[:, None] * axes / np.sqrt(np.abs(precisions))
        if precisions[0] > 0 and 0.5 * np.square(gradient @ root).sum() < MODE_TOLERANCE:
            if _has_loose_axes(chart, root):
                return LOOSE_AXES
            log_volume = np.log(scales).sum() + 0.5 * (LOG_TWO_PI - np.log(precisions)).sum()
            value = float(peak + log_volume + target.model.log_symmetries)
            sides = _evaluate(chart, np.vstack([vector - root.T, vector + root.T]))[0]
            fall = peak - np.nan_to_num(sides, nan=-np.inf).reshape(2, -1).max(axis=0).min()
            doubt = "The posterior is far from normal around its mode." if fall > MOST_FALL else ""
            return Estimate(
                value, mcse=np.nan, upper_bound=value, doubt=doubt, note=NOTE, final=True
            )
        point = chart.decode(_maximize(chart, vector, root)[None])
    return NO_MODE


def log_posterior_and_gradient(
    chart: Chart, vectors: Floats, jacobian: bool = True
) -> tuple[Floats, Floats]:
    """Values (N,) and gradients (N, ρ) of log(prior × likelihood) at coordinates (N, ρ).

    By Fisher's identity, the gradient of the log-likelihood is that of the complete-data one with
    the memberships held, so one E-step gives all of it.
    """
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
    if chart.target.model.noise:
        counts = np.column_stack([counts, 1 + chart.target.n_rows - masses.sum(axis=1)])
    by_logits = counts - chart.proportions(points) * counts.sum(axis=1, keepdims=True)
    by_logits = by_logits @ contrasts(counts.shape[1]).T
    variances = points.volumes[..., None] * np.exp(points.log_shapes)
    by_means = (axes @ (axes.mT @ residuals[..., None] / variances[..., None]))[..., 0]
    by_means -= (means - prior.mean) / prior.mean_sd**2
    by_volumes = _pool(pulls.sum(axis=2) - 0.5 * p * masses, log_volumes)
    by_volumes += prior.volume_scale * np.exp(-log_volumes) - prior.volume_shape
    by_shapes = _pool(_shape_slopes(chart, points, projected, pulls), shapes)
    by_shapes -= shapes / prior.shape_scale(chart.letters) ** 2
    if chart.letters.has_repulsion:
        gaps = points.log_shapes[:, :1, :, None] - points.log_shapes[:, :1, None, :]
        by_shapes += (1 / (gaps + np.diag(np.full(p, np.inf)))).sum(axis=3) @ contrasts(p).T
    by_rotations = rotations
    if rotations.size:
        by_rotations = _rotation_slopes(points, projected, rotations, jacobian)
    gradients = [by_logits, chart.to_frames(by_means), by_volumes, by_shapes, by_rotations]
    log_priors = chart.log_prior(vectors, points) if jacobian else chart.target.log_prior(points)
    return log_likelihoods + log_priors, chart.join(gradients)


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
    return pack_symmetric(relative @ (0.5 * projected * differences) @ relative.mT)


def _rotation_slopes(
    points: Points, projected: Floats, rotations: Floats, jacobian: bool
) -> Floats:
    """Of −½ tr(Σ⁻¹W) and the Haar density. With M = (I + K)⁻¹, Dᵀ dD = −2 Mᵀ dK M."""
    p = projected.shape[-1]
    inverse = np.linalg.inv(np.eye(p) + unpack_skew(rotations, p))
    torque = _pool(projected * np.exp(-points.log_shapes)[..., None, :], rotations)
    slopes = 2 * inverse @ torque @ inverse.mT - jacobian * (p - 1) * inverse.mT
    return pack_skew(slopes - slopes.mT)
