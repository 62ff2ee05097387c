"""Which models enter an average, and with what weight."""

import math
from collections.abc import Sized
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from bmaclust.support.alerts import listing
from bmaclust.support.arguments import check_count
from bmaclust.support.arrays import Booleans, Floats, Integers

# A model exactly on the edge of the window is inside it, whatever the rounding.
EDGE = 1e-12

CONSENSUSES = ("consensus", "posterior")


class Selection(NamedTuple):
    """The part that each of K models plays.

    Attributes
    ----------
    shares : ndarray of shape (K,)
        Weights normalised over all models.
    weights : ndarray of shape (K,)
        Weights as used: zero, or renormalised over the models used.
    in_window : ndarray of shape (K,)
    reference : int
        The reference model, or for a consensus the heaviest.
    why_unused : list of str
        Empty for a model that is used.
    """

    shares: Floats
    weights: Floats
    in_window: Booleans
    reference: int
    why_unused: list[str]

    @property
    def used(self) -> Integers:
        """Positions of the models used, heaviest first."""
        return np.argsort(-self.weights, kind="stable")[: np.count_nonzero(self.weights)]

    @property
    def left_out(self) -> float:
        """The share of the weight that unused models held."""
        return float(self.shares[self.weights == 0].sum())


def normalize(log_weights: Floats) -> Floats:
    """Weights that sum to one along the last axis."""
    weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def equal_weights(members: Sized) -> Floats:
    """The same weight for each, as posterior draws have."""
    return np.full(len(members), 1 / len(members))


def check_occam(occam: Any) -> float:
    """Return the window's width c, with infinity for None."""
    if occam is None:
        return math.inf
    if isinstance(occam, bool) or not isinstance(occam, Real) or not float(occam) >= 1:
        raise ValueError(
            f"occam is the largest ratio of weights in the window, so it must be at least 1, "
            f"not {occam!r}. Use None to keep every model."
        )
    return float(occam)


class Consensus(NamedTuple):
    """A consensus as the reference, with `n_clusters` or as many as give the least loss.

    It is that of the models' fits, or the posterior partition, which is that `of_draws`.
    """

    n_clusters: int | None = None
    of_draws: bool = False

    def __str__(self) -> str:
        return f"{CONSENSUSES[self.of_draws]} {self.n_clusters or ''}".strip()


def check_reference(reference: Any) -> str | int | Consensus:
    """Return "best", "fewest", a number of clusters, or a consensus."""
    match reference:
        case str("best" | "fewest"):
            return reference
        case str() if reference in CONSENSUSES:
            return Consensus(None, reference == "posterior")
        case (str() as name, count) if name in CONSENSUSES:
            count = check_count("The number of clusters in reference", count)
            return Consensus(count, name == "posterior")
        case Integral() if not isinstance(reference, bool) and int(reference) > 0:
            return int(reference)
    raise ValueError(
        'reference must be "best", "fewest", a number of clusters, "consensus", "posterior", '
        f'("consensus", number) or ("posterior", number), not {reference!r}.'
    )


def occam_window(log_weights: Floats, occam: float) -> Booleans:
    """The models whose weight is at least 1/`occam` of the largest."""
    if not np.isfinite(log_weights).any():
        raise ValueError("Every model has weight zero. Check the weights and the model prior.")
    ratios = np.exp(log_weights - log_weights.max())
    return (ratios > 0) & (ratios * occam >= 1 - EDGE if occam < math.inf else True)


def select(
    log_weights: Floats,
    sizes: Integers,
    reference: str | int | Consensus,
    occam: float,
    same_size: bool,
) -> Selection:
    """Take Occam's window, choose the reference, and drop the models that cannot be aligned.

    `sizes` are numbers of components. With `same_size`, only models as large as the reference
    are used, as a parameter average needs.
    """
    in_window = occam_window(log_weights, occam)
    if isinstance(reference, Consensus):  # A model of any size can be aligned to it.
        sizes = np.zeros_like(sizes)
    if isinstance(reference, int):
        H = reference
        if not np.isfinite(log_weights[sizes == H]).any():
            available = listing(np.unique(sizes[np.isfinite(log_weights)]), most=20)
            raise ValueError(
                f"reference={H}, but no model with {H} components has any weight; those that do "
                f"have {available}. Choose one of these, or fit and weigh models with {H}."
            )
        in_window = occam_window(np.where(sizes >= H, log_weights, -np.inf), occam)
    elif reference == "fewest":
        H = int(sizes[in_window].min())
    else:
        H = int(sizes[log_weights.argmax()])
    chosen = int(np.where(sizes == H, log_weights, -np.inf).argmax())
    used = in_window & ((sizes == H) if same_size else (sizes >= H))
    if not used.any():
        raise ValueError(
            f"No model with {H} components is in Occam's window, so there are no parameters to "
            f'average. Use method="memberships", widen occam, or fit n_components={H} alone.'
        )
    is_too_small = (sizes < H) & (in_window | isinstance(reference, int))
    reasons = {  # The first that holds is given.
        "": used,
        "weight zero": ~np.isfinite(log_weights),
        "more components than the reference": in_window & (sizes > H),
        "fewer components than the reference": is_too_small,
    }
    why = np.select(list(reasons.values()), list(reasons), "outside Occam's window")
    weights = normalize(np.where(used, log_weights, -np.inf))
    return Selection(normalize(log_weights), weights, in_window, chosen, why.tolist())
