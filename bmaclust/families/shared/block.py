"""Normal components as a block, whatever the form in which their covariances are held."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.hermite_e import hermegauss, hermevander

from bmaclust.data.moments import patterns_of
from bmaclust.data.views import View
from bmaclust.families.shared.kernels.densities import Cholesky, complete_log_densities, condition
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import LOG_TWO_PI, TINY, Booleans, Floats, Integers, read_only
from bmaclust.support.jit import require_compilation
from bmaclust.support.lanes import WIDTH, padded
from bmaclust.support.parallel.interrupt import check_stop, stop_flag

# Gauss–Hermite nodes that take a missing cell back through a power, and the terms of Mehler's
# series that give the covariance of two such cells.
N_NODES, MEHLER_TERMS = 15, 4
NODES, MASSES = hermegauss(N_NODES)


@dataclass(frozen=True, eq=False)
class NormalBlock(ABC):
    """A `ClusterBlock` of normal components with `means` (G, p)."""

    means: Floats

    @property
    def n_components(self) -> int:
        return len(self.means)

    @abstractmethod
    def covariance(self, g: int) -> Floats:
        """The whole covariance matrix of one component."""

    def moments(self) -> tuple[Floats, Floats]:
        return self.means, np.array([self.covariance(g) for g in range(self.n_components)])

    def parts(self) -> dict[str, Floats]:
        """There are none, unless a subclass has parameters beyond its moments."""
        return {}

    @abstractmethod
    def log_densities(self, values: Floats, out: Floats) -> None:
        """Write each component's log density of each row's observed cells to `out`."""

    def outside(self, values: Floats) -> Booleans:
        return np.zeros(len(values), dtype=bool)

    def condition(
        self, values: Floats, g: int, scores: Floats | None = None, covariances: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """Under component g: the log density, the filled rows, and any conditional covariances.

        Missing cells get their conditional means, or are drawn by these standard normal `scores`.
        """
        (m, p), values = values.shape, np.array(values, order="C")
        filled = np.zeros((m, p)) if scores is None else np.array(scores, order="C")
        spreads = np.zeros((m * covariances, p, p))
        log_densities = condition(values, self.means[g].copy(), self.covariance(g), filled, spreads)
        check_stop()
        return log_densities, filled, spreads

    def conditional_moments(self, values: Floats, view: View) -> tuple[Floats, Floats]:
        """The conditional normal laws, taken to the user's units."""
        laws = [self.condition(values, g, covariances=True)[1:] for g in range(self.n_components)]
        means, covariances = (np.stack(arrays, axis=1) for arrays in zip(*laws, strict=True))
        if view.powers is None:
            return view.scale.to_user(means), view.scale.covariances_to_user(covariances)
        return _through_powers(means, covariances, view)

    def draw(self, values: Floats, components: Integers, rng: np.random.Generator) -> Floats:
        """The rows, with their missing cells drawn from the conditional normal laws."""
        drawn = rng.standard_normal(values.shape)
        for g in range(self.n_components):
            rows = components == g
            drawn[rows] = self.condition(values[rows], g, drawn[rows])[1]
        return drawn

    def tail_probabilities(self, values: Floats, model: ModelSpec | None, sizes: Floats) -> Floats:
        """The chance (G, n) that each component gives a row further from its mean than each row.

        With known parameters, the squared Mahalanobis distance of q observed cells is χ²(q). If
        they are estimates of a `model` whose components hold `sizes` rows, new rows lie further
        out, by Hotelling's law. That is exact for free covariances; for other structures it takes
        the number of rows that would give free covariances as many rows for each parameter.
        """
        from scipy import special

        (n, p), G, q = values.shape, self.n_components, (~np.isnan(values)).sum(axis=1)
        log_densities = np.empty((G, padded(n)))
        self.log_densities(values, log_densities)
        peaks = [self.condition(self.means[g] + 0 * values, g)[0] for g in range(G)]
        distances, q = np.maximum(2 * (peaks - log_densities[:, :n]), 0), np.where(q, q, np.nan)
        if model is None or not p:
            return special.chdtrc(q, distances)
        own, shares = np.maximum(sizes, 1.0)[:, None], (sizes / sizes.sum())[:, None]
        parts = model.family.spread_parts(model)
        borne = sum(size * (shares if copies == 1 else 1) for copies, size in parts if copies)
        rows = np.maximum(own * p * (p + 1) / 2 / borne, p + 1)
        return special.fdtrc(q, rows - q, distances / (1 + 1 / own) * (rows - q) / (rows * q))


@dataclass(frozen=True, eq=False)
class Gaussian(NormalBlock):
    """Components with `covariances` (G, p, p), or with only their diagonals (G, p)."""

    covariances: Floats

    def covariance(self, g: int) -> Floats:
        own = self.covariances[g]
        return np.array(np.diag(own) if own.ndim == 1 else own, order="C")

    @cached_property
    def _cholesky(self) -> Cholesky:
        G, p = self.means.shape
        if self.covariances.ndim == 2:
            deviations, roots = np.sqrt(self.covariances), np.zeros((G, 0, p))
        else:
            roots = np.asarray(np.linalg.cholesky(self.covariances), float)
            deviations = roots.diagonal(0, 1, 2)
        constants = -np.log(deviations).sum(axis=1) - 0.5 * p * LOG_TWO_PI
        arrays = constants, self.means + 0.0, roots, 1 / deviations
        return Cholesky(*map(np.ascontiguousarray, arrays))

    def log_densities(self, values: Floats, out: Floats) -> None:
        """Complete rows take the compiled path, and the others are then put right."""
        require_compilation()
        rows = read_only(np.ascontiguousarray(values, dtype=float).view())
        scratch = np.zeros((2, values.shape[1], WIDTH))
        complete_log_densities(rows, self._cholesky, scratch, stop_flag(), out)
        check_stop()
        if np.isnan(values.sum()):
            incomplete = np.concatenate(patterns_of(np.isnan(values)))
            for g in range(self.n_components):
                out[g, incomplete] = self.condition(values[incomplete], g)[0]


def join_scores(g: int, parts: Iterable[tuple[int, Floats]]) -> tuple[Integers, Floats]:
    """The positions of component g's parameters in the model, and the derivatives (n, k) by them.

    Each of the `parts` is a parameter's number of copies, and the derivatives by one copy.
    """
    positions, columns, start = [], [], 0
    for count, part in parts:
        if count:
            positions.append(start + (g % count) * part.shape[1] + np.arange(part.shape[1]))
            columns.append(part)
            start += count * part.shape[1]
    return np.concatenate(positions), np.hstack(columns)


def _through_powers(means: Floats, covariances: Floats, view: View) -> tuple[Floats, Floats]:
    """The moments, in the user's units, of cells that are normal in the power view.

    Each cell is expanded in Hermite polynomials of its standard score. By Mehler's formula, two
    cells of correlation ρ then have the covariance Σ_r ρ^r a_r b_r, for coefficients a and b.
    """
    deviations = np.sqrt(covariances.diagonal(0, -2, -1))
    cells, factorials = np.nonzero(deviations), [math.factorial(r) for r in range(MEHLER_TERMS + 1)]
    points = view.take(cells[-1]).to_user(means[cells] + NODES[:, None] * deviations[cells])
    masses, centres = MASSES / MASSES.sum(), view.to_user(means)
    centres[cells] = masses @ points
    points -= centres[cells]
    coefficients, variances = np.zeros((MEHLER_TERMS + 1, *means.shape)), np.zeros(means.shape)
    polynomials = hermevander(NODES, MEHLER_TERMS) / np.sqrt(factorials)
    coefficients[:, deviations > 0] = (polynomials.T * masses) @ points
    variances[cells] = masses @ points**2
    sizes = deviations[..., :, None] * deviations[..., None, :]
    correlations, total = covariances / np.maximum(sizes, TINY), np.zeros(covariances.shape)
    for own in coefficients[:0:-1]:
        total = (total + own[..., :, None] * own[..., None, :]) * correlations
    np.einsum("...jj->...j", total)[...] = variances
    return centres, total
