"""Merge the components of one mixture into clusters, two at a time, from memberships alone."""

from typing import NamedTuple

import numpy as np

from bmaclust.support.arrays import Floats, Integers


class Hierarchy(NamedTuple):
    """``groups[k]`` maps the G components to G − k clusters; ``criteria[k]`` chose step k + 1."""

    groups: Integers
    criteria: Floats


def _entropy(memberships: Floats) -> Floats:
    return -(memberships * np.log(np.where(memberships > 0, memberships, 1))).sum(axis=0)


def entropy_drops(memberships: Floats) -> Floats:
    """How much the entropy −Σ z log z falls if two clusters merge (Baudry et al., 2010)."""
    own = _entropy(memberships)
    merged = [_entropy(memberships + column[:, None]) for column in memberships.T]
    return own[:, None] + own - np.array(merged)


def confusions(memberships: Floats) -> Floats:
    """The larger probability that a row of one cluster is assigned to the other (Hennig, 2010)."""
    assigned = np.eye(memberships.shape[1])[memberships.argmax(axis=1)]
    directed = assigned.T @ memberships / np.maximum(memberships.sum(axis=0), np.finfo(float).tiny)
    return np.maximum(directed, directed.T)


CRITERIA = {"entropy": entropy_drops, "misclassification": confusions}


def build_hierarchy(memberships: Floats, criterion: str) -> Hierarchy:
    """Merge the pair with the largest criterion, again and again, down to one cluster."""
    G = memberships.shape[1]
    levels, criteria = [np.arange(G)], []
    for size in range(G, 1, -1):
        values = CRITERIA[criterion](memberships @ np.eye(size)[levels[-1]])
        left, right = np.triu_indices(size, 1)
        best = values[left, right].argmax()
        merged = np.where(levels[-1] == right[best], left[best], levels[-1])
        levels.append(merged - (merged > right[best]))
        criteria.append(values[left[best], right[best]])
    return Hierarchy(np.array(levels), np.array(criteria))
