"""A weighted set of mixtures whose components are shared out among common clusters."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmaclust.data.views import View
from bmaclust.model.density import evaluate, with_noise
from bmaclust.model.missing import impute_rows
from bmaclust.model.parameters import Parameters
from bmaclust.support.arrays import Floats, Integers


class Mixture(NamedTuple):
    """One member: its view, its parameters, each component's clusters (G, H), and any noise."""

    view: View
    parameters: Parameters
    alignment: Floats
    noise: bool = False

    def evaluate(self, working: Floats, classes: Integers | None) -> tuple[Floats, Floats]:
        """Memberships of its components, and the log density, for rows in its view."""
        log_widths = self.view.log_widths if self.noise else None
        return evaluate(working, self.parameters, log_widths, classes)


class Ensemble(NamedTuple):
    """M mixtures and their shares (M,).

    With `keeps_noise` there is a column for noise even if no member has any, as when none of the
    draws came from a model with noise.
    """

    shares: Floats
    members: Sequence[Mixture]
    keeps_noise: bool = False

    @property
    def has_noise(self) -> bool:
        """Whether the last column of the memberships is noise."""
        return self.keeps_noise or any(member.noise for member in self.members)

    @property
    def n_clusters(self) -> int:
        """H, counting any noise."""
        return self.members[0].alignment.shape[1] + self.has_noise

    def evaluate_each(
        self, rows: Floats, classes: Integers | None = None
    ) -> Iterator[tuple[Floats, Floats]]:
        """Each member's memberships (n, H) and log density (n,), for rows in the user's units."""
        views, has_noise = {member.view for member in self.members}, self.has_noise
        seen = {view: (view.to_working(rows), view.log_slopes(rows)) for view in views}
        for member in self.members:
            working, log_slopes = seen[member.view]
            memberships, log_density = member.evaluate(working, classes)
            aligned = memberships @ member.alignment
            yield with_noise(aligned) if has_noise else aligned, log_density + log_slopes

    def evaluate(self, rows: Floats, classes: Integers | None = None) -> tuple[Floats, Floats]:
        """The mean memberships (n, H) of rows, and the log of their mean density (n,)."""
        memberships = np.zeros((len(rows), self.n_clusters))
        log_density = np.full(len(rows), -np.inf)
        for share, own in zip(self.shares, self.evaluate_each(rows, classes), strict=True):
            memberships += share * own[0]
            log_density = np.logaddexp(log_density, np.log(share) + own[1])
        return memberships, log_density

    def impute(self, rows: Floats, classes: Integers | None = None) -> tuple[Floats, Floats]:
        """The mean and variance of every cell (n, p), within and between the members."""
        if not (incomplete := np.isnan(rows).any(axis=1)).any():
            return rows, np.broadcast_to(0.0, rows.shape)
        values, variances = rows.copy(), np.zeros(rows.shape)
        rows, classes = rows[incomplete], None if classes is None else classes[incomplete]
        mean, spread, total = np.zeros(rows.shape), np.zeros(rows.shape), 0.0
        for share, member in zip(self.shares, self.members, strict=True):
            memberships = member.evaluate(member.view.to_working(rows), classes)[0]
            own, variance = impute_rows(rows, member.view, member.parameters, memberships)
            # West's update of a weighted mean and its sum of squares.
            gaps, total = own - mean, total + share
            mean += share / total * gaps
            spread += share * (variance + gaps * (own - mean))
        values[incomplete] = np.where(np.isnan(rows), mean, rows)
        variances[incomplete] = np.isnan(rows) * np.maximum(spread, 0)
        return values, variances


def stack_padded(arrays: Sequence[NDArray[Any]], padding: float = np.nan) -> NDArray[Any]:
    """Stack arrays whose first axes, over components, differ in length."""
    stacked = np.full((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), padding)
    for row, own in zip(stacked, arrays, strict=True):
        row[: len(own)] = own
    return stacked


def stack_mixtures(mixtures: Sequence[Parameters]) -> Parameters:
    """With leading axes (M, G), padded with NaN."""
    return Parameters(*map(stack_padded, zip(*mixtures, strict=True)))
