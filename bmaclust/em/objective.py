"""What EM maximises: the likelihood or the posterior, above floors, given any known classes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmaclust.em import degeneracy
from bmaclust.em.canonical import Canonical
from bmaclust.em.kernels.conditionals import KernelPrior, encode_prior
from bmaclust.em.kernels.rejection import Floors
from bmaclust.em.kernels.state import Blocks, Rows, encode_letters, new_blocks
from bmaclust.em.starts import label_moments
from bmaclust.model.prior import Hyperparameters
from bmaclust.model.spec import ModelSpec
from bmaclust.support.arrays import TINY, Floats

# One start is the known classes, each with this share of all their rows to give it a covariance.
FAINT = 0.02


class Objective(NamedTuple):
    """The objective for canonical data.

    `prior` is None for maximum likelihood. `structures` holds what the kernels need for each
    structure: the fields of `MODEL` but the last. `rounding` is added to each column's variance in
    every component, and `classes` are the moments of the rows whose class is known.
    """

    floors: Floors
    prior: KernelPrior | None
    structures: dict[str, tuple[float, ...]]
    rounding: Floats
    compact: bool
    noise: bool
    classes: Floats | None

    def new_blocks(self, rows: Rows, G: int) -> Blocks:
        """Scratch space for an E-step with G components."""
        return new_blocks(rows, G, self.noise)

    def own_starts(self) -> list[Floats]:
        """The start that any known classes give."""
        return [] if self.classes is None else [self.classes + FAINT * self.classes.sum(axis=0)]

    def match_classes(self, starts: Floats) -> Floats:
        """Put the components nearest to any known classes first, and give them those rows."""
        if self.classes is None:
            return starts
        from scipy.optimize import linear_sum_assignment

        matched, classes = [], self.classes
        for start in starts:
            own, known = (m[:, -1, :-1] / np.maximum(m[:, -1, -1:], TINY) for m in (start, classes))
            nearest = linear_sum_assignment(np.square(known[:, None] - own).sum(axis=2))[1]
            matched.append([*(start[nearest] + classes), *np.delete(start, nearest, axis=0)])
        return np.array(matched)


def make_objective(
    canonical: Canonical,
    models: Sequence[ModelSpec],
    prior: Hyperparameters | None,
    min_variance: float,
    compact: bool = False,
    rounded: bool = False,
) -> Objective:
    """The objective of `models`. If `rounded`, rounding error replaces the floor for ties."""
    observed, order, scale = canonical.rows, canonical.column_order, canonical.scale_rows
    floors = degeneracy.base_floors(scale, min_variance, ties=not rounded, compact=compact)
    zeros, encoded, classes = np.zeros(len(order)), None, None
    structures: dict[str, tuple[float, ...]] = {}
    if prior is not None:
        mean = (prior.mean - canonical.centre)[order]
        prior = prior._replace(mean=mean, mean_sd=prior.mean_sd[order])
    for structure, model in {model.structure: model for model in models}.items():
        letters = encode_letters(model, triangular=prior is None)
        if prior is None:
            structures[structure] = (*letters, *degeneracy.row_floors(model), 0.0)
        else:
            encoded = encode_prior(prior, model.letters, zeros)
            structures[structure] = (*letters, 0.0, 0.0, 0.0, encoded.shape_precision)
    if observed.classes is not None:
        known, count = observed.classes >= 0, observed.classes.max() + 1
        classes = label_moments(observed.take(known), observed.classes[known], count, compact)
    rounding = degeneracy.rounding_variance(scale, min_variance) if rounded else zeros
    return Objective(floors, encoded, structures, rounding, compact, models[0].noise, classes)
