"""Laplace's approximation: the mode and curvature in a minimal chart, times the copies."""

import numpy as np
from scipy.optimize import minimize

from bmaclust.mixture.kernels.expectation import LOG_TWO_PI
from bmaclust.posterior.points import Points, point_bytes
from bmaclust.posterior.target import Target
from bmaclust.support.arrays import Floats
from bmaclust.weighting.axes import fold_axes, mean_frames
from bmaclust.weighting.chart import Chart
from bmaclust.weighting.estimate import Attempt, Estimate, Job, Setting
from bmaclust.weighting.gradient import log_posterior_and_gradient
from bmaclust.weighting.launching import COLLAPSED, has_collapsed, launch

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

NOTE = "A normal approximation at one mode, with no Monte Carlo error."


def laplace_level(setting: Setting, job: Job) -> Attempt:
    """The larger approximation from the first two optima."""
    target, rng = job.begin(setting, STREAM)
    count = job.model.count_parameters(target.n_columns)
    if count > MOST_PARAMETERS:
        doubt = f'It has {count} parameters, past the limit of {MOST_PARAMETERS}. Use "bridge".'
        return Attempt(Estimate(np.nan, np.nan, -np.inf, doubt, final=True))
    starts = launch(target, job.optima, min(max(len(job.optima), 1), MOST_STARTS), rng)
    with np.errstate(all="ignore"):
        estimates = [
            _approximate(target, starts.take([k]), setting.floor) for k in range(starts.size)
        ]
    return Attempt(max(estimates, key=lambda estimate: (not estimate.doubt, estimate.ceiling)))


def _evaluate(chart: Chart, vectors: Floats) -> tuple[Floats, Floats]:
    n_bytes = len(vectors) * (point_bytes(chart.target.model, chart.p) + 8 * chart.G * chart.p**2)
    chunks = np.array_split(vectors, min(int(n_bytes / CHUNK_BYTES) + 1, len(vectors)))
    values, gradients = zip(*(log_posterior_and_gradient(chart, c) for c in chunks), strict=True)
    return np.concatenate(values), np.concatenate(gradients)


def _curvature(chart: Chart, vector: Floats, scales: Floats) -> Floats:
    """Minus the Hessian."""
    steps = np.diag(DIFFERENCE_STEP * scales)
    below, above = np.split(_evaluate(chart, np.vstack([vector - steps, vector + steps]))[1], 2)
    curvature = (below - above) / (2 * DIFFERENCE_STEP * scales[:, None])
    return (curvature + curvature.T) / 2


def _climb(chart: Chart, vector: Floats, root: Floats) -> Floats:
    """L-BFGS in coordinates that `root` makes roughly round."""

    def loss(shift: Floats) -> tuple[float, Floats]:
        values, gradients = log_posterior_and_gradient(chart, (vector + root @ shift)[None])
        if not np.isfinite(values + gradients.sum()).all():
            return np.finfo(float).max ** 0.25, np.zeros_like(shift)
        return -values[0], -gradients[0] @ root

    options = {"maxiter": STEPS_PER_ROUND, "ftol": 0.0, "gtol": 1e-3}
    found = minimize(loss, np.zeros_like(vector), jac=True, method="L-BFGS-B", options=options)
    return vector + root @ found.x


def _approximate(target: Target, point: Points, floor: Floats) -> Estimate:
    letters = target.model.letters
    for _ in range(MOST_ROUNDS):
        if has_collapsed(point, floor):
            return COLLAPSED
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
            log_volume = np.log(scales).sum() + 0.5 * (LOG_TWO_PI - np.log(precisions)).sum()
            value = float(peak + log_volume + chart.log_copies())
            sides = _evaluate(chart, np.vstack([vector - root.T, vector + root.T]))[0]
            fall = peak - np.nan_to_num(sides, nan=-np.inf).reshape(2, -1).max(axis=0).min()
            doubt = "The posterior is far from normal around its mode." if fall > MOST_FALL else ""
            return Estimate(value, np.nan, value, doubt, NOTE, final=True)
        point = chart.decode(_climb(chart, vector, root)[None])
    doubt = "No mode with positive curvature was found."
    return Estimate(np.nan, np.nan, -np.inf, doubt, final=True)
