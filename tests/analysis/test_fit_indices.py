from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bmaclust as bc
from bmaclust.analysis.likelihood_ratio import Bootstrap, _stacked_ratios
from bmaclust.em.grid import FitOptions
from bmaclust.result.fits import fitted_grid
from tests.helpers import allow, blobs, scipy_log_likelihood

X, CLASSES = blobs(90, 2, gap=6)


@pytest.fixture(scope="module")
def fits():
    return bc.fit(X, [3, 1, 2, 5], ["EII", "VVV"], standardize=False)


def test_the_indices_follow_their_definitions(fits):
    table = bc.fit_indices(fits, "VVV", 0)
    assert table.index.tolist() == [1, 2, 3, 5]
    # Five components for two clusters have many optima, so that row may show a better one.
    assert table.loc[5, "log_likelihood"] >= fits["VVV", 5].log_likelihood
    assert table.loc[5, "status"] != "ok"
    for G, row in table.loc[:3].iterrows():
        fit, size = fits["VVV", G], 6 * G - 1
        deviance = -2 * scipy_log_likelihood(X, fit.weights, fit.means, fit.covariances)
        penalties = np.array([2, np.log(90), np.log(92 / 24), np.log(90) + 1])
        assert_allclose(
            row[["aic", "bic", "sabic", "caic"]].astype(float), deviance + size * penalties
        )
        assert row["icl"] == pytest.approx(row["bic"] - 2 * np.log(fit.memberships.max(1)).sum())
        assert row["smallest_size"] == np.bincount(fit.labels).min()
        if G > 1:
            assert row["entropy"] == pytest.approx(
                1 - stats.entropy(fit.memberships.T, base=G).mean()
            )
    gains = 2 * np.diff(table["log_likelihood"])
    assert_allclose(table["blrt"], [np.nan, *gains[:2], np.nan])
    assert table["blrt_p"].isna().all()


def test_the_test_finds_two_groups_and_depends_on_the_seed_alone(fits):
    table = bc.fit_indices(fits, "VVV", 19, n_jobs=1)
    counts = table["blrt_replicates"]  # About one table in fifty has no fit with two components.
    assert table.loc[2, "blrt_p"] == 1 / (1 + counts[2]) < table.loc[3, "blrt_p"]
    assert counts[[1, 5]].tolist() == [0, 0] and counts[[2, 3]].between(17, 19).all()
    pd.testing.assert_frame_equal(bc.fit_indices(fits, "VVV", 19, n_jobs=2), table)


@pytest.mark.slow
def test_processes_give_the_same_table(fits):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        table = bc.fit_indices(fits, "EII", 9, executor=executor)
    pd.testing.assert_frame_equal(table, bc.fit_indices(fits, "EII", 9))


@allow("repeated copies", "tests rest on fewer")
@pytest.mark.parametrize(
    "options", [{"noise": True}, {"transforms": "power"}, {"method": "map"}, {"missing": "model"}]
)
def test_weights_equal_repeated_rows_under_each_option(options):
    values, weights = X.copy(), 1 + (np.arange(90) % 5 == 0)
    values[::7, 0] *= np.nan if "missing" in options else 1
    weighted, repeated = (
        bc.fit_indices(bc.fit(rows, [1, 2], "VVV", sample_weight=own, **options), n_bootstrap=4)
        for rows, own in ((values, weights), (values.repeat(weights, axis=0), None))
    )
    pd.testing.assert_frame_equal(weighted, repeated, rtol=1e-4)
    assert weighted.loc[2, "blrt_p"] == 1 / (1 + weighted.loc[2, "blrt_replicates"]) < 0.5


def test_what_cannot_be_tested_is_refused(fits):
    with pytest.raises(ValueError, match="do not hold 'EEE'"):
        bc.fit_indices(fits, "EEE")
    with pytest.raises(ValueError, match="whole counts"):
        bc.fit_indices(bc.fit(X, [1, 2], "VVV", sample_weight=np.full(90, 0.9)))
    known = np.where(np.arange(90) < 10, CLASSES, np.nan)
    with pytest.raises(ValueError, match="known_labels"):
        bc.fit_indices(bc.fit(X, [2, 3], "VVV", known_labels=known))


@pytest.mark.slow
@allow("")
def test_p_values_are_uniform_under_the_null():
    """A table has no test if every start for G = 2 collapses, and nor does such a replicate."""
    rows = []
    for seed in range(150):
        fits = bc.fit(np.random.default_rng(seed).normal(size=(80, 2)), [1, 2], "VVI")
        rows.append(bc.fit_indices(fits, "VVI", 19, random_seed=seed, n_jobs=1).loc[2])
    table = pd.DataFrame(rows)
    assert table["blrt_p"].isna().equals(table["blrt"].isna())
    assert len(p := table["blrt_p"].dropna()) > 135
    assert stats.binomtest(int(np.sum(p <= 0.05)), len(p), 0.05).pvalue > 0.01
    assert p.mean() == pytest.approx(0.525, abs=0.07)


def bootstrap_of(fits, model, null, statistic):
    grid = fitted_grid(fits)
    model, null = grid.find(model), grid.find(null)
    tests, options = {model: (null, grid.mixture(null), statistic)}, FitOptions(n_jobs=1)
    return model, Bootstrap(tests, grid.data.cases.observations(), grid.data, {}, None, options)


@allow("")
def test_tables_searched_together_reach_the_ratios_of_fits_to_each(fits):
    model, shared = bootstrap_of(fits, ("EII", 2), ("EII", 1), statistic=0.0)
    together = _stacked_ratios(shared, (model, 0, 12))
    rng = np.random.default_rng([0, *model.seed, 0])
    tables = shared.tests[model][1].simulate(12 * 90, rng)[0].values.reshape(12, 90, 2)
    logs = []
    for table in tables:
        own = bc.fit(table, [1, 2], "EII", standardize=False)
        logs.append([own["EII", G].log_likelihood for G in (1, 2)])
    assert_allclose(together, 2 * np.diff(logs)[:, 0], atol=0.02)


@allow("")
def test_a_table_is_spared_the_whole_search_only_where_that_cannot_change_the_count(fits):
    def ratios(statistic):
        model, shared = bootstrap_of(fits, ("EII", 2), ("EII", 1), statistic)
        return _stacked_ratios(shared, (model, 0, 25))

    whole, spared = ratios(0.0), ratios(1000.0)
    assert 0 < np.abs(whole - spared).max() < 12
    for statistic in (5.0, 20.0, 58.0):
        assert ((ratios(statistic) >= statistic) == (whole >= statistic)).all()


@allow("better optimum", "")
def test_a_missed_optimum_is_replaced_with_a_warning():
    rows, labels = blobs(120, 2, 3, gap=8)
    # This start joins two clusters and cuts the third.
    poor = np.where(labels < 2, 0, 1 + (rows[:, 1] > np.median(rows[labels == 2, 1])))
    missed = bc.fit(rows, 3, "EII", init=poor, n_starts=1)
    best = bc.fit(rows, 3, "EII", init=labels).best.log_likelihood
    assert missed.best.log_likelihood < best - 10
    with pytest.warns(bc.BMAWarning, match="better optimum for EII 3"):
        table = bc.fit_indices(missed, "EII", 0)
    assert table.loc[3, "log_likelihood"] == pytest.approx(best, abs=1e-4)
    assert table.loc[3, "status"] == "improved"


@allow("")
def test_an_optimum_that_fresh_starts_do_not_reach_again_is_marked():
    noise = np.random.default_rng(0).normal(size=(80, 8))
    table = bc.fit_indices(bc.fit(noise, [1, 6], "VVI"), "VVI", 0)
    assert table["status"].tolist() == ["ok", "not replicated"]
