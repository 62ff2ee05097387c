"""Annealed importance sampling (Neal, 2001) from a proposal to the posterior, and back.

Particles pass along proposal^(1−β) · posterior^β. Their forward and reverse works take the place of
the log ratios in Meng and Wong's bridge, and overlap far more than those do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bmaclust.support.arrays import Booleans, Floats
from bmaclust.weighting.bridge.density import Gradient
from bmaclust.weighting.bridge.proposal import Proposal

# The share of the momentum that a particle keeps from one move to the next.
PERSISTENCE = 0.85

# A pilot run of so many particles and steps sets the angle of a move, for this rate of acceptance.
PILOT_PARTICLES, PILOT_STEPS, ACCEPTANCE = 12, 24, 0.75
LEAST_ANGLE, MOST_ANGLE = 0.02, 1.2


class Path(NamedTuple):
    """The two ends. `holds` says which coordinates (N, ρ) are in the cell."""

    proposal: Proposal
    gradient: Gradient
    holds: Callable[[Floats], Booleans]

    def at(self, scores: Floats) -> "Particles":
        """Particles at the proposal's standard coordinates."""
        vectors = self.proposal.to_vectors(scores)
        log_q, q_slopes = self.proposal.log_density_of_scores(scores)
        log_p, slopes = self.gradient(vectors)
        p_slopes = self.proposal.slopes_by_scores(slopes)
        tail_slopes, ratio_slopes = q_slopes + scores, p_slopes - q_slopes
        return Particles(scores, vectors, log_q, log_p - log_q, tail_slopes, ratio_slopes)


class Particles(NamedTuple):
    """N particles, with log q and log(p/q).

    `tail_slopes` is the gradient of log q less that of a standard normal, and `ratio_slopes` that
    of log(p/q), both by the standard coordinates `scores`.
    """

    scores: Floats
    vectors: Floats
    log_proposal: Floats
    log_ratio: Floats
    tail_slopes: Floats
    ratio_slopes: Floats


def _move(
    path: Path,
    now: Particles,
    momenta: Floats,
    powers: Floats,
    angles: Floats,
    rng: np.random.Generator,
) -> tuple[Particles, Floats, Booleans]:
    """One step of Hamiltonian dynamics, whose normal part is solved exactly, as a rotation."""
    beta, angle = powers[:, None], angles[:, None]
    noise = rng.standard_normal(momenta.shape)
    momenta = PERSISTENCE * momenta + np.sqrt(1 - PERSISTENCE**2) * noise
    kicked = momenta + angle / 2 * (now.tail_slopes + beta * now.ratio_slopes)
    new = path.at(np.cos(angle) * now.scores + np.sin(angle) * kicked)
    turned = np.cos(angle) * kicked - np.sin(angle) * now.scores
    turned += angle / 2 * (new.tail_slopes + beta * new.ratio_slopes)
    gains = new.log_proposal - now.log_proposal + powers * (new.log_ratio - now.log_ratio)
    gains += 0.5 * (np.square(momenta) - np.square(turned)).sum(axis=1)
    accepted = gains > -rng.exponential(size=len(gains))
    if accepted.any():
        accepted[accepted] = path.holds(new.vectors[accepted])
    for old, moved in zip(now, new, strict=True):
        moved[~accepted] = old[~accepted]
    return new, np.where(accepted[:, None], turned, -momenta), accepted


def _pilot_angles(path: Path, scores: Floats, rng: np.random.Generator) -> Floats:
    """A good angle at each of some even stages, found on the way down from the posterior."""
    particles, momenta = path.at(scores), rng.standard_normal(scores.shape)
    angles, ones = [scores.shape[1] ** -0.25], np.ones(len(scores))
    for stage in np.linspace(1, 0, PILOT_STEPS):
        powers, own = stage**2 * ones, angles[-1] * ones
        particles, momenta, accepted = _move(path, particles, momenta, powers, own, rng)
        angle = angles[-1] * np.exp(accepted.mean() - ACCEPTANCE)
        angles.append(np.clip(angle, LEAST_ANGLE, MOST_ANGLE))
    return np.array(angles[:0:-1])


def anneal(
    path: Path,
    pilot: Floats,
    draws: Floats,
    proposals: Floats,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats]:
    """The works of posterior `draws` taken to the proposal, and of `proposals` taken the other way.

    The proposals must be in the cell. `pilot` are other posterior draws, on which the size of the
    moves is fixed beforehand, since adapting it on the way would bias the works.
    """
    to_scores = path.proposal.to_scores
    angles = _pilot_angles(path, to_scores(pilot), rng)
    particles = path.at(to_scores(np.vstack([draws, proposals])))
    is_reverse = np.arange(len(particles.scores)) < len(draws)
    momenta, works = rng.standard_normal(particles.scores.shape), np.zeros(len(is_reverse))
    stages = is_reverse.astype(float)
    for step in range(1, steps + 1):
        later = np.where(is_reverse, 1 - step / steps, step / steps)
        works += np.abs(later**2 - stages**2) * particles.log_ratio
        if step < steps:
            stages, own = later, np.interp(later, np.linspace(0, 1, len(angles)), angles)
            particles, momenta, _ = _move(path, particles, momenta, stages**2, own, rng)
    return works[is_reverse], works[~is_reverse]
