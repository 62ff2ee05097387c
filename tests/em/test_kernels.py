from itertools import product

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.metrics import adjusted_rand_score

from bmaclust.em.kernels.partitions import build_tree, cut_tree
from bmaclust.em.starts import merge_starts, split_starts
from bmaclust.families.gaussian.starts import Moments
from tests.helpers import observations

seeds = st.integers(0, 10_000)


@given(seeds, st.integers(1, 8))
def test_equal_volume_tree_is_wards(seed, G):
    points = np.random.default_rng(seed).normal(size=(40, 3))
    expected = fcluster(linkage(points, "ward"), G, "maxclust")
    assert adjusted_rand_score(cut_tree(build_tree(points, alpha=0.0), G), expected) == 1


@given(seeds)
def test_unequal_volume_tree_is_greedy_in_its_criterion(seed):
    points = np.random.default_rng(seed).normal(size=(12, 2))
    tree = build_tree(points, alpha := np.mean(points**2))

    def criterion(labels):
        groups = [points[labels == label] for label in set(labels)]
        return sum(
            len(g) * np.log((np.square(g - g.mean(0)).sum() + alpha) / len(g)) for g in groups
        )

    for G in range(12, 1, -1):
        labels = cut_tree(tree, G)
        best = min(criterion(np.where(labels == a, b, labels)) for a in range(G) for b in range(a))
        assert abs(criterion(cut_tree(tree, G - 1)) - best) < 1e-9


@given(seeds)
def test_a_stack_of_partitions_gives_the_moments_of_each(seed):
    rng = np.random.default_rng(seed)
    values, labels = rng.normal(size=(30, 3)), rng.integers(4, size=(5, 30))
    bordered = np.column_stack([values, np.ones(30)])
    expected = np.tril(np.einsum("sig,ij,ik->sgjk", np.eye(4)[labels], bordered, bordered))
    np.testing.assert_allclose(
        Moments().of_labels(observations(values), labels, 4), expected, atol=1e-12
    )


@given(seeds, st.integers(2, 5))
def test_splits_and_merges_conserve_the_moments(seed, G):
    values = np.random.default_rng(seed).normal(size=(60, 3))
    moments = Moments().of_labels(observations(values), np.arange(60) % G, G)[None]
    for starts in (split_starts(moments, 3, Moments()), merge_starts(moments, 3)):
        for start in starts[0]:
            np.testing.assert_allclose(np.tril(start.sum(0)), moments[0].sum(0), atol=1e-9)


@given(seeds)
def test_compact_starts_are_the_squares_and_sums_of_whole_ones(seed):
    rng = np.random.default_rng(seed)
    # With one column far the widest, and uncorrelated, both layouts cut across it.
    values = np.array(list(product([-9.0, 9.0], [-1.0, 1.0], [-2.0, 2.0])))
    values = np.vstack([scale * values + rng.normal(size=3) for scale in (1, 2, 3)])
    whole, compact = (
        Moments(c).of_labels(observations(values), np.arange(24) // 8, 3) for c in (False, True)
    )
    soft = Moments(compact=True).of_memberships(observations(values), np.eye(3)[np.arange(24) // 8])
    np.testing.assert_allclose(soft[..., :3], compact[..., :3], atol=1e-9)
    for expected, found in (
        (
            split_starts(whole[None], 2, Moments()),
            split_starts(compact[None], 2, Moments(compact=True)),
        ),
        (merge_starts(whole[None], 2), merge_starts(compact[None], 2)),
    ):
        pairs = (
            (found[..., 0, :3], expected.diagonal(0, -2, -1)[..., :3]),
            (found[..., 1, :], expected[..., 3, :]),
        )
        for left, right in pairs:  # The halves of a cut come in either order.
            np.testing.assert_allclose(np.sort(left, axis=2), np.sort(right, axis=2), atol=1e-7)
