"""The optimal bridge (Meng and Wong, 1996) over each cell, and the sum of the cells."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from bmaclust.support.arrays import Floats, Integers
from bmaclust.weighting.estimates import ERRORS_TO_BOUND, Estimate, relative_variance

# A bridge rests on the draws that could have come from either side. With fewer than this, its
# value and its error are both guesses.
LEAST_OVERLAP = 12.0

# Limits on the error of one cell, and of an estimate that is called reliable.
MOST_CELL_ERROR = 0.5
MOST_ERROR = 0.25

# Batches in each chain, whose sums give an error that allows for autocorrelation.
BATCHES = 8

# A chain that spends this share of its time in well-bridged cells measures the others by how
# often it visits them.
LEAST_BRIDGED_TIME = 0.5

# Cells that can be neither bridged nor measured must provably hold less than this of the mass.
MOST_UNKNOWN_MASS = 0.05

# Under the posterior, log(p/q) is below log Z − t with probability at most e^−t, whatever the
# proposal. So its quantile at this level, less the level's logarithm, bounds log Z from above.
BOUND_QUANTILE = 0.1

# Without overlap that bound is tens of units too high, and would keep every overfitted model in
# contention. The bridge's own value then errs upward, and was at most 1.7 too low on iris and
# banknote, so the upper bound is that value plus an allowance and a share of the way to the bound.
NO_OVERLAP_ALLOWANCE, NO_OVERLAP_SHARE = 1.0, 0.1

# Plain importance sampling exceeds the truth by t with probability at most e^−t. Past this much
# above the bridge, and its errors, the proposal has found mass that the chains did not.
MOST_EXCESS = 2.0


class CellBridge(NamedTuple):
    """One cell's bridge.

    Attributes
    ----------
    value, upper_bound, importance : float
        The log mass of the cell, a bound on it, and its plain importance-sampling estimate.
    overlap : float
        The number of posterior draws that could as well have come from the proposal.
    proposal_variance : float
        The part of the variance of `value` that the proposal's draws cause.
    influence : ndarray
        Each posterior draw's first-order effect on `value`.
    """

    value: float
    upper_bound: float
    importance: float
    overlap: float
    proposal_variance: float
    influence: Floats


def _log_sum_expit(logits: Floats) -> float:
    """Scaled by its largest term, so that it never underflows."""
    top = min(float(logits.max()), 0.0)
    with np.errstate(over="ignore"):
        return top + float(np.log((1 / (np.exp(top) + np.exp(top - logits))).sum()))


def bridge_cell(at_posterior: Floats, at_proposal: Floats) -> CellBridge:
    """Bridge from log(p/q) at posterior draws and at proposals, where it is −∞ outside the cell."""
    n1, n2 = len(at_posterior), len(at_proposal)
    importance = float(np.logaddexp.reduce(at_proposal) - np.log(n2))
    upper_bound = importance
    if n1:
        upper_bound = float(np.quantile(at_posterior, BOUND_QUANTILE) - np.log(BOUND_QUANTILE))
    inside = at_proposal[np.isfinite(at_proposal)]
    if n1 < 2 or not len(inside):
        bound = max(upper_bound, importance)
        return CellBridge(importance, bound, importance, 0.0, 1.0, influence=np.zeros(n1))

    def imbalance(level: float) -> float:
        return _log_sum_expit(inside - level) - _log_sum_expit(level - at_posterior)

    both, reach = np.concatenate([at_posterior, inside]), np.log(n1 + n2) + 1
    level = brentq(imbalance, both.min() - reach, both.max() + reach, xtol=1e-8, maxiter=500)
    tiny = np.finfo(float).tiny ** 0.25
    terms, proposal_terms = expit(level - at_posterior) + tiny, expit(at_proposal - level) + tiny
    value = level + float(np.log(n1 / n2))
    influence = (1 - terms / terms.mean()) / n1
    overlap, variance = float(terms.sum()), relative_variance(proposal_terms)
    return CellBridge(value, max(upper_bound, value), importance, overlap, variance, influence)


def sum_variance(influence: Floats) -> float:
    """The variance of the sum of terms (chain, draw) with mean zero.

    It is the larger of what batches and what whole chains imply, so that chains which disagree
    raise the error.
    """
    batches = np.array([part.sum(axis=1) for part in np.array_split(influence, BATCHES, axis=1)])
    groupings = [batches.ravel(), batches.sum(axis=0)]
    return max(float(len(sums) * sums.var(ddof=1)) for sums in groupings if len(sums) > 1)


def add_cells(bridges: Sequence[CellBridge], cells: Integers) -> tuple[Estimate, Floats]:
    """The log of the total mass, and each cell's share. `cells` (chain, draw) locates the draws.

    Each cell's mass comes from its own bridge, so chains need not move between modes.
    """
    values, upper_bounds, importance, overlaps, variances = np.array(
        [(b.value, b.upper_bound, b.importance, b.overlap, b.proposal_variance) for b in bridges]
    ).T
    influence = np.zeros(cells.shape)
    for cell, bridged_cell in enumerate(bridges):
        influence[cells == cell] = bridged_cell.influence
    errors = np.sqrt([v + sum_variance(influence * (cells == c)) for c, v in enumerate(variances)])
    bridged = (overlaps >= LEAST_OVERLAP) & (errors <= MOST_CELL_ERROR)
    upper_bounds = np.where(bridged, values + ERRORS_TO_BOUND * errors, upper_bounds)
    in_bridged = bridged[cells]
    roaming = (in_bridged.mean(axis=1) >= LEAST_BRIDGED_TIME)[:, None] & np.ones_like(in_bridged)
    visits = np.bincount(cells[roaming], minlength=len(bridges))
    unknown = ~bridged & (2 * visits < np.bincount(cells.ravel(), minlength=len(bridges)))
    if not roaming.any() or (
        np.logaddexp.reduce(np.where(unknown, upper_bounds, -np.inf))
        > np.logaddexp.reduce(values[bridged]) + np.log(MOST_UNKNOWN_MASS)
    ):
        guesses = values if np.isfinite(values).any() else upper_bounds
        shares = np.exp(guesses - np.logaddexp.reduce(guesses))
        value = float(np.logaddexp.reduce(guesses))
        gap = float(np.logaddexp.reduce(upper_bounds)) - value
        upper_bound = value + min(gap, NO_OVERLAP_ALLOWANCE + NO_OVERLAP_SHARE * gap)
        lower_bounds = np.minimum(values, importance) - MOST_EXCESS
        lower_bounds = np.where(bridged, values - ERRORS_TO_BOUND * errors, lower_bounds)
        lower_bound = float(np.logaddexp.reduce(lower_bounds))
        error = max(float(np.sqrt(shares**2 @ errors**2)), (upper_bound - value) / ERRORS_TO_BOUND)
        doubt = "The proposal and the posterior overlap too little for a bridge."
        return Estimate(value, error, upper_bound, doubt, lower_bound=lower_bound), shares

    shares = np.exp(np.where(bridged, values, -np.inf) - np.logaddexp.reduce(values[bridged]))
    covered = in_bridged[roaming].mean()
    influence = influence * shares[cells] + roaming * (1 - in_bridged / covered) / roaming.sum()
    value = float(np.logaddexp.reduce(values[bridged]) - np.log(covered))
    error = float(np.sqrt(shares**2 @ variances + sum_variance(influence)))
    estimate, sampled = Estimate.within(value, error), float(np.logaddexp.reduce(importance))
    if sampled > estimate.upper_bound + MOST_EXCESS:
        doubt = "Importance sampling found mass that the chains missed."
        estimate = estimate._replace(upper_bound=sampled, doubt=doubt)
    if error > MOST_ERROR:
        doubt = f"The chains disagree or mix slowly, leaving an error of {error:.2f}."
        estimate = estimate._replace(doubt=doubt)
    shares = np.where(bridged, shares * covered, visits / roaming.sum())
    return estimate, shares
