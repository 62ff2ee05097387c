"""Test that a caller's prior integrates to one, by bridging its own draws to its own density.

The prior is a product of conditional laws, and each is tested at several values of its parents. If
a law's density is that of its draws times a constant, whatever the parents, the evidence is divided
by the constant. Any other fault is refused. A caller's own components are tested likewise.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import expit, ndtr

from bmaclust.custom.components import OwnDraws
from bmaclust.support.arrays import Floats
from bmaclust.support.parallel.interrupt import check_stop
from bmaclust.weighting.bridge.meng_wong import MOST_ERROR, bridge_cell
from bmaclust.weighting.bridge.proposal import fit_proposal
from bmaclust.weighting.estimates import Estimate

if TYPE_CHECKING:
    from bmaclust.custom.checked_model import CheckedModel
    from bmaclust.custom.conditional_law import ConditionalLaw
    from bmaclust.custom.edited_model import Component

# A fault must stand out by this many standard errors. A model makes hundreds of comparisons.
FAULT_ERRORS = 6.0

# A log constant is taken to be exactly 0 if it is within this many errors of 0, and its error is
# below PRECISE. Otherwise it is subtracted from the log evidence, and its error is added.
ZERO_ERRORS, PRECISE = 4.0, 0.02

# The normal scores at which a proposal matches the quantiles of each coordinate.
SCORES = np.linspace(-2.8, 2.8, 29)

# Beyond those quantiles, asinh of the coordinate grows this many times as fast as the score. Such
# heavy tails find density where there are no draws.
TAIL_SLOPE, TAIL_LENGTH = 4.0, 50.0

# With fewer draws that have not rounded to the edge of the support, a law is not bridged.
LEAST_FINITE = 200

# Log ratios and scores are cut to these sizes, in the bridge and in the test of its draws.
MOST_LOG_RATIO, MOST_FEATURE = 1e4, 3.0

# A caller's components are tested at this many values of their arguments, each with so many rows.
# They are drawn in batches, since PyMC may copy the covariance for each row.
TESTED_COMPONENTS, ROW_DRAWS, BATCHES = 3, 60_000, 12


class Constant(NamedTuple):
    """The log of a density's integral, and the variance of that estimate."""

    value: float
    variance: float

    def divide(self, estimate: Estimate) -> Estimate:
        """The evidence under the normalised prior, from that under the density as it was given."""
        if not self.variance:
            return estimate
        error = math.sqrt(self.variance)
        mcse, doubt = math.hypot(estimate.mcse, error), estimate.doubt
        if mcse > MOST_ERROR and not doubt:
            doubt = f"The log integral of the prior is known only to within {error:.2f}."
        note = (
            f"Its prior was normalised: the log of its integral is {self.value:.2f} ± {error:.2f}."
        )
        return estimate.shifted(-self.value, error).noting(note)._replace(doubt=doubt)


class _Bridged(NamedTuple):
    """A log integral and its variance, and the largest score against the law of the draws.

    The share of the mass that rounding hides makes the value too low by at most `hidden`.
    """

    value: float
    variance: float
    misfit: float = 0.0
    hidden: float = 0.0


def prior_constant(user: "CheckedModel", rng: np.random.Generator) -> Constant:
    """The log integral of the caller's prior density, which is 0 if it is normalised."""
    constants = [_variable_constant(user, laws, rng) for laws in user.laws]
    return Constant(*map(math.fsum, zip(*constants, strict=True)))


class _RowLaw:
    """The law of a row under one of a caller's components, as `_bridge_law` takes it."""

    def __init__(
        self, code: "Component", arguments: list[Floats], rng: np.random.Generator
    ) -> None:
        self._code, self._arguments = code, arguments
        batches = [code.draw(ROW_DRAWS // BATCHES, rng, *arguments) for _ in range(BATCHES)]
        self.draws = np.concatenate(batches)[:, None]

    def log_density(self, points: Floats) -> Floats:
        """The log density (N, 1) of rows (N, 1, p); −∞ if it is undefined."""
        terms = self._code.log_density(points[:, 0], *self._arguments)[:, None]
        return np.where(np.isfinite(terms), terms, -np.inf)


def check_component(user: "CheckedModel", sample: OwnDraws, rng: np.random.Generator) -> None:
    """Refuse components whose density is not that of their draws, at some of a sample's values.

    No constant is corrected for, since its error would count once for each row.
    """
    assert user.component is not None
    for k, t in enumerate(rng.integers(1 + sample.size, size=TESTED_COMPONENTS)):
        mixture = sample.draws.take(t - 1) if t else sample.fit
        arguments = [a[k % len(a)] for a in (mixture.means, mixture.covariances, mixture.further)]
        value, variance, misfit, _ = _bridge_law(_RowLaw(user.component, arguments, rng), rng)
        error = math.sqrt(variance)
        if misfit > FAULT_ERRORS or not abs(value) < FAULT_ERRORS * error < MOST_ERROR:
            raise user.refusal(
                "has a component whose density could not be matched to its own random draws: the "
                f"log of its integral was {value:.3f} ± {error:.3f}, and must be 0. Check that its "
                "logp has every constant, and that its random draws follow it."
            )


def _variable_constant(
    user: "CheckedModel", laws: "list[ConditionalLaw]", rng: np.random.Generator
) -> Constant:
    """The constant that one variable's laws share."""
    name = laws[0].name
    values, variances, misfits, hidden = np.array([_bridge_law(law, rng) for law in laws]).T
    errors, exact = np.sqrt(variances), hidden == 0
    if misfits.max() > FAULT_ERRORS or not errors.max() <= MOST_ERROR:
        raise user.refusal(
            f"gives {name!r} a density that could not be matched to its own random draws, so its "
            "prior is not known to integrate to one. Check its logp, random and transform, or "
            "build it from simpler distributions."
        )
    constant = Constant(0.0, 0.0)
    if exact.any():
        variance = 1 / float((1 / variances[exact]).sum())
        value = variance * float((values / variances)[exact].sum())
        if abs(value) > ZERO_ERRORS * math.sqrt(variance) or variance > PRECISE**2:
            constant = Constant(value, variance)
    gaps, allowed = values - constant.value, FAULT_ERRORS * np.sqrt(variances + constant.variance)
    if (gaps > allowed).any() or (gaps < -allowed - hidden).any():
        raise user.refusal(
            f"gives {name!r} a density that does not integrate to one, and no single constant "
            f"corrects it: the log of its integral was {', '.join(f'{v:.2f}' for v in values)}. "
            "Normalise its logp, or fix the variables that it depends on."
        )
    return constant


def _bridge_law(law: "ConditionalLaw | _RowLaw", rng: np.random.Generator) -> _Bridged:
    """Bridge each independent block to a proposal that is fitted to the other half of its draws."""
    training, tested = np.array_split(law.draws, 2)
    finite = np.isfinite(law.draws).all(axis=2)
    if finite.sum(axis=0).min() < 2 * LEAST_FINITE:
        return _Bridged(0.0, 0.0, hidden=np.inf)
    fitted, usable = np.array_split(finite, 2)
    blocks = range(law.draws.shape[1])
    if not all(np.ptp(training[fitted[:, b], b], axis=0).all() for b in blocks):
        return _Bridged(0.0, 0.0, misfit=np.inf)
    proposals = [_CopulaProposal(training[fitted[:, b], b]) for b in blocks]
    proposed = np.stack([proposal.draw(len(tested), rng) for proposal in proposals], axis=1)
    at_tested = law.log_density(np.where(usable[..., None], tested, 0.0))
    at_proposed, parts = law.log_density(proposed), []
    for b, proposal in enumerate(proposals):
        points = np.concatenate([tested[usable[:, b], b], proposed[:, b]])
        densities = np.concatenate([at_tested[usable[:, b], b], at_proposed[:, b]])
        scores, log_proposal = proposal.scores_and_log_density(points)
        parts.append(_bridge_block(densities - log_proposal, scores, int(usable[:, b].sum())))
        check_stop()
    values, variances, misfits, _ = np.array(parts).T
    shares = finite.mean(axis=0)
    # Where draws round to the edge, those beside it are coarse, and do not follow the density.
    rounded = shares < 1 - 1 / LEAST_FINITE
    hidden = -np.log(shares[rounded]).sum()
    return _Bridged(values.sum(), variances.sum(), misfits[~rounded].max(initial=0), hidden)


def _bridge_block(log_ratios: Floats, scores: Floats, n_draws: int) -> _Bridged:
    """Bridge from log(p/q) at the law's own draws, which come first, and at the proposals.

    The bridge is a logistic regression that tells draws from proposals, with log(p/q) as an offset
    (Geyer, 1994). If the draws follow p, no further regressor helps, which a score test checks.
    """
    log_ratios = log_ratios.clip(-MOST_LOG_RATIO, MOST_LOG_RATIO)
    value = bridge_cell(log_ratios[:n_draws], log_ratios[n_draws:]).value
    n_proposals = len(log_ratios) - n_draws
    chances = expit(log_ratios - value + math.log(n_draws / n_proposals))
    residuals = (np.arange(len(chances)) < n_draws) - chances
    information = chances * (1 - chances)
    if information.sum() < 1:
        return _Bridged(value, np.inf)
    features = np.column_stack([log_ratios - value, scores]).clip(-MOST_FEATURE, MOST_FEATURE)
    features = np.hstack([features, np.square(features)])
    features -= information @ features / information.sum()
    # Rare points make either the expected or the observed variance too small, but not both.
    variances = np.maximum(information @ features**2, residuals**2 @ features**2)
    misfit = (np.abs(residuals @ features) / np.sqrt(variances)).max()
    observed = sum(len(part) * part.var() for part in np.split(residuals, [n_draws]))
    expected = 1 / information.sum() - 1 / n_draws - 1 / n_proposals
    return _Bridged(value, max(observed / information.sum() ** 2, expected), misfit)


class _CopulaProposal:
    """A Student t law of the normal scores of each coordinate, which suits margins of any shape.

    A score is a piecewise linear function of asinh of the standardised coordinate.
    """

    def __init__(self, vectors: Floats) -> None:
        low, self._centre, high = np.quantile(vectors, [0.25, 0.5, 0.75], axis=0)
        self._spread = np.where(high > low, high - low, vectors.std(axis=0))
        quantiles = np.quantile(self._compress(vectors), ndtr(SCORES), axis=0)
        self._knots, tail = [], TAIL_LENGTH * np.array([[TAIL_SLOPE], [1.0]])
        for column in quantiles.T:
            knots, first = np.unique(column, return_index=True)
            inner = np.array([knots, SCORES[first]])
            self._knots.append(np.hstack([inner[:, :1] - tail, inner, inner[:, -1:] + tail]))
        self._law = fit_proposal(self._scores(vectors)[0].clip(SCORES[0], SCORES[-1]))

    def _compress(self, vectors: Floats) -> Floats:
        return np.arcsinh((vectors - self._centre) / self._spread)

    def _scores(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The scores (N, d), and the log Jacobian (N,) of the map to them."""
        compressed = self._compress(vectors)
        scores = np.empty_like(compressed)
        log_slopes = np.log(2 / self._spread) - np.logaddexp(compressed, -compressed)
        for j, (knots, levels) in enumerate(self._knots):
            scores[:, j] = np.interp(compressed[:, j], knots, levels)
            pieces = np.searchsorted(knots[1:-1], compressed[:, j])
            log_slopes[:, j] += np.log(np.diff(levels) / np.diff(knots))[pieces]
        return scores, log_slopes.sum(axis=1)

    def scores_and_log_density(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The normal scores of some vectors, and the proposal's log density there."""
        scores, log_jacobian = self._scores(vectors)
        return scores, self._law.log_density(scores) + log_jacobian

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        pairs = zip(self._law.draw(count, rng).T, self._knots, strict=True)
        compressed = [np.interp(scores, levels, knots) for scores, (knots, levels) in pairs]
        return self._centre + self._spread * np.sinh(np.column_stack(compressed))
