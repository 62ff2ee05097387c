"""What an evidence keeps of a model with a caller's own components: a fit, and draws."""

from typing import TYPE_CHECKING

import numpy as np

from bmaclust.custom.components import OwnParameters
from bmaclust.model.points import Points
from bmaclust.support.arrays import Floats, Integers
from bmaclust.weighting.bridge.nuts import CHAINS

if TYPE_CHECKING:
    from bmaclust.custom.user_model import UserModel, Values

# About this many single draws compete with the chains' means to be the fit.
TRIED_DRAWS = 200


def own_sample(
    user: "UserModel", points: Points, values: "Values", kept: Points, centre: Floats
) -> OwnParameters:
    """The fit, and then those of the drawn `points` that the bridge `kept`.

    The fit is a chain's posterior mean. If labels switch, such a mean fits worse than a single draw
    does, so the likeliest of both kinds is taken.
    """
    # The bridge has relabelled its draws, so each is found by its largest mean.
    order = np.argsort(marks := points.means.max(axis=(1, 2)))
    rows = order[np.searchsorted(marks[order], kept.means.max(axis=(1, 2)))]
    drawn = user.own_mixtures(points.to_parameters(centre), values)
    arrays, tried = [*drawn, drawn.further], rows[:: 1 + len(rows) // TRIED_DRAWS]
    chains = rows * CHAINS // points.size
    by_chain = [rows[chains == chain] for chain in np.unique(chains)]
    means = [np.array([array[own].mean(axis=0) for own in by_chain]) for array in arrays]

    def join(first: list[Floats], positions: Integers) -> OwnParameters:
        parts = [np.concatenate([a, b[positions]]) for a, b in zip(first, arrays, strict=True)]
        return OwnParameters.of(parts[0], parts[1], parts[2], parts[3], drawn.law)

    candidates = join(means, tried)
    best = candidates.take([user.log_likelihood(candidates).argmax()])
    return join([*best, best.further], rows)
