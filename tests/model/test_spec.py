import numpy as np
import pytest

import bmaclust as bc
from bmaclust.data.views import plain_view
from bmaclust.model.spec import ModelSpec, model_grid


def test_each_distinct_model_counts_once(iris_fits):
    assert len(iris_fits.table) == 115
    assert len(model_grid(bc.STRUCTURES, range(1, 10), plain_view(np.eye(2, 1), True))) == 17
    assert iris_fits["VVV", 1] is iris_fits["EEE", 1]


def test_parameter_counts():
    covariance_parameters = [1, 3, 4, 6, 10, 12, 10, 12, 16, 18, 22, 24, 28, 30]
    view = plain_view(np.eye(4), True)
    counts = [ModelSpec(structure, 3, view).n_parameters - 14 for structure in bc.STRUCTURES]
    assert counts == covariance_parameters


@pytest.mark.parametrize(
    ("structure", "copies"), [("VII", 6), ("VVV", 6), ("VVE", 6 * 2 * 4), ("EEV", 6 * 2 * 4**3)]
)
def test_symmetric_copies_are_counted(structure, copies):
    model = ModelSpec(structure, 3, plain_view(np.eye(2), True))
    assert np.exp(model.log_symmetries) == pytest.approx(copies)
