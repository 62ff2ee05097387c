"""Level probabilities as unconstrained coordinates in which their posterior is nearly normal.

The logarithm of a rare level's probability has a long left tail, and over hundreds of levels no
normal or t proposal would overlap the posterior. So each column's stick is broken, rarest level
first: a level takes the share 1 − exp(−t) of what is left. Under a Dirichlet law the t are
independent and nearly gamma, and the cube root of a gamma variable is nearly normal even for a
count of 0 (Wilson and Hilferty, 1931). That root is s · softplus(z), so z has the whole line.

The coordinates z follow those of the numeric family's chart.
"""

from typing import Any

import numpy as np
from scipy.special import expit, softmax

from bmaclust.data.categories import level_edges
from bmaclust.families.categorical.parameters import only_proportions
from bmaclust.families.categorical.target import LatentClassTarget, log_dirichlets
from bmaclust.model.chart import FRAME_DRAWS, Chart, Objective
from bmaclust.model.coordinates import contrasts
from bmaclust.model.points import Points
from bmaclust.support.arrays import TINY, Booleans, Floats

# s is this share of the root that a count of 0 has. The softplus is straight over most of its law.
BEND = 0.25


class ProportionChart(Chart):
    """The numeric part of latent classes: contrasts of log π."""

    target: LatentClassTarget

    def __init__(self, target: LatentClassTarget) -> None:
        self.target, G = target, target.model.n_components
        self._basis = contrasts(G) if G > 1 else np.zeros((0, 1))

    def encode(self, points: Points) -> Floats:
        """Coordinates (N, G − 1)."""
        return np.log(points.weights) @ self._basis.T

    def decode(self, vectors: Floats) -> Points:
        """The points at coordinates (N, G − 1)."""
        return only_proportions(softmax(vectors @ self._basis, axis=1))

    def log_prior(self, vectors: Floats, points: Points) -> Floats:
        """The normalised density of one labelling."""
        return self.target.numeric_log_prior(points)

    def log_posterior(
        self, vectors: Floats, objective: Objective, expected: Any = None
    ) -> tuple[Floats, Floats, Floats]:
        """`expected` are the `Chains` after an E-step."""
        points, masses = (
            self.decode(vectors),
            expected.kept_weights + self.target.prior.concentration,
        )
        slopes = (masses - masses.sum(axis=1, keepdims=True) * points.weights) @ self._basis.T
        return expected.totals + self.log_prior(vectors, points), slopes, np.zeros(len(vectors))

    def rough_scales(self, point: Points) -> Floats:
        """One."""
        return np.ones(len(self._basis))


class MixedChart(Chart):
    """Coordinates near some points: those of the `numeric` chart, and then the levels'."""

    target: LatentClassTarget

    def __init__(self, target: LatentClassTarget, near: Any, numeric: Chart) -> None:
        self.target, self.numeric, self.barrier_power = target, numeric, numeric.barrier_power
        sizes, edges = target.sizes, level_edges(target.sizes)
        some = near.take(slice(None, None, max(near.size // FRAME_DRAWS, 1)))
        typical, columns = some.probabilities.mean(axis=0), np.repeat(range(len(sizes)), sizes)
        order = np.lexsort([typical, np.broadcast_to(columns, typical.shape)])
        # Into and out of each component's order of its levels, as positions among all G × L.
        self._sorted = order + edges[-1] * np.arange(len(order))[:, None]
        self._restored = self._sorted.ravel().argsort().reshape(order.shape)
        self._free, self._firsts = np.delete(np.arange(edges[-1]), edges[1:] - 1), edges[columns]
        self._lasts = edges[columns + 1] - 1
        rows = target.n_rows * some.weights.mean(axis=0)[:, None] + np.repeat(sizes, sizes)
        left = self._after(self._sort(typical[None]))[0]
        self._scales = BEND * (rows * left)[:, self._free] ** (-1 / 3)
        self._cut = -self._scales.size

    def _sort(self, array: Floats) -> Floats:
        return array.reshape(len(array), self._sorted.size)[:, self._sorted]

    def _before(self, array: Floats) -> Floats:
        """For each sorted level, the sum over the earlier ones of its column."""
        sums = array.cumsum(axis=2) - array
        return sums - sums[..., self._firsts]

    def _after(self, array: Floats) -> Floats:
        """The same over the later ones."""
        sums = array.cumsum(axis=2)
        return sums[..., self._lasts] - sums

    def _roots(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The coordinates z of the levels (N, G, L − c), and the cube roots of their t."""
        z = vectors[:, self._cut :].reshape(len(vectors), *self._scales.shape)
        return z, self._scales * np.logaddexp(0, z) + TINY**0.3

    def fold(self, points: Any) -> Any:
        """As the numeric chart does."""
        return points._make([*self.numeric.fold(points.numeric), points.probabilities])

    def covers(self, points: Any) -> Booleans:
        """As the numeric chart does."""
        return self.numeric.covers(points.numeric)

    def has_loose_axes(self, root: Floats) -> bool:
        """As the numeric chart has."""
        return self.numeric.has_loose_axes(root[: self._cut])

    def rough_scales(self, point: Any) -> Floats:
        """A unit of z is about a posterior standard deviation, whatever the number of rows."""
        own = np.full(self._scales.size, np.sqrt(self.target.n_rows))
        return np.append(self.numeric.rough_scales(point.numeric), own)

    def encode(self, points: Any) -> Floats:
        """Coordinates (N, ρ) of folded points."""
        own = self._sort(points.probabilities)
        odds = own[..., self._free] / np.maximum(self._after(own)[..., self._free], TINY**0.5)
        softened = np.cbrt(np.log1p(odds)) / self._scales + TINY
        z = softened + np.log(-np.expm1(-softened))
        return np.hstack([self.numeric.encode(points.numeric), z.reshape(len(z), -self._cut)])

    def decode(self, vectors: Floats) -> Any:
        """The points at coordinates (N, ρ)."""
        t = np.zeros((len(vectors), *self._sorted.shape))
        t[..., self._free] = self._roots(vectors)[1] ** 3
        own = np.exp(-self._before(t))
        own[..., self._free] *= -np.expm1(-t[..., self._free])
        probabilities = own.reshape(len(own), self._sorted.size)[:, self._restored]
        numeric = self.numeric.decode(vectors[:, : self._cut])
        return self.target.model.family.points(*numeric, probabilities)

    def _log_level_prior(self, vectors: Floats, points: Any) -> Floats:
        """Each t scales the levels after it, and itself takes dp/dt from what is left."""
        (z, roots), prior = self._roots(vectors), self.target.prior
        n_after = (self._lasts - np.arange(len(self._lasts)))[self._free]
        jacobian = np.log(3 * self._scales * roots**2 * expit(z) + TINY) - n_after * roots**3
        own = log_dirichlets(points.probabilities, self.target.sizes, prior.level_concentration)
        return own + jacobian.sum(axis=(1, 2))  # type: ignore[no-any-return]

    def log_prior(self, vectors: Floats, points: Any) -> Floats:
        """The normalised density of one copy of the parameters, which `vectors` encode."""
        numeric = self.numeric.log_prior(vectors[:, : self._cut], points.numeric)
        return numeric + self._log_level_prior(vectors, points)

    def log_posterior(
        self, vectors: Floats, objective: Objective, expected: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """By Fisher's identity, both blocks take their gradients from one E-step."""
        chains, more = self.target.expect(points := self.decode(vectors))
        given: Any = chains if more is None else more.expected
        values, slopes, barrier = self.numeric.log_posterior(
            vectors[:, : self._cut], objective, given
        )
        shapes = self._sort(chains.kept_probabilities) + self.target.prior.level_concentration
        z, roots = self._roots(vectors)
        by_t = (shapes[..., self._free] - 1) / np.expm1(roots**3)
        by_t -= self._after(shapes)[..., self._free]
        by_z = (3 * roots**2 * by_t + 2 / roots) * self._scales * expit(z) + expit(-z)
        slopes = np.hstack([slopes, by_z.reshape(len(z), -self._cut)])
        return values + self._log_level_prior(vectors, points), slopes, barrier
