"""Many parameter values of one model, in factored form, and such points drawn from the prior."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bmaclust.model.coordinates import random_rotations
from bmaclust.model.parameters import Factors, Parameters, factorize
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Floats, Integers


class Points(NamedTuple):
    """N mixtures of centred data, with Σ_g = λ_g D_g A_g D_gᵀ.

    Attributes
    ----------
    weights, volumes : ndarray of shape (N, G)
    means, log_shapes : ndarray of shape (N, G, p)
    orientations : ndarray of shape (N, K, p, p)
        Axes in columns. K is 0, 1 or G for orientation I, E or V.
    """

    weights: Floats
    means: Floats
    volumes: Floats
    log_shapes: Floats
    orientations: Floats

    @property
    def size(self) -> int:
        """N."""
        return len(self.weights)

    def take(self, which: Any) -> "Points":
        """Some of the points."""
        return type(self)(*(array[which] for array in self))

    def reorder(self, orders: Integers) -> "Points":
        """Component h of the result is component ``orders[:, h]``."""
        index = np.arange(self.size)[:, None], orders
        own_axes = self.orientations.shape[1] > 1
        orientations = self.orientations[index] if own_axes else self.orientations
        weights, means, volumes, log_shapes = (
            array[index] for array in (self.weights, self.means, self.volumes, self.log_shapes)
        )
        return type(self)(weights, means, volumes, log_shapes, orientations)

    def to_parameters(self, centre: Floats) -> Parameters:
        """Whole covariances, and means on the working scale."""
        axes = self.orientations if self.orientations.shape[1] else np.eye(len(centre))
        covariances = Factors(self.volumes, self.log_shapes, axes).covariances()
        return Parameters(self.weights, self.means + centre, covariances)

    def precisions(self) -> tuple[Floats, Floats]:
        """Σ⁻¹ (N, G, p, p), and half of log det Σ (N, G)."""
        inverse = self._replace(volumes=1 / self.volumes, log_shapes=-self.log_shapes)
        p = self.means.shape[2]
        return inverse.to_parameters(np.zeros(p)).covariances, 0.5 * p * np.log(self.volumes)

    def divergences(self, centre: Floats, fit: Parameters) -> Floats:
        """From each of a fit's weighted components to each of a point's, of shape (N, G, G).

        They are Kullback and Leibler's, without the terms that no pairing of components changes.
        """
        (precisions, log_roots), means = self.precisions(), self.means + centre
        gaps = fit.means - means[:, :, None]
        squares = ((gaps @ precisions) * gaps).sum(axis=3)
        squares += np.tensordot(precisions, fit.covariances, axes=([2, 3], [1, 2]))
        own = log_roots - np.log(self.weights)
        return fit.weights * (0.5 * squares + own[:, :, None])

    def label_free(self) -> dict[str, Floats]:
        """Quantities (N,) of the components' laws that no order of the components changes."""
        return {"the mean log volume": (self.weights * np.log(self.volumes)).sum(axis=1)}

    def log_matrices(self) -> Floats:
        """D log(A) Dᵀ, of shape (N, G, p, p). The orientation must not be the identity."""
        return (self.orientations * self.log_shapes[..., None, :]) @ self.orientations.mT


def empty_points(model: ModelSpec, count: int) -> Points:
    """Room for `count` points."""
    G, p, K = model.n_components, model.n_columns, model.copies.orientations
    return Points(*(np.zeros((count, *s)) for s in ((G,), (G, p), (G,), (G, p), (K, p, p))))


def contiguous(points: Points) -> Points:
    """The points as kernels take them. Each other layout would be compiled for anew."""
    return Points(*(a if a.flags.carray else np.array(a, order="C") for a in points))


def point_bytes(model: ModelSpec) -> int:
    """The memory that one point takes."""
    return 8 * model.family.point_size(model)


def join_points(parts: Sequence[Points]) -> Points:
    """One after another."""
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


def as_points(model: ModelSpec, parameters: Parameters, centre: Floats) -> Points:
    """Factor mixtures on the working scale, flattening any leading axes."""
    G, p = parameters.means.shape[-2:]
    factors = factorize(model.letters, parameters.covariances.reshape(-1, G, p, p))
    orientations = factors.orientations[:, : model.copies.orientations]
    means = parameters.means.reshape(-1, G, p) - centre
    return Points(
        parameters.weights.reshape(-1, G), means, factors.volumes, factors.log_shapes, orientations
    )


def draw_prior(
    model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
) -> Points:
    """`count` independent points."""
    G, p, letters = model.n_components, len(prior.mean), model.letters
    n_volumes, n_shapes, n_orientations = model.copies
    concentrations = [prior.concentration] * G + [1.0] * model.noise
    weights = np.maximum(rng.dirichlet(concentrations, count)[:, :G], TINY)
    means = prior.mean + prior.mean_sd * rng.standard_normal((count, G, p))
    gammas = np.maximum(rng.gamma(prior.volume_shape, size=(count, n_volumes)), TINY)
    if letters.has_spectral_shape:
        normals = rng.standard_normal((count, n_shapes, p, p))
        logs = np.linalg.eigvalsh((normals + normals.mT) / 2)
    elif n_shapes:
        logs = rng.standard_normal((count, n_shapes, p))
    else:
        logs = np.zeros((count, 1, p))
    logs = prior.shape_scale(letters) * (logs - logs.mean(axis=2, keepdims=True))
    return Points(
        weights,
        means,
        np.broadcast_to(prior.volume_scale / gammas, (count, G)).copy(),
        np.broadcast_to(logs, (count, G, p)).copy(),
        random_rotations(rng, (count, n_orientations), p),
    )
