"""What the PyMC models of Gaussian and factor components share: the likelihood, most priors."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bmaclust.data.views import Scale
from bmaclust.families.shared.block import Gaussian
from bmaclust.families.shared.kernels.mixture_density import (
    memberships_and_densities,
    mixture_slopes,
)
from bmaclust.model.definition import Definition
from bmaclust.posterior.pymc.graphs import (
    Tensor,
    custom_arguments,
    log_determinant,
    log_sum,
    without_batch,
)
from bmaclust.posterior.pymc.model import proportion_laws
from bmaclust.posterior.pymc.operations import Compiled, Formula
from bmaclust.posterior.separation import prior_separations
from bmaclust.support.arrays import Floats

# A separated prior is normalised by this many draws, of which at least so many must be separated.
NORMALISING_DRAWS, LEAST_SEPARATED = 100_000, 20


def mixture_log_density(
    weights: Tensor, means: Tensor, whiteners: Tensor, volumes: Tensor, rows: Tensor
) -> Tensor:
    """Log Σ_g π_g N(x | μ_g, Σ_g) for each row, where det Σ_g = λ_g^p."""
    gaps = rows[..., None, None, :] - means[..., None, :]
    squares = pt.square((whiteners * gaps).sum(axis=-1)).sum(axis=-1) / volumes
    terms = pt.log(weights) - 0.5 * (rows.shape[-1] * pt.log(2 * np.pi * volumes) + squares)
    return log_sum(terms)


def observed_log_densities(means: Tensor, covariances: Tensor, rows: Floats) -> Tensor:
    """Log N(x_i | μ_g, Σ_g) of each row's observed cells, of shape (n, G).

    For each pattern of missing cells, those rows and columns of Σ become the identity's.
    """
    seen, p = ~np.isnan(rows), rows.shape[1]
    patterns, own = np.unique(seen, axis=0, return_inverse=True)
    both = (patterns[:, :, None] & patterns[:, None, :])[:, None].astype(float)
    blocks = both * covariances + (1 - both) * np.eye(p)
    gaps = seen[:, None].astype(float) * (np.nan_to_num(rows)[:, None] - means)
    precisions = pt.linalg.inv(blocks)[own.ravel()]
    squares = (gaps[..., :, None] * precisions * gaps[..., None, :]).sum((2, 3))
    constants = log_determinant(blocks, p) + np.log(2 * np.pi) * patterns.sum(axis=1)[:, None]
    return -0.5 * (constants[own.ravel()] + squares)


def least_squared_separation(means: Tensor, covariances: Tensor) -> Tensor:
    """The least (μ_g − μ_h)ᵀ ((Σ_g + Σ_h)/2)⁻¹ (μ_g − μ_h)."""
    g, h = np.triu_indices(means.type.shape[0], 1)
    gaps, precisions = means[g] - means[h], pt.linalg.inv((covariances[g] + covariances[h]) / 2)
    return disconnected_grad((gaps[:, :, None] * precisions * gaps[:, None]).sum(axis=(1, 2)).min())


def _mixture(
    weights: Floats, means: Floats, matrices: Floats, volumes: Floats, rows: Floats
) -> Any:
    copies = weights.copy(), means.copy(), matrices.copy(), volumes.copy(), rows.T.copy()
    return memberships_and_densities(*copies)[1]


def _by_mixture(
    weights: Floats, means: Floats, matrices: Floats, volumes: Floats, rows: Floats, by: Floats
) -> Any:
    copies = weights.copy(), means.copy(), matrices.copy(), volumes.copy(), rows.T.copy()
    masses = memberships_and_densities(*copies)[0]
    for g in range(len(masses)):
        for r in range(len(by)):
            masses[g, r] *= by[r]
    return mixture_slopes(copies[0], copies[1], copies[2], copies[3], copies[4], masses)


class MixtureDensity(Compiled):
    """`mixture_log_density` as one operation."""

    formula = Formula(mixture_log_density, _mixture, _by_mixture, (1, 2, 3, 1, 2), 4, (4, 1))


class GaussianMixture:
    """Rows from a Gaussian mixture with the labels summed out, for `pm.CustomDist`.

    Its parameters are the proportions, the means, matrices W of determinant one, and volumes λ,
    with Σ⁻¹ = Wᵀ W / λ. Each of the last two is shared, or has one entry for each component.
    """

    signature = "(g),(g,p),(m,p,p),(v)->(p)"

    def __init__(self, G: int, p: int) -> None:
        self.G, self.p = G, p

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """The log density of each row."""
        plain = map(without_batch, parameters, (1, 2, 3, 1))
        return MixtureDensity.of(*plain, value)

    def random(self, *parameters: Floats, rng: Any = None, size: Any = None) -> Floats:
        weights, means, whiteners, volumes = parameters
        G, p, shape = self.G, self.p, tuple(size or ())
        roots = np.linalg.inv(whiteners.reshape(-1, p, p))
        covariances = np.broadcast_to(volumes.reshape(-1, 1, 1) * (roots @ roots.mT), (G, p, p))
        labels = rng.choice(G, size=math.prod(shape), p=weights.ravel() / weights.sum())
        block, empty = Gaussian(means.reshape(G, p), covariances), np.full((len(labels), p), np.nan)
        return block.draw(empty, labels, rng).reshape(*shape, p)


class Rescaled:
    """A `law` of rows on the working scale, as the law of those rows in the user's units."""

    def __init__(self, law: Any, scale: Scale) -> None:
        self.law, self.scale, self.signature = law, scale, law.signature

    def logp(self, value: Tensor, *parameters: Tensor) -> Tensor:
        """The log density of each row. Constant rows stay constant, as the kernels need them."""
        rows = value.data if isinstance(value, pt.TensorConstant) else value
        working = pt.as_tensor((rows - self.scale.center) / self.scale.spread)
        return self.law.logp(working, *parameters) - np.log(self.scale.spread).sum()

    def random(self, *parameters: Floats, rng: Any = None, size: Any = None) -> Floats:
        return self.scale.to_user(self.law.random(*parameters, rng=rng, size=size))


class NormalDefinition(Definition):
    """The PyMC model of normal components. A subclass says how their covariances are made."""

    def normal_laws(
        self, n_volumes: int, shapes: tuple[int, ...] | None, shape_sd: float
    ) -> dict[str, Tensor]:
        """The priors of the proportions, means and volumes, and of any array of `shapes`."""
        model, prior = self.model, self.prior
        # PyTensor would hold a Python float such as 0.5 in single precision.
        volume_law = np.float64(prior.volume_shape), np.float64(prior.volume_scale)
        size = model.n_components, model.n_columns
        laws = proportion_laws(model, prior) | {
            "working_means": pm.Normal.dist(prior.mean, prior.mean_sd, shape=size),
            "volumes": pm.InverseGamma.dist(*volume_law, shape=(n_volumes,)),
        }
        if shapes:
            laws["log_shape"] = pm.Normal.dist(sigma=np.float64(shape_sd), shape=shapes)
        return laws

    @abstractmethod
    def define_covariances(self, built: pm.Model) -> tuple[Tensor, Tensor, Tensor]:
        """Σ for each component, and the whiteners and volumes that `GaussianMixture` takes."""

    def define_components(self, built: pm.Model) -> None:
        """Add ``means`` and ``covariances``."""
        (center, spread), self.means = self.data.scale, built["working_means"]
        pm.Deterministic("means", self.means * spread + center, dims=("component", "feature"))
        self.covariances, *self._factors = self.define_covariances(built)
        dims = "component", "feature", "feature_2"
        pm.Deterministic("covariances", self.covariances * np.outer(spread, spread), dims=dims)

    def log_densities(self, built: pm.Model) -> Tensor:
        return observed_log_densities(self.means, self.covariances, self.data.working)

    def row_law(self, built: pm.Model) -> tuple[Any, list[Tensor]]:
        """The law of a row for `pm.CustomDist`, and its parameters after the proportions."""
        law = GaussianMixture(self.model.n_components, self.model.n_columns)
        return law, [self.means, *self._factors]

    def observe(self, built: pm.Model, in_data_units: bool) -> None:
        (law, parameters), rows = self.row_law(built), self.data.working
        if in_data_units:
            law, rows = Rescaled(law, self.data.scale), self.data.table.values
        options = custom_arguments(law) | {"observed": rows.copy(), "dims": ("obs", "feature")}
        pm.CustomDist("X", built["weights"], *parameters, **options)

    def prior_separations(self, built: pm.Model, rng: np.random.Generator) -> Floats:
        """The separations of draws from the plain prior."""
        return prior_separations(self.model, self.prior, NORMALISING_DRAWS, rng)

    def separate(self, built: pm.Model) -> None:
        """Restrict the prior, and normalise it by the share of its draws that is left."""
        model, separation = self.model, self.prior.separation
        drawn = self.prior_separations(built, np.random.default_rng(model.seed))
        squared = least_squared_separation(self.means, self.covariances)
        if (count := int((drawn >= separation).sum())) < LEAST_SEPARATED:
            raise ValueError(
                f"Only {count} of {len(drawn):,} prior draws of {model} have components "
                f"{separation:g} apart, so that prior cannot be normalised. Use a smaller "
                "separation, or a wider prior of the means."
            )
        inside = squared >= pm.Data("separation", np.float64(separation)) ** 2
        pm.Potential("separated", pt.switch(inside, np.log(len(drawn) / count), -np.inf))
