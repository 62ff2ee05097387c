"""A search for the modes of a posterior, by moves that delete one component and split another.

Gibbs chains from EM's optima miss the heaviest modes of a large mixture, often by tens in log
mass, and never leave their own. A search keeps a small pool of modes, and tries to better them.
"""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from bmaclust.data.columns import count_values
from bmaclust.model.family import family_of
from bmaclust.model.parameters import Points
from bmaclust.model.rows import Observations
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import LOG_TWO_PI, TINY, Floats, Integers
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.proposal import LEAST_VARIANCE

POOL_SIZE = 4

# A mode is scored on so many draws, this many sweeps apart, after as many sweeps again. A score is
# a little low, and the more so the shorter the chain, so all are of one length.
SCORED_DRAWS, THIN = 20, 2
MOVE_SWEEPS = 3.5 * SCORED_DRAWS * THIN

# Two modes are the same if the memberships of each matched component have this cosine.
SAME_MODE = 0.9

# A value is a spike if it has this many times the rows of its neighbours, as a zero or a detection
# limit may. A component that sits on one can gain hundreds in log mass, but no chain drifts there,
# and EM refuses such fits.
SPIKE_RATIO, NEIGHBOURS = 10, (1, 1, 0, 1, 1)

# A round of moves onto spikes has one for each tenth of the rows in the largest, up to this many.
MOST_SPIKE_MOVES = 3


class Mode(NamedTuple):
    """A point in a mode, its `Target.log_joint`, roughly its log mass, and its mean log L."""

    point: Points
    log_joint: Floats
    score: float
    log_likelihood: float

    def is_like(self, other: "Mode") -> bool:
        """Whether the two share out the rows alike."""
        own, theirs = (softmax(mode.log_joint, axis=1) + TINY**0.25 for mode in (self, other))
        cosines = own.T @ theirs / np.outer(*np.linalg.norm([own, theirs], axis=1))
        return bool(cosines[linear_sum_assignment(-cosines)].min() > SAME_MODE)


def score_reach(model: ModelSpec) -> float:
    """How far below the best score a mode may be, and yet hold a share of the mass."""
    return 3 + 0.45 * float(np.sqrt(model.n_parameters))


def score_mode(density: Density, start: Points, rng: np.random.Generator) -> Mode:
    """Run a short chain from a point, and approximate the mass of the mode in which it ends.

    For a normal density, log p − ½ ∇log p · (x − μ) is the height of the peak at every x. The
    variance of a coordinate overstates its width and that of its gradient understates it, so the
    width is taken as their geometric mean.
    """
    target = density.target
    burn = SCORED_DRAWS * THIN
    draws, totals = target.gibbs(start, rng, draws=SCORED_DRAWS, burn=burn, thin=THIN)
    chart = family_of(target.model).chart(target, draws)
    vectors, gradient = chart.encode(chart.fold(draws)), density.gradient(chart)
    assert gradient is not None  # Gibbs samples only the built-in prior.
    values, slopes = gradient(vectors)
    peak = np.mean(values - 0.5 * (slopes * (vectors - vectors.mean(axis=0))).sum(axis=1))
    variances, curvatures = vectors.var(axis=0), np.square(slopes).mean(axis=0)
    ratios = (variances + LEAST_VARIANCE) / (curvatures + LEAST_VARIANCE)
    score = float(peak + (0.5 * LOG_TWO_PI + 0.25 * np.log(ratios)).sum())
    end, score = draws.take([-1]), score if np.isfinite(score) else -np.inf
    return Mode(end, target.log_joint(end), score, float(totals.mean()))


def find_spikes(observed: Observations) -> list[Integers]:
    """The rows of each spike, in any numeric column."""
    values, spikes = observed.values, list[Integers]()
    if observed.missing is not None:
        values = np.where(observed.missing, np.nan, values)
    for column in values.T:
        levels, counts = count_values(column, observed.weights)
        around, sizes = convolve1d([counts, np.ones_like(counts)], NEIGHBOURS, mode="constant")
        is_spike = counts * sizes > SPIKE_RATIO * around
        spikes += [np.flatnonzero(column == level) for level in levels[is_spike]]
    return spikes


def delete_and_split(
    log_joint: Floats,
    coordinates: Floats,
    n_known: int,
    spikes: Sequence[Integers],
    rng: np.random.Generator,
) -> Integers:
    """A partition in which one component has given up its rows, and taken part of another's.

    `log_joint` (n, G) is the log of proportion times density. The components whose rows the others
    explain best are deleted most often. If there are `spikes`, the rows taken are from one of them.
    """
    G, memberships = log_joint.shape[1], softmax(log_joint, axis=1)
    losses = -np.log(np.maximum(1 - memberships[:, n_known:], 1e-12)).sum(axis=0)
    ranks = losses.argsort().argsort()
    deleted = n_known + rng.choice(G - n_known, p=softmax(-np.log1p(ranks)))
    others = np.where(np.arange(G) == deleted, -np.inf, log_joint)
    labels = others.argmax(axis=1)
    if spikes:
        sizes = np.array([len(rows) for rows in spikes])
        rows = spikes[rng.choice(len(spikes), p=sizes / sizes.sum())]
        if rng.random() < 0.5:  # Only the part that lies in one component.
            rows = rows[labels[rows] == labels[rng.choice(rows)]]
        labels[rows] = deleted
        return labels
    rows = np.flatnonzero(labels == (split := labels[rng.integers(len(labels))]))
    own = coordinates[rows] - coordinates[rows].mean(axis=0)
    kind, share = rng.integers(3), rng.uniform(0.1, 0.5)
    if kind == 0:  # By a plane, which most often cuts the longest axis.
        order = own @ (own.T @ rng.standard_normal(len(own)))
    elif kind == 1:  # Into core and tail.
        order = others[rows, split]
    else:  # Around one of its rows.
        offsets = own - own[rng.integers(len(own))]
        order = np.square(offsets / (own.std(axis=0) + TINY**0.5)).sum(axis=1)
    labels[rows[np.argsort(order)[: int(np.ceil(share * len(rows)))]]] = deleted
    return labels


def search_modes(
    density: Density, starts: Points, moves: int, rng: np.random.Generator
) -> list[Mode]:
    """The best modes that `moves` moves find from some points, best first.

    Before those, it moves onto any spikes for as long as that gains. So does every third move.
    """
    model, pool = density.target.model, list[Mode]()
    for k in range(starts.size):
        pool = _admit(pool, score_mode(density, starts.take([k]), rng))
    if model.n_components <= max(model.n_known, 1):
        return pool
    spikes, before = find_spikes(density.target.data.observed), -np.inf
    share = max(map(len, spikes), default=0) / density.target.n_rows
    while spikes and pool[0].score > before + score_reach(model):
        before = pool[0].score
        for _ in range(min(math.ceil(10 * share), MOST_SPIKE_MOVES)):
            pool = _move(density, pool, spikes, rng)
    for move in range(moves):
        pool = _move(density, pool, [] if move % 3 else spikes, rng)
    return pool


def _move(
    density: Density, pool: list[Mode], spikes: Sequence[Integers], rng: np.random.Generator
) -> list[Mode]:
    """The pool after one move. A winner is scored again, so that it does not enter by luck."""
    target, model = density.target, density.target.model
    parent = pool[min(rng.geometric(0.6), len(pool)) - 1]
    log_joint, coordinates = parent.log_joint[:, : model.n_components], target.start_coordinates()
    labels = delete_and_split(log_joint, coordinates, model.n_known, spikes, rng)
    tried = score_mode(density, target.start_from_labels(labels, rng), rng)
    if tried.score > parent.score - score_reach(model) / 2 and not tried.is_like(parent):
        return _admit(pool, score_mode(density, tried.point, rng))
    return pool


def _admit(pool: list[Mode], mode: Mode) -> list[Mode]:
    """The pool with a further mode, or with a better point for a mode that it has."""
    alike = [mode.is_like(own) for own in pool]
    best = max([mode, *compress(pool, alike)], key=lambda own: own.score)
    others = [own for own, is_alike in zip(pool, alike, strict=True) if not is_alike]
    return sorted([best, *others], key=lambda own: -own.score)[:POOL_SIZE]
