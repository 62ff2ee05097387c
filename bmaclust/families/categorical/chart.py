"""Level probabilities as unconstrained coordinates in which their posterior is nearly normal.

The logarithm of a rare level's probability has a long left tail, and over hundreds of levels no
normal or t proposal would overlap the posterior. So each column's stick is broken, rarest level
first: a level takes the share 1 − exp(−t) of what is left. Under a Dirichlet law the t are
independent and nearly gamma, and the cube root of a gamma variable is nearly normal even for a
count of 0 (Wilson and Hilferty, 1931). That root is s · softplus(z), so z has the whole line.
"""

import numpy as np
from scipy.special import expit

from bmaclust.data.categories import level_edges
from bmaclust.families.categorical.prior import log_dirichlets
from bmaclust.support.arrays import TINY, Floats

# s is this share of the root that a count of 0 has. The softplus is straight over most of its law.
BEND = 0.25


class LevelChart:
    """Coordinates z for probabilities near `typical` ones (G, L), of components of these `masses`.

    `sizes` are the columns' numbers of levels, and `concentration` is that of their prior.
    """

    def __init__(
        self, sizes: tuple[int, ...], concentration: float, typical: Floats, masses: Floats
    ) -> None:
        self._sizes, self._concentration, edges = sizes, concentration, level_edges(sizes)
        columns = np.repeat(range(len(sizes)), sizes)
        order = np.lexsort([typical, np.broadcast_to(columns, typical.shape)])
        # Into and out of each component's order of its levels, as positions among all G × L.
        self._sorted = order + edges[-1] * np.arange(len(order))[:, None]
        self._restored = self._sorted.ravel().argsort().reshape(order.shape)
        self._free, self._firsts = np.delete(np.arange(edges[-1]), edges[1:] - 1), edges[columns]
        self._lasts = edges[columns + 1] - 1
        rows = masses[:, None] + np.repeat(sizes, sizes)
        left = self._after(self._sort(typical[None]))[0]
        self._scales = BEND * (rows * left)[:, self._free] ** (-1 / 3)
        self.size = self._scales.size

    def _sort(self, array: Floats) -> Floats:
        return array.reshape(len(array), self._sorted.size)[:, self._sorted]

    def _before(self, array: Floats) -> Floats:
        """For each sorted level, the sum over the earlier ones of its column."""
        sums = array.cumsum(axis=2) - array
        return sums - sums[..., self._firsts]

    def _after(self, array: Floats) -> Floats:
        """For each sorted level, the sum over the later ones of its column."""
        sums = array.cumsum(axis=2)
        return sums[..., self._lasts] - sums

    def _roots(self, vectors: Floats) -> tuple[Floats, Floats]:
        """The coordinates z of the levels (N, G, L − c), and the cube roots of their t."""
        z = vectors.reshape(len(vectors), *self._scales.shape)
        return z, self._scales * np.logaddexp(0, z) + TINY**0.3

    def encode(self, probabilities: Floats) -> Floats:
        """The coordinates (N, size) of probabilities (N, G, L)."""
        own = self._sort(probabilities)
        odds = own[..., self._free] / np.maximum(self._after(own)[..., self._free], TINY**0.5)
        softened = np.cbrt(np.log1p(odds)) / self._scales + TINY
        return (softened + np.log(-np.expm1(-softened))).reshape(len(own), self.size)

    def decode(self, vectors: Floats) -> Floats:
        """The probabilities (N, G, L) at some coordinates."""
        t = np.zeros((len(vectors), *self._sorted.shape))
        t[..., self._free] = self._roots(vectors)[1] ** 3
        own = np.exp(-self._before(t))
        own[..., self._free] *= -np.expm1(-t[..., self._free])
        return own.reshape(len(own), self._sorted.size)[:, self._restored]

    def log_prior(self, vectors: Floats, probabilities: Floats) -> Floats:
        """The prior's log density in the coordinates.

        In the Jacobian, each t scales the levels after it, and takes dp/dt from what is left.
        """
        z, roots = self._roots(vectors)
        n_after = (self._lasts - np.arange(len(self._lasts)))[self._free]
        jacobian = np.log(3 * self._scales * roots**2 * expit(z) + TINY) - n_after * roots**3
        own = log_dirichlets(probabilities, self._sizes, self._concentration)
        return np.asarray(own + jacobian.sum(axis=(1, 2)))

    def slopes(self, vectors: Floats, counts: Floats) -> Floats:
        """The gradient of the log posterior, given the expected `counts` (N, G, L) of levels."""
        shapes, (z, roots) = self._sort(counts) + self._concentration, self._roots(vectors)
        by_t = (shapes[..., self._free] - 1) / np.expm1(roots**3)
        by_t -= self._after(shapes)[..., self._free]
        by_z = (3 * roots**2 * by_t + 2 / roots) * self._scales * expit(z) + expit(-z)
        return np.asarray(by_z.reshape(len(z), self.size))
