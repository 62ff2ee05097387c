"""The tables of a paper, against formulas and the conjugate posterior of separate groups."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bmaclust as bc
from tests.helpers import TOP_OF_RANGE, allow, blobs, labels_of, memberships_of

FRAME = pd.DataFrame(blobs(400, 2, gap=12)[0] * [1, 100], columns=["a", "b"])


@pytest.fixture(scope="module")
def drawn():
    return bc.cluster(FRAME, n_components=2, structures="VVV", draws=1000)


def test_profiles_are_the_moments_of_each_clusters_rows():
    result = bc.cluster(FRAME, n_components=2, structures="EII")
    groups, profiles = FRAME.groupby(labels_of(result)), bc.summary(result).profiles
    assert profiles.columns.tolist() == ["mean", "sd"]
    np.testing.assert_allclose(profiles["mean"].unstack(), groups.mean(), rtol=1e-6)
    np.testing.assert_allclose(profiles["sd"].unstack(), groups.std(ddof=0), rtol=1e-6)


def test_intervals_are_the_classical_ones_for_separate_groups(drawn):
    summary, groups = bc.summary(drawn, ci_prob=0.9), FRAME.groupby(labels_of(drawn))
    profiles, errors = summary.profiles, groups.sem().stack().to_numpy()
    means, sds = groups.mean().stack().to_numpy(), groups.std().stack().to_numpy()
    for end, z in (("lower", -1.645), ("upper", 1.645)):
        np.testing.assert_allclose((profiles[f"mean_{end}"] - means) / errors, z, atol=0.3)
        np.testing.assert_allclose((profiles[f"sd_{end}"] / sds - 1) * 400**0.5, z, atol=0.4)
        exact = stats.beta.ppf(stats.norm.cdf(z), 204, 204)
        np.testing.assert_allclose(summary.clusters[f"proportion_{end}"], exact, atol=0.006)
    assert "1,000 posterior draws" in repr(summary)
    assert f"{profiles['mean_upper'].iloc[1]:.4g}" in repr(summary)
    np.testing.assert_allclose(
        drawn["posterior"]["cluster_covariance"].mean(("chain", "draw")),
        drawn["clustering"]["cluster_covariance"],
    )


def test_a_cluster_of_several_components_has_the_spread_between_them(drawn):
    joined = bc.average(
        bc.fit(FRAME, [2, 1], "VVV"), {("VVV", 2): 1, ("VVV", 1): 1e-9}, reference=1, draws=100
    )
    for result in (joined, bc.merge_components(drawn, 1)):
        covariance = result["posterior"]["cluster_covariance"].mean(("chain", "draw"))[0]
        np.testing.assert_allclose(covariance, FRAME.cov(), rtol=0.03)


def test_entropy_and_the_classification_table(iris_fits):
    result = bc.average(iris_fits)
    summary, memberships = bc.summary(result), memberships_of(result)
    assert summary.relative_entropy == pytest.approx(
        1 - stats.entropy(memberships.T, base=3).mean()
    )
    expected = [memberships[labels_of(result) == h].mean(axis=0) for h in range(3)]
    np.testing.assert_allclose(summary.classification, expected)


@allow(TOP_OF_RANGE, "left out of the average")
def test_a_reference_outside_the_window_is_listed(iris):
    weights = {("EEE", 4): 1, ("VVV", 3): 1e-4}
    summary = bc.summary(bc.average(bc.fit(iris, [3, 4], ["EEE", "VVV"]), weights, reference=3))
    assert summary.models["weight"].to_dict() == {"EEE 4": 1, "VVV 3": 0}
    assert "holds 1 of" in repr(summary)
    assert repr(summary).count("VVV 3") == 2


def test_the_profile_plot_shows_the_tables_numbers(drawn):
    from matplotlib import pyplot

    table = bc.summary(drawn).profiles[["mean_lower", "mean_upper"]]
    panel = bc.plot_profiles(drawn, panels=True).ravel()[1]
    shown = [bars.get_segments()[0][:, 1] for bars in panel.collections]
    np.testing.assert_allclose(shown, table.xs("b", level="feature"))
    shown = [bars.get_segments()[0][:, 0] for bars in bc.plot_profiles(drawn, "b").collections]
    expected = (table.xs("b", level="feature") - FRAME["b"].mean()) / FRAME["b"].std()
    np.testing.assert_allclose(shown, expected)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("first", "gap", "printed"),
    [(0.7091, 4e-5, ["0.709100", "0.709140"]), (1.7e9, 86400, ["1700000000", "1700086400"])],
)
def test_printed_means_tell_the_clusters_apart(first, gap, printed):
    offsets = np.tile(np.linspace(-0.1, 0.1, 41), 2) + np.repeat([0, 1], 41)
    fits = bc.fit(first + gap * offsets, 2, "EII")
    for shown in (fits.best, bc.summary(bc.average(fits))):
        assert set(printed) <= set(str(shown).split())
