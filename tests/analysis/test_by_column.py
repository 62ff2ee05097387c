import arviz as az
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bmaclust as bc
from bmaclust.result.inference_data import unwrap, wrap
from tests.helpers import COPIES, SHORT_CHAINS, allow, blobs

CHECKS = {"log_likelihood": True, "posterior_predictive": True}


def loo_pit(columns, name):
    if az.__version__.startswith("0."):
        return az.loo_pit(columns, y=name)
    return az.loo_pit(columns, var_names=[name])[name].values


@allow(SHORT_CHAINS)
@pytest.mark.parametrize("route", ["average", "sample"])
def test_loo_pit_tells_a_skewed_column_from_a_normal_one(route):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"grams": rng.normal(4000, 500, 300), "mm": rng.exponential(2, 300)})
    X.loc[::10, "grams"] = np.nan
    fits = bc.fit(X, 1, "EEE", missing="model")
    if route == "average":
        columns = bc.by_column(bc.average(fits, draws=300, **CHECKS))
    else:
        columns = bc.by_column(bc.sample(fits.best, "gibbs", draws=150, chains=2, **CHECKS))
    # Under one Gaussian, a value's PIT is close to its normal probability.
    for name, column in X.items():
        expected = stats.norm(column.mean(), column.std()).cdf(column.dropna())
        assert np.abs(loo_pit(columns, name) - expected).mean() < 0.035
    assert stats.kstest(loo_pit(columns, "grams"), "uniform").pvalue > 0.01
    assert stats.kstest(loo_pit(columns, "mm"), "uniform").pvalue < 0.001


@allow(COPIES)
def test_rows_are_repeated_by_weight_and_any_name_is_usable():
    X = pd.DataFrame(blobs(30, 4)[0], columns=["draw", "kg/m", 1, "1"], index=[7] * 30)
    weights = np.arange(30) % 3
    result = bc.cluster(
        X, n_components=2, structures="EII", sample_weight=weights, draws=5, **CHECKS
    )
    columns = bc.by_column(result)
    assert list(columns["observed_data"].data_vars) == ["draw_", "kg_m", "1", "1_"]
    np.testing.assert_array_equal(columns["observed_data"]["kg_m"], np.repeat(X["kg/m"], weights))
    np.testing.assert_array_equal(columns["log_likelihood"]["1"], result["log_likelihood"]["X"])
    drawn = result["posterior_predictive"]["X"].values[..., 3]
    np.testing.assert_array_equal(columns["posterior_predictive"]["1_"], drawn)


def test_it_needs_draws_of_our_own(iris_fits):
    with pytest.raises(ValueError, match="posterior_predictive=True"):
        bc.by_column(bc.average(iris_fits))
    result = unwrap(bc.average(iris_fits, {"VVV 2": 1}, draws=5, **CHECKS))
    result.groups["posterior_predictive"].attrs["inference_library"] = "pymc"
    with pytest.raises(ValueError, match="PyMC wrote posterior_predictive, on the working scale"):
        bc.by_column(wrap(result))
