from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from bmaclust.averaging.alignment import merge_and_match
from bmaclust.averaging.ari import adjusted_rand_index, merge_by_ari, table_index

label_pairs = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 3)), min_size=1, max_size=30)


@given(label_pairs)
def test_ari_is_scikit_learns(pairs):
    left, right = np.array(pairs).T
    assert adjusted_rand_index(left, right) == pytest.approx(adjusted_rand_score(left, right))


@settings(max_examples=100)
@given(st.integers(0, 10**6), st.integers(2, 6), st.integers(1, 4), st.sampled_from([0.2, 0.6, 1]))
def test_merging_equals_brute_force(seed, G, H, density):
    rng, H = np.random.default_rng(seed), min(G, H)
    table = rng.integers(0, 20, size=(G, H)) * (rng.random((G, H)) < density) + 0.0
    maps = [list(groups) for groups in product(range(H), repeat=G) if len(set(groups)) == H]
    best = max(table_index(np.eye(H)[groups].T @ table) for groups in maps)
    groups, index, exact = merge_by_ari(table, H)
    assert exact
    assert set(groups) == set(range(H))
    assert index == pytest.approx(best, abs=1e-12)
    assert index == table_index(np.eye(H)[groups].T @ table)


@pytest.mark.parametrize("seed", range(3))
def test_the_search_is_declared_inexact_and_never_beats_the_exact_answer(seed, monkeypatch):
    table = np.random.default_rng(seed).integers(0, 30, size=(14, 5)).astype(float)
    exact = merge_by_ari(table, 5)
    monkeypatch.setattr("bmaclust.averaging.ari.MOST_EXACT_COMPONENTS", 13)
    searched = merge_by_ari(table, 5)
    assert (exact.exact, searched.exact) == (True, False)
    assert exact.ari - 0.005 < searched.ari <= exact.ari + 1e-12


def test_thirty_into_ten_recovers_a_planted_merging():
    planted = np.arange(30) % 10
    table = 40 * np.eye(10)[planted] + np.random.default_rng(0).integers(0, 3, size=(30, 10))
    assert adjusted_rand_score(planted, merge_by_ari(table, 10).groups) == 1


def test_overlap_matches_clusters_that_share_a_centre_and_means_do_not():
    reference, weights = np.eye(2)[[0, 0, 1, 1]], np.ones(4)
    means = np.full(2, 0.5), np.array([[0.02], [-0.02]]), np.array([[0.01], [-0.01]])
    for by, expected in ((None, [1, 0]), (means, [0, 1])):
        shares = merge_and_match(reference[:, ::-1], reference, weights, by).shares
        assert shares.argmax(axis=1).tolist() == expected


@pytest.mark.parametrize("side", [0, 1])
def test_a_component_that_wins_no_row_goes_where_its_mass_is(side):
    reference = np.eye(2)[[0, 0, 1, 1]]
    weak = 0.4 * reference[:, [side]]
    shares = merge_and_match(
        np.hstack([reference * (1 - weak), weak]), reference, np.ones(4)
    ).shares
    assert shares.argmax(axis=1).tolist() == [0, 1, side]
