import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import bmaclust as bc
from bmaclust.posterior.sampling import match_components
from bmaclust.support.assignment import assign
from tests.helpers import make_target, mixture_of


@given(st.integers(0, 10_000), st.integers(1, 9))
def test_batched_assignment_matches_scipy(seed, k):
    costs = np.random.default_rng(seed).integers(-5, 5, size=(20, k, k)).astype(float)
    orders, totals = assign(costs)
    for matrix, order, total in zip(costs, orders, totals, strict=True):
        assert sorted(order) == list(range(k))
        assert total == matrix[order, range(k)].sum() == matrix[linear_sum_assignment(matrix)].sum()


def test_relabelling_undoes_any_permutation_even_with_one_centre():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2)) * np.where(np.arange(400) % 2, 8, 1)[:, None]
    fit, target = bc.fit(X, 2, "VII", standardize=False).best, make_target(X, "VII", 2)
    points = target.gibbs(target.start_from_mixture(mixture_of(fit), rng), rng, draws=200)[0]
    shuffled = points.reorder(np.argsort(rng.random((200, 2)), axis=1))
    orders = match_components(target.model, target.data.centre, shuffled, mixture_of(fit))
    wide = shuffled.reorder(orders).volumes.argmax(axis=1)
    assert (wide == fit.covariances[:, 0, 0].argmax()).all()
