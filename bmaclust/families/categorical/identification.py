"""How many latent classes some categorical columns can identify (Goodman, 1974)."""

import math
from functools import cache

import numpy as np

from bmaclust.data.categories import Codes, column_sums
from bmaclust.families.categorical.block import Categorical
from bmaclust.model.spec import ModelSpec
from bmaclust.support.alerts import listing

# The rank of the Jacobian is computed for tables of up to so many cells. Of larger ones, hardly
# any but those of two columns falls short of it.
MOST_CELLS = 1000


def _named(model: ModelSpec) -> str:
    names = model.view.categories.columns.tolist()
    return f"column{'s' * (len(names) > 1)} {listing(map(repr, names))}"


def too_many_classes(model: ModelSpec) -> str:
    """Why the classes that are not known have more parameters than the table has cells, or not."""
    sizes = model.view.categories.sizes
    most = math.prod(sizes) // (1 + sum(sizes) - len(sizes))
    if model.n_components - model.n_known <= most:
        return ""
    return (
        f"The {math.prod(sizes):,} patterns of {_named(model)} can identify at most {most} "
        f"class{'es' * (most > 1)}, since more would have more parameters than that."
    )


def lack_of_uniqueness(model: ModelSpec) -> str:
    """A remark, if the count of parameters allows the classes and they are still not identified."""
    sizes, G = model.view.categories.sizes, model.n_components
    if G == 1 or model.n_known:
        return ""
    if len(sizes) > 2 and (math.prod(sizes) > MOST_CELLS or _rank(sizes, G) == model.n_parameters):
        return ""
    return (
        f"With {G} classes for {_named(model)}, other parameters fit exactly as well, so the "
        "classes are not identified. Do not interpret them; use fewer classes or more columns."
    )


@cache
def _rank(sizes: tuple[int, ...], G: int) -> int:
    """Of the derivatives of every pattern's probability, at a generic point."""
    cells = Codes(np.indices(sizes).reshape(len(sizes), -1).T, sizes)
    gammas = np.random.default_rng(0).gamma(2.0, size=(G, sum(sizes)))
    block = Categorical(gammas / column_sums(gammas, sizes))
    densities = np.exp(block.log_densities(cells.positions))
    pairs = zip(densities, block.scores(cells), strict=True)
    slopes = [density[:, None] * scores for density, (_, scores) in pairs]
    return int(np.linalg.matrix_rank(np.hstack([(densities[1:] - densities[0]).T, *slopes])))
