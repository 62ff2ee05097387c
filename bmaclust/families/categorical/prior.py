"""The prior of the levels: a symmetric Dirichlet law for each column in each component."""

import numpy as np
from scipy.special import gammaln

from bmaclust.data.categories import column_sums
from bmaclust.model.definition import FreeVariable
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.posterior.pymc.variables import simplex_coordinates
from bmaclust.support.arrays import TINY, Floats


def draw_dirichlets(shapes: Floats, sizes: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """For concentrations (..., L), a draw for each column."""
    gammas = np.maximum(rng.standard_gamma(shapes), TINY**0.9)
    return gammas / column_sums(gammas, sizes)


def log_dirichlets(probabilities: Floats, sizes: tuple[int, ...], concentration: float) -> Floats:
    """The log density (N,) of probabilities (N, G, L) under symmetric Dirichlet laws."""
    constant = gammaln(concentration * np.array(sizes)).sum() - sum(sizes) * gammaln(concentration)
    logs = np.log(np.maximum(probabilities, TINY)).sum(axis=(1, 2)) if concentration != 1 else 0
    constants = np.full(len(probabilities), probabilities.shape[1] * constant)
    return constants + (concentration - 1) * logs


def draw_level_prior(
    model: ModelSpec, prior: Hyperparameters, count: int, rng: np.random.Generator
) -> Floats:
    """`count` draws of the probabilities (G, L) from their prior."""
    categories = model.view.categories
    shapes = np.full((count, model.n_components, categories.n_levels), prior.level_concentration)
    return draw_dirichlets(shapes, categories.sizes, rng)


def level_variables(model: ModelSpec) -> dict[str, FreeVariable]:
    """The PyMC model's Dirichlet variable (G, levels) for each categorical column, in order."""
    return {
        f"levels_{j}": FreeVariable(("component", f"level_{j}"), "simplex", simplex_coordinates)
        for j in range(len(model.view.categories))
    }
