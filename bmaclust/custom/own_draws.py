"""What an evidence keeps of a model with a caller's own components: a fit, and draws."""

from typing import TYPE_CHECKING

import numpy as np

from bmaclust.custom.components import OwnDraws
from bmaclust.families.shared.parameters import as_gaussian
from bmaclust.model.points import Points
from bmaclust.support.arrays import Floats
from bmaclust.weighting.bridge.nuts import CHAINS

if TYPE_CHECKING:
    from bmaclust.custom.user_model import UserModel, Values

# About this many single draws compete with the chains' means to be the fit.
TRIED_DRAWS = 200


def own_sample(
    user: "UserModel", points: Points, values: "Values", kept: Points, centre: Floats
) -> OwnDraws:
    """The fit, and those of the drawn `points` that the bridge `kept`.

    The fit is a chain's posterior mean. If labels switch, such a mean fits worse than a single draw
    does, so the likeliest of both kinds is taken.
    """
    # The bridge has relabelled its draws, so each is found by its largest mean.
    order = np.argsort(marks := points.means.max(axis=(1, 2)))
    rows = order[np.searchsorted(marks[order], kept.means.max(axis=(1, 2)))]
    drawn = user.own_mixtures(as_gaussian(points.to_parameters(centre)), values)
    tried, chains = rows[:: 1 + len(rows) // TRIED_DRAWS], rows * CHAINS // points.size
    by_chain = [rows[chains == chain] for chain in np.unique(chains)]
    candidates = drawn.map(
        lambda array: np.array([*(array[own].mean(axis=0) for own in by_chain), *array[tried]])
    )
    return OwnDraws(
        candidates.take(int(user.log_likelihood(candidates).argmax())), drawn.take(rows)
    )
