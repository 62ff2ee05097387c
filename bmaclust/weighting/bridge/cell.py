"""One cell's proposal q, and the log ratios of the posterior p to it that a bridge takes."""

from collections.abc import Callable

import numpy as np

from bmaclust.model.family import family_of
from bmaclust.model.parameters import Points, point_bytes
from bmaclust.support.arrays import Booleans, Floats
from bmaclust.weighting.bridge.annealing import PILOT_PARTICLES, Path, anneal
from bmaclust.weighting.bridge.density import Density
from bmaclust.weighting.bridge.folding import Cell
from bmaclust.weighting.bridge.meng_wong import CellBridge, bridge_cell
from bmaclust.weighting.bridge.proposal import Proposal, fit_proposal, fit_to_gradients

LEAST_PROPOSALS = 200
PROPOSAL_CHUNK_BYTES = 8e6

# Gradients are taken at so many draws for each parameter. With four times as many draws they add
# little, and with half as many a plain fit is no rival.
DRAWS_PER_PARAMETER = 8


def _evenly(size: int, count: int) -> slice:
    return slice(None, None, max(size // count, 1))


def _or_zero(log_ratios: Floats) -> Floats:
    """A ratio that could not be computed counts as zero."""
    return np.asarray(np.nan_to_num(log_ratios, nan=-np.inf, neginf=-np.inf))


class CellSampler:
    """The draws that are `here`, in the cell. Those that are not tested fit the proposal."""

    def __init__(
        self,
        density: Density,
        cell: Cell,
        points: Points,
        log_factors: Floats,
        here: Booleans,
        is_tested: Booleans,
    ) -> None:
        self._density, self._cell, model = density, cell, density.target.model
        fitted = points.take(here & ~is_tested if (here & ~is_tested).sum() > 3 else ~is_tested)
        self._chart = chart = family_of(model).chart(density.target, fitted)
        self._gradient, self._fitted = density.gradient(chart), chart.encode(chart.fold(fitted))
        self._tested, self._log_densities = self._fitted[:0], np.zeros(0)
        if (rows := here & is_tested).any():
            tested, factors = points.take(rows), log_factors[rows]
            self._tested = chart.encode(chart.fold(tested))
            self._log_densities = density.log_density(chart, self._tested, tested, factors)
        self._proposal = self._choose_proposal()

    def _choose_proposal(self) -> Proposal:
        """The plain fit or the fit to gradients, whichever gives other draws the higher density."""
        (n, d), proposals = self._fitted.shape, []
        if self._gradient is not None and len(self._tested) and n <= 4 * DRAWS_PER_PARAMETER * d:
            some = self._fitted[_evenly(n, DRAWS_PER_PARAMETER * d)]
            proposals = fit_to_gradients(some, *self._gradient(some))
        if not proposals:
            return fit_proposal(self._fitted)
        if n >= DRAWS_PER_PARAMETER * d / 2:
            proposals.append(fit_proposal(self._fitted))
        held_out = self._tested[_evenly(len(self._tested), LEAST_PROPOSALS)]
        return max(proposals, key=lambda own: np.median(own.log_density(held_out)))

    def _is_above(self, points: Points) -> Booleans:
        return self._density.target.exceeds(points, self._density.floor)

    def _holds(self, points: Points) -> Booleans:
        return self._is_above(points) & self._cell.holds(points) & self._chart.covers(points)

    def bridge(self, rng: np.random.Generator) -> CellBridge:
        """Bridge on log(p/q), which is −∞ at the proposals that fall outside the cell."""
        return self._bridge(self._holds, rng)

    def bracket(self, rng: np.random.Generator) -> CellBridge:
        """A rough bridge for when no proposal falls in the cell, as with many loose axes.

        Every proposal counts as if it did, so the value errs upward. They then sample all copies of
        the posterior, so importance sampling gives a lower bound once the copies are divided out.
        """
        found, copies = self._bridge(self._is_above, rng), self._density.target.model.log_symmetries
        return found._replace(importance=found.importance - copies, overlap=0.0)

    def _bridge(self, counts: Callable[[Points], Booleans], rng: np.random.Generator) -> CellBridge:
        density, chart, proposal = self._density, self._chart, self._proposal
        at_proposal = np.full(max(len(self._tested), LEAST_PROPOSALS), -np.inf)
        chunk = max(int(PROPOSAL_CHUNK_BYTES / point_bytes(density.target.model)), 1)
        for start in range(0, len(at_proposal), chunk):
            vectors = proposal.draw(min(chunk, len(at_proposal) - start), rng)
            inside = np.flatnonzero(counts(points := chart.decode(vectors)))
            vectors, points = vectors[inside], points.take(inside)
            found = density.log_density(chart, vectors, points, density.log_factor(points))
            at_proposal[start + inside] = _or_zero(found - proposal.log_density(vectors))
        return bridge_cell(self._log_densities - proposal.log_density(self._tested), at_proposal)

    def anneal(
        self, plain: CellBridge, particles: int, steps: int, rng: np.random.Generator
    ) -> CellBridge:
        """Bridge on the works of annealing. The `plain` bridge stands where that cannot be done.

        It needs a gradient, which a caller's own prior lacks, and proposals inside the cell.
        """
        if self._gradient is None or len(self._tested) < particles:
            return plain
        decode = self._chart.decode
        path = Path(self._proposal, self._gradient, lambda vectors: self._holds(decode(vectors)))
        inside, tried = self._fitted[:0], 0
        while tried < particles * steps and len(inside) < max(particles, LEAST_PROPOSALS):
            vectors = self._proposal.draw(LEAST_PROPOSALS, rng)
            inside, tried = np.vstack([inside, vectors[path.holds(vectors)]]), tried + len(vectors)
        if len(inside) < particles / 2:
            return plain
        chosen = ((np.arange(particles) + 0.5) * len(self._tested) // particles).astype(int)
        pilot = self._fitted[_evenly(len(self._fitted), PILOT_PARTICLES)]
        works = anneal(path, pilot, self._tested[chosen], inside[:particles], steps, rng)
        share = len(inside) / tried
        found = bridge_cell(*(_or_zero(own) + np.log(share) for own in works))
        if not found.overlap > plain.overlap:
            return plain
        influence = np.zeros(len(self._tested))
        influence[chosen] = found.influence
        variance = found.proposal_variance + (1 - share) / len(inside)
        return found._replace(influence=influence, proposal_variance=variance)
