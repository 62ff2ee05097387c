from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bmaclust as bc
from tests.helpers import allow, blobs, scipy_log_likelihood

X, CLASSES = blobs(90, 2, gap=6)


@pytest.fixture(scope="module")
def fits():
    return bc.fit(X, [3, 1, 2, 5], ["EII", "VVV"], standardize=False)


def test_the_indices_follow_their_definitions(fits):
    table = bc.fit_indices(fits, "VVV", 0)
    assert table.index.tolist() == [1, 2, 3, 5]
    for G, row in table.iterrows():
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
    assert table.loc[2, "blrt_p"] == 0.05 < table.loc[3, "blrt_p"]
    assert table["blrt_replicates"].tolist() == [0, 19, 19, 0]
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
    p = []
    for seed in range(150):
        fits = bc.fit(np.random.default_rng(seed).normal(size=(80, 2)), [1, 2], "VVI")
        p.append(bc.fit_indices(fits, "VVI", 19, random_seed=seed, n_jobs=1).loc[2, "blrt_p"])
    assert stats.binomtest(int(np.sum(np.array(p) <= 0.05)), 150, 0.05).pvalue > 0.01
    assert np.mean(p) == pytest.approx(0.525, abs=0.07)
