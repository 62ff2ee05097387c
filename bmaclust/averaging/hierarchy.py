"""Merge the components of one mixture into clusters, two at a time, from memberships alone."""

from typing import NamedTuple

import numpy as np

from bmaclust.support.arrays import Floats, Integers


class Hierarchy(NamedTuple):
    """``groups[k]`` maps the G components to G − k clusters; ``criteria[k]`` chose step k + 1."""

    groups: Integers
    criteria: Floats


def _entropy(memberships: Floats, weights: Floats) -> Floats:
    return -weights @ (memberships * np.log(np.where(memberships > 0, memberships, 1)))


def entropy_drops(memberships: Floats, weights: Floats) -> Floats:
    """How much the entropy −Σ z log z falls if two clusters merge (Baudry et al., 2010)."""
    own = _entropy(memberships, weights)
    merged = [_entropy(memberships + column[:, None], weights) for column in memberships.T]
    return own[:, None] + own - np.array(merged)


def confusions(memberships: Floats, weights: Floats) -> Floats:
    """The larger probability that a row of one cluster is assigned to the other (Hennig, 2010)."""
    assigned = np.eye(memberships.shape[1])[memberships.argmax(axis=1)].T * weights
    directed = assigned @ memberships / np.maximum(weights @ memberships, np.finfo(float).tiny)
    return np.maximum(directed, directed.T)


CRITERIA = {"entropy": entropy_drops, "misclassification": confusions}


def build_hierarchy(
    memberships: Floats, criterion: str, weights: Floats, n_known: int, G: int
) -> Hierarchy:
    """Merge the pair with the largest criterion, again and again, down to one cluster.

    Only the first `G` columns are merged, and no two of the first `n_known`, so it stops at those.
    """
    levels, criteria = [np.arange(memberships.shape[1])], []
    for size in range(G, max(n_known, 1), -1):
        values = CRITERIA[criterion](
            memberships @ np.eye(levels[-1].max() + 1)[levels[-1]], weights
        )
        left, right = np.triu_indices(size, 1)
        best = np.where(right >= n_known, values[left, right], -np.inf).argmax()
        merged = np.where(levels[-1] == right[best], left[best], levels[-1])
        levels.append(merged - (merged > right[best]))
        criteria.append(values[left[best], right[best]])
    return Hierarchy(np.array(levels)[:, :G], np.array(criteria))
