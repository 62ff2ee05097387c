"""A factor model's parameters as unconstrained coordinates, with the prior's density in them.

The coordinates are, in order: contrasts of log π, the means, log Ψ, and the loadings.

The loadings over their prior deviations are independent standard normals, and stay so in any
orthonormal frame of the columns. Rotating the factors makes their first q rows in that frame lower
triangular, with a k-th diagonal entry that is χ with q − k + 1 degrees of freedom (Leung and Drton,
2016). That integrates the rotations out. The frame is the loadings' own principal axes, so that the
diagonal, which is taken by its logarithm, stays far from zero.
"""

import math
from itertools import accumulate
from typing import Any

import numpy as np
from scipy.special import gammaln, softmax

from bmaclust.families.factor.gibbs import FactorTarget
from bmaclust.families.factor.parameters import FactorParameters, FactorPoints
from bmaclust.families.factor.structures import count_loadings
from bmaclust.model.chart import FRAME_DRAWS, Chart, DensityTerms, contrasts, stack_features
from bmaclust.support.arrays import LOG_TWO_PI, Floats


def factor_features(points: FactorPoints) -> Floats:
    """Features (N, G, k) of each component that no rotation of its factors changes."""
    mixtures = points.to_parameters(np.zeros(1))
    logs = np.log(mixtures.weights)[..., None], np.log(mixtures.profiles[1])
    return stack_features([*logs, np.log(mixtures.uniquenesses), points.means])


class FactorChart(Chart[FactorPoints]):
    """Coordinates near some points."""

    target: FactorTarget

    def __init__(self, target: FactorTarget, points: FactorPoints) -> None:
        self.target, (G, p, q, noise, _, _, isotropic) = target, target.shape
        self._copies = count_loadings(target.model), target.n_volumes
        self._basis = contrasts(G + noise) if G + noise > 1 else np.zeros((0, 1))
        some = points.take(slice(None, None, max(points.size // FRAME_DRAWS, 1)))
        scaled = some.loadings / target.deviations[:, None]
        products = np.einsum("ngik,ngjk->gij", scaled, scaled, optimize=True)
        self._frames = np.linalg.eigh(products)[1][..., ::-1]
        self._free, self._freedoms = np.tri(p, q, dtype=bool), np.arange(q, 0.0, -1)
        self._diagonal: Any = ..., *np.diag_indices(len(self._freedoms))
        n_logs = self._copies[1] * (1 if isotropic else p)
        self._edges = list(accumulate([len(self._basis), G * p, n_logs]))
        # From the density of every loading, in its own units, to that of these coordinates.
        normals = p * q - self._free.sum() + len(self._freedoms)
        chi = (self._freedoms / 2 - 1) * math.log(2) + gammaln(self._freedoms / 2)
        each = q * np.log(target.deviations).sum() + 0.5 * normals * LOG_TWO_PI - chi.sum()
        # A volume and its shape span log Ψ with a Jacobian of √p.
        self._constant = self._copies[0] * each - 0.5 * math.log(p) * n_logs / p * (not isotropic)

    def encode(self, points: FactorPoints) -> Floats:
        N, q = points.size, len(self._freedoms)
        scaled = self._frames.mT @ (points.loadings / self.target.deviations[:, None])
        turn, triangle = np.linalg.qr(scaled[..., :q, :].mT)
        scaled = scaled @ (turn * np.sign(triangle[self._diagonal])[..., None, :])
        scaled[self._diagonal] = np.log(scaled[self._diagonal])
        logs = np.log(points.volumes)[..., None] + points.log_shapes
        parts = (
            np.log(self.target.model.proportions(points.weights)) @ self._basis.T,
            points.means,
            logs[:, : self._copies[1], : 1 if self.target.shape.isotropic else None],
            scaled[..., self._free],
        )
        return np.hstack([part.reshape(N, math.prod(part.shape[1:])) for part in parts])

    def _scaled_loadings(self, vectors: Floats) -> Floats:
        """The loadings (N, copies, p, q) in the frames, with logarithms on the diagonal."""
        scaled = np.zeros((len(vectors), self._copies[0], *self._free.shape))
        entries = vectors[:, self._edges[-1] :]
        scaled[..., self._free] = entries.reshape(*scaled.shape[:2], self._free.sum())
        return scaled

    def decode(self, vectors: Floats) -> FactorPoints:
        (G, p, q, *_), N = self.target.shape, len(vectors)
        logits, means, logs, _ = np.split(vectors, self._edges, axis=1)
        scaled = self._scaled_loadings(vectors)
        scaled[self._diagonal] = np.exp(scaled[self._diagonal])
        loadings = self._frames @ scaled * self.target.deviations[:, None]
        mixtures = FactorParameters(
            softmax(logits @ self._basis, axis=1)[:, :G],
            means.reshape(N, G, p),
            np.broadcast_to(loadings, (N, G, p, q)),
            np.broadcast_to(np.exp(logs.reshape(N, self._copies[1], -1)), (N, G, p)),
        )
        return FactorPoints.of(self.target.model, mixtures)

    def log_prior(self, vectors: Floats, points: FactorPoints) -> Floats:
        diagonal = self._scaled_loadings(vectors)[self._diagonal]
        return self.target.log_prior(points) + (diagonal @ self._freedoms).sum(1) + self._constant

    def log_posterior(
        self, vectors: Floats, objective: DensityTerms, expected: Floats | None = None
    ) -> tuple[Floats, Floats, Floats]:
        target, prior, points = self.target, self.target.prior, self.decode(vectors)
        (G, p, q, noise, _, _, isotropic), N = target.shape, len(vectors)
        values, slopes, masses = target.slopes(points, expected)
        masses = masses + np.append(np.full(G, prior.concentration), np.ones(noise))
        by_logits = masses - masses.sum(1, keepdims=True) * target.model.proportions(points.weights)
        by_means = slopes[:, :, q] - (points.means - prior.mean) / prior.mean_sd**2

        count = self._copies[1]
        by_logs = slopes[:, :, q + 1].reshape(N, count, -1, p).sum(axis=2)
        by_logs += (prior.volume_scale / points.volumes[:, :count, None] - prior.volume_shape) / p
        by_logs -= points.log_shapes[:, :count] / prior.shape_sd**2
        by_logs = by_logs.sum(axis=2, keepdims=True) if isotropic else by_logs
        barrier = np.zeros(N)
        if objective.barrier:
            shares = (target.least / points.diagonals[:, :count])[..., : by_logs.shape[2]]
            barrier = objective.barrier * np.log1p(-np.minimum(shares, 1)).sum(axis=(1, 2))
            by_logs += objective.barrier * shares / (1 - shares)

        by_loadings = slopes[:, :, :q].mT.reshape(N, self._copies[0], -1, p, q).sum(axis=2)
        deviations = target.deviations[:, None]
        by_loadings = self._frames.mT @ (by_loadings * deviations - points.loadings / deviations)
        diagonal = np.exp(self._scaled_loadings(vectors)[self._diagonal])
        by_loadings[self._diagonal] = by_loadings[self._diagonal] * diagonal + self._freedoms

        parts = by_logits @ self._basis.T, by_means, by_logs, by_loadings[..., self._free]
        gradients = np.hstack([part.reshape(N, -1) for part in parts])
        return values + self.log_prior(vectors, points) + barrier, gradients, barrier

    def rough_scales(self, point: FactorPoints) -> Floats:
        scales = np.ones(self._edges[-1] + self._copies[0] * self._free.sum())
        scales[self._edges[0] : self._edges[1]] = np.sqrt(point.diagonals).ravel()
        return scales
