"""A weighted set of mixtures whose components are shared out among common clusters."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmaclust.data.views import View
from bmaclust.model.density import evaluate
from bmaclust.model.parameters import Parameters
from bmaclust.support.arrays import Floats


class Mixture(NamedTuple):
    """One member: its view, its parameters there, and each component's clusters (G, H)."""

    view: View
    parameters: Parameters
    alignment: Floats


class Ensemble(NamedTuple):
    """M mixtures and their shares (M,)."""

    shares: Floats
    members: Sequence[Mixture]

    @property
    def n_clusters(self) -> int:
        """H."""
        return self.members[0].alignment.shape[1]

    def evaluate_each(self, rows: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Each member's memberships (n, H) and log density (n,), for rows in the user's units."""
        views = {member.view for member in self.members}
        seen = {view: (view.to_working(rows), view.log_slopes(rows)) for view in views}
        for view, parameters, alignment in self.members:
            memberships, log_density = evaluate(seen[view][0], parameters)
            yield memberships @ alignment, log_density + seen[view][1]

    def evaluate(self, rows: Floats) -> tuple[Floats, Floats]:
        """The mean memberships (n, H) of rows, and the log of their mean density (n,)."""
        memberships = np.zeros((len(rows), self.n_clusters))
        log_density = np.full(len(rows), -np.inf)
        for share, own in zip(self.shares, self.evaluate_each(rows), strict=True):
            memberships += share * own[0]
            log_density = np.logaddexp(log_density, np.log(share) + own[1])
        return memberships, log_density


def stack_padded(arrays: Sequence[NDArray[Any]], padding: float = np.nan) -> NDArray[Any]:
    """Stack arrays whose first axes, over components, differ in length."""
    stacked = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), padding)
    for row, own in zip(stacked, arrays, strict=True):
        row[: len(own)] = own
    return stacked


def stack_mixtures(mixtures: Sequence[Parameters]) -> Parameters:
    """With leading axes (M, G), padded with NaN."""
    return Parameters(*map(stack_padded, zip(*mixtures, strict=True)))
