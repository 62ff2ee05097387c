"""Starts for factor mixtures, which stand for a partition without any p × p matrix.

A start (G, r + 2, p + 1) holds each component's sums of squares, then its sums of products with
the table's r leading principal scores, then its sums and mass. That is linear in the memberships,
so starts add and subtract as whole moments do, and it gives each covariance's leading axes by
Nyström's approximation.
"""

from dataclasses import dataclass

import numpy as np

from bmaclust.families.factor.parameters import FactorParameters
from bmaclust.families.factor.structures import letters_of
from bmaclust.model.objective import HALF_NORMAL_MEAN, NULL_VARIANCE, StartForm
from bmaclust.model.rows import Observations
from bmaclust.model.runs import FIRST_NOISE
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import CHUNK_FLOATS, TINY, Floats, Integers

# Principal axes beyond the number of factors, since some are taken up by the gaps between clusters.
SPARE_AXES = 8
POWER_ITERATIONS, MOST_AXIS_ROWS = 6, 10_000

# A start leaves at least this share of a column's variance to its uniqueness.
LEAST_UNIQUE_SHARE = 0.05
# A component's own uniquenesses start as if it had this many more rows like those of the others.
POOLED_ROWS = 3.0
# EM cannot move loadings of zero, so a start adds this multiple of the principal axes to them.
NUDGE = 1e-3


@dataclass(frozen=True, eq=False)
class Sketches(StartForm):
    """The form of these starts. `axes` (r, p) are orthonormal in units of the `deviations` (p,)."""

    axes: Floats
    deviations: Floats

    @classmethod
    def of(cls, typical: Floats, n_factors: int) -> "Sketches":
        """Find the principal axes of centred rows (n, p), by subspace iteration."""
        deviations = np.maximum(typical.std(axis=0), TINY**0.25)
        scores = typical[:: 1 + len(typical) // MOST_AXIS_ROWS] / deviations
        shape = len(deviations), min(n_factors + SPARE_AXES, len(deviations))
        axes = np.random.default_rng(0).standard_normal(shape)
        for _ in range(POWER_ITERATIONS):
            axes = np.linalg.qr(scores.T @ (scores @ axes))[0]
        turn = np.linalg.eigh((scores @ axes).T @ (scores @ axes))[1][:, ::-1]
        return cls((axes @ turn).T, deviations)

    def shape(self, G: int, p: int) -> tuple[int, int, int]:
        """The shape of one start."""
        return G, len(self.axes) + 2, p + 1

    def coordinates(self, values: Floats, codes: Integers | None = None) -> Floats:
        """The leading principal scores."""
        return values @ (self.axes / self.deviations).T

    def of_memberships(self, rows: Observations, memberships: Floats) -> Floats:
        start = np.zeros(self.shape(memberships.shape[1], len(self.deviations)))
        G, depth, width = start.shape
        for first in range(0, len(memberships), size := 1 + CHUNK_FLOATS // (G * depth + width)):
            some = slice(first, first + size)
            shares, values = memberships[some] * rows.weights[some, None], rows.values[some]
            bordered = np.column_stack([values, np.ones(len(values))])
            scores = np.column_stack([self.coordinates(values), bordered[:, -1]])
            weighted = (shares[:, :, None] * scores[:, None]).reshape(len(values), -1)
            start[:, 0] += shares.T @ bordered**2
            start[:, 1:] += (weighted.T @ bordered).reshape(G, -1, width)
        return start

    def cut(self, moments: Floats) -> Floats:
        masses, means = moments[..., -1, -1:], moments[..., -1, :-1] / moments[..., -1, -1:]
        longest = self._leading_axes(self._products(moments) / masses[..., None], 1)[..., 0]
        shifts, change = HALF_NORMAL_MEAN * masses * longest, np.zeros(moments.shape)
        change[..., 0, :-1], change[..., -1, :-1] = 2 * shifts * means, shifts
        change[..., 1:-1, -1] = self.coordinates(shifts)
        change[..., 1:-1, :-1] = (
            self.coordinates(shifts)[..., None] * means[..., None, :]
            + self.coordinates(means)[..., None] * shifts[..., None, :]
        )
        return change

    def _products(self, moments: Floats) -> Floats:
        """The sums of products (..., r, p) of the scores and the columns, about their means."""
        means = moments[..., -1:, :-1] / np.maximum(moments[..., -1:, -1:], TINY)
        return moments[..., 1:-1, :-1] - moments[..., 1:-1, -1:] * means

    def _leading_axes(self, covariances: Floats, count: int) -> Floats:
        """Axes (..., p, count) with their lengths, from covariances (..., r, p) with the scores."""
        scaled = covariances / self.deviations
        variances, axes = np.linalg.eigh(scaled @ self.axes.T)
        real = variances > NULL_VARIANCE**0.5 * np.abs(variances[..., -1:]) + NULL_VARIANCE
        roots = (axes * (real / np.sqrt(np.where(real, variances, 1)))[..., None, :]).mT @ scaled
        leading = np.linalg.eigh(roots @ roots.mT)[1][..., ::-1][..., :count]
        return roots.mT @ leading * self.deviations[:, None]

    def mixtures(self, starts: Floats, model: ModelSpec, floor: Floats) -> FactorParameters:
        """For each of a stack of starts, a mixture of the model with Ψ above a floor."""
        letters, q = letters_of(model), model.n_factors
        masses = np.maximum(starts[..., -1, -1:], TINY**0.25)
        means, total = starts[..., -1, :-1] / masses, masses.sum(axis=1, keepdims=True)
        variances = np.abs(starts[..., 0, :-1] / masses - means**2)
        products, rows = self._products(starts), masses
        if letters.shared_loadings:
            products, rows = products.sum(axis=1, keepdims=True), total
            variances = (masses * variances).sum(axis=1, keepdims=True) / total
        loadings = self._leading_axes(products / rows[..., None], q)
        own = np.maximum(variances - (loadings**2).sum(axis=-1), LEAST_UNIQUE_SHARE * variances)
        pooled = (masses * own).sum(axis=1, keepdims=True) / total
        trust = masses / (masses + POOLED_ROWS) * (not letters.shared_uniquenesses)
        uniquenesses = pooled + trust * (own - pooled)
        if letters.isotropic:
            uniquenesses[:] = uniquenesses.mean(axis=-1, keepdims=True)
        loadings = loadings + NUDGE * (self.axes[:q] * self.deviations).T
        weights = (masses / total)[..., 0] * (1 - FIRST_NOISE * model.noise)
        loadings = np.broadcast_to(loadings, (*means.shape, q))
        return FactorParameters(weights, means, loadings, np.maximum(uniquenesses, floor))
