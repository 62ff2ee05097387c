"""Laplace's approximation: the mode and curvature in a minimal chart, times the copies.

A posterior that presses on the floor F of rounded data has no mode inside it. So the approximation
is made to the posterior times a barrier, a power of Π_g det(I − Σ_g⁻¹F), and divided by the barrier
at that mode. Away from the floor the barrier is flat, and changes nothing.
"""

import threading
from collections.abc import Sequence
from contextlib import nullcontext

import numpy as np
from scipy.optimize import minimize

from bmaclust.model.chart import Chart, DensityTerms
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Parameters, Points, join_points
from bmaclust.model.target import Target
from bmaclust.support.arrays import LOG_TWO_PI, Floats
from bmaclust.weighting.estimates import Attempt, Estimate, no_estimate
from bmaclust.weighting.jobs import EvidenceData, Job, check_floor, start_chains

STREAM = 2

MOST_STARTS = 2
MOST_ROUNDS = 8
STEPS_PER_ROUND = 30

# The search has ended when Newton's method expects to gain less than this.
MODE_TOLERANCE = 1e-3

# The Hessian is a forward difference of the gradient, in steps of this many standard deviations.
DIFFERENCE_STEP = 1e-5

# The Hessian is dense and is decomposed; past this size that takes longer than a bridge.
MOST_PARAMETERS = 1500

# One standard deviation from the mode, a normal density has fallen by 0.5. Where the posterior
# has fallen by this much on both sides, the curvature has overstated its width.
MOST_FALL = 4.0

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
    target, rng = job._replace(level=0).begin(shared, STREAM)
    count = job.model.n_parameters
    if count > MOST_PARAMETERS:
        doubt = f'It has {count} parameters, past the limit of {MOST_PARAMETERS}. Use "bridge".'
        return Attempt(no_estimate(doubt))
    starts = _starts(target, job.optima[:MOST_STARTS], rng)
    in_python = target.n_rows * count < LEAST_PARALLEL_WORK
    with np.errstate(all="ignore"), ONE_AT_A_TIME if in_python else nullcontext():
        estimates = [_approximate(target, start) for start in starts]
    return Attempt(max(estimates, key=lambda e: (not e.doubt, np.isfinite(e.value), e.upper_bound)))


def _starts(target: Target, optima: Sequence[Parameters], rng: np.random.Generator) -> list[Points]:
    """A draw that suits each optimum's partition, or the optimum itself if it is more probable."""
    drawn = start_chains(target, optima, max(len(optima), 1), rng)
    starts = [drawn.take([k]) for k in range(drawn.size)]
    for k, optimum in enumerate(optima):
        centred = optimum.shifted(-target.data.centre)
        both = join_points([starts[k], target.start_at(centred)])
        densities = np.nan_to_num(target.log_likelihood(both) + target.log_prior(both), nan=-np.inf)
        starts[k] = both.take([int(densities.argmax())])
    return starts


def _curvature(chart: Chart, objective: DensityTerms, vector: Floats, scales: Floats) -> Floats:
    """Minus the Hessian; NaN if a step leaves the posterior's support."""
    steps = np.vstack([0 * scales, np.diag(DIFFERENCE_STEP * scales)])
    values, slopes, _ = chart.log_posterior(vector + steps, objective)
    slopes = np.where(np.isfinite(values)[:, None], slopes, np.nan)
    curvature = (slopes[0] - slopes[1:]) / (DIFFERENCE_STEP * scales[:, None])
    return (curvature + curvature.T) / 2


def _maximize(chart: Chart, objective: DensityTerms, vector: Floats, root: Floats) -> Floats:
    """L-BFGS in coordinates that `root` makes roughly round.

    The Jacobian of the rotations is left out. It is flat at the centre of the chart, which moves to
    the mode, and elsewhere would only hold the search back.
    """
    objective, first = objective._replace(haar=0.0), []

    def loss(shift: Floats) -> tuple[float, Floats]:
        (value,), (gradient,), _ = chart.log_posterior((vector + root @ shift)[None], objective)
        first.append(-value)
        if not np.isfinite(value + gradient.sum()):
            # A modest rise makes the line search step back.
            return first[0] + 1.0, np.zeros_like(shift)
        return -value, -gradient @ root

    options = {"maxiter": STEPS_PER_ROUND, "ftol": 0.0, "gtol": 4e-3}
    found = minimize(loss, np.zeros_like(vector), jac=True, method="L-BFGS-B", options=options)
    return vector + root @ found.x


def _approximate(target: Target, point: Points) -> Estimate:
    try:
        return _approximate_at_mode(target, point)
    except np.linalg.LinAlgError:  # The search has overflowed.
        return NO_MODE


def _approximate_at_mode(target: Target, point: Points) -> Estimate:
    for _ in range(MOST_ROUNDS):
        chart = family_of(target.model).chart(target, point)
        objective = DensityTerms(1.0, chart.barrier_power)
        vector = chart.encode(chart.fold(point))[0]
        (peak,), (gradient,), (barrier,) = chart.log_posterior(vector[None], objective)
        rough = chart.rough_scales(point)
        curvature = _curvature(chart, objective, vector, rough / np.sqrt(target.n_rows))
        if not np.isfinite(curvature).all():
            break
        scales = np.abs(np.diag(curvature)) ** -0.5
        precisions, axes = np.linalg.eigh(curvature * np.outer(scales, scales))
        root = scales[:, None] * axes / np.sqrt(np.abs(precisions))
        if precisions[0] > 0 and 0.5 * np.square(gradient @ root).sum() < MODE_TOLERANCE:
            if chart.has_loose_axes(root):
                return LOOSE_AXES
            log_volume = np.log(scales).sum() + 0.5 * (LOG_TWO_PI - np.log(precisions)).sum()
            value = float(peak - barrier + log_volume + target.model.log_symmetries)
            sides = chart.log_posterior(np.vstack([vector - root.T, vector + root.T]), objective)[0]
            fall = peak - np.nan_to_num(sides, nan=-np.inf).reshape(2, -1).max(axis=0).min()
            doubt = "The posterior is far from normal around its mode." if fall > MOST_FALL else ""
            estimate = Estimate.within(value, np.nan, doubt, NOTE)._replace(final=True)
            estimate = estimate._replace(lower_bound=-np.inf) if doubt else estimate
            return check_floor(estimate, target, point, target.floor)
        point = chart.decode(_maximize(chart, objective, vector, root)[None])
    return NO_MODE
