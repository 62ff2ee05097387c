import numpy as np

from bmaclust.support import lanes
from bmaclust.support.jit import kernel


@kernel("a test")
def exp_and_log(values, exps, logs):
    for i in range(0, len(values), lanes.WIDTH):
        lanes.store(exps, i, lanes.exp(0.0 - lanes.load(values, i)))
        lanes.store(logs, i, lanes.log(lanes.load(values, i)))


def test_vector_exp_and_log_keep_nan():
    exps, logs = np.empty((2, lanes.WIDTH))
    exp_and_log(np.resize([np.nan, 1.0], lanes.WIDTH), exps, logs)
    np.testing.assert_allclose(exps[:2], [np.nan, np.exp(-1)])
    np.testing.assert_allclose(logs[:2], [np.nan, 0])


def test_vector_exp_and_log_match_numpy():
    values = np.geomspace(1e-12, 199, 16_000)
    exps, logs = np.empty((2, len(values)))
    exp_and_log(values, exps, logs)
    np.testing.assert_allclose(exps, np.exp(-values), rtol=1e-13)
    np.testing.assert_allclose(logs, np.log(values), rtol=1e-14, atol=1e-15)
