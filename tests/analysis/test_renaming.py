"""Everything that is derived from a renamed result is the original's, under the new names."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import bmaclust as bc
from bmaclust.analysis.renaming import _rename_in_text
from bmaclust.result.inference_data import unwrap
from tests.helpers import blobs, labels_of, memberships_of

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

X, TRUTH = blobs(120, 3, 3, gap=3.5)
HOLES = np.where(np.arange(X.size).reshape(X.shape) % 13, X, np.nan)
KNOWN = np.where((np.arange(120) < 45) & (TRUTH < 2), np.array(["a", "b", "c"])[TRUTH], None)
OUTSIDE = TRUTH + np.random.default_rng(1).normal(size=120)
NOISY = OUTSIDE + 2 * np.random.default_rng(2).normal(size=120)
GRID = {"n_components": [3, 4], "structures": ["EII", "EEE"], "occam": None, "reference": 3}
OPTIONS = {
    "plain": {},
    "draws": {"draws": 30, "structures": "EEE", "n_components": 3},
    "parameters": {"method": "parameters"},
    "robust, with noise": {"robust": True, "noise": True},
    "known classes": {"known_labels": KNOWN, "missing": "model"},
}


def assert_same(new, old, names):
    """Of two frames with a row for each cluster."""
    old = old.rename(index=names, level=0 if old.index.nlevels > 1 else None)
    assert new.index.unique(0).tolist() == list(names.values())
    np.testing.assert_allclose(new, old.loc[new.index], atol=1e-7)


@pytest.mark.parametrize("kind", OPTIONS)
def test_all_that_is_derived_follows(kind, tmp_path):
    old = bc.cluster(HOLES if "missing" in OPTIONS[kind] else X, **GRID | OPTIONS[kind])
    before, labels = old["clustering"]["cluster"].values.tolist(), labels_of(old).copy()
    names = {before[2]: "low", before[0]: "middle", before[1]: "high"}
    bc.save(bc.rename_clusters(old, names), tmp_path / "r.nc")
    new, names = bc.load(tmp_path / "r.nc"), names | dict.fromkeys(before[3:], "noise")
    np.testing.assert_array_equal(labels_of(old), labels)
    assert labels_of(new).tolist() == [names[label] for label in labels]
    for table in ("clusters", "profiles", "means"):
        assert_same(getattr(bc.summary(new), table), getattr(bc.summary(old), table), names)
    assert_same(bc.predict(new, HOLES).T, bc.predict(old, HOLES).T, names)
    related = bc.relate(new, OUTSIDE).table
    assert_same(related, bc.relate(old, OUTSIDE).table, dict([*names.items()][: len(related)]))
    slopes = [bc.regress(new, NOISY, reference="middle"), bc.regress(old, NOISY)]
    assert_same(
        slopes[0].table,
        slopes[1].table,
        {h: names[h] for h in [*names][: len(related)] if h != before[0]},
    )
    np.testing.assert_allclose(bc.impute(new, HOLES).values, bc.impute(old, HOLES).values)
    np.testing.assert_allclose(bc.impute(new).sd, bc.impute(old).sd)
    np.testing.assert_allclose(bc.coclustering(new), bc.coclustering(old))
    drawn = new["posterior"]["membership"]
    assert drawn["cluster"].values.tolist() == list(names.values())
    np.testing.assert_allclose(drawn.mean(("chain", "draw")), memberships_of(new))
    maps = [idata["models"]["merge_map"].values for idata in (old, new)]
    assert np.array([*map(names.get, before), ""])[maps[0]].tolist() == (
        np.array([*names.values(), ""])[maps[1]].tolist()
    )
    legend = bc.plot_profiles(new).get_legend()
    assert [text.get_text() for text in legend.get_texts()] == list(names.values())
    pyplot.close("all")

    merged = [bc.merge_components(idata, 2) for idata in (old, new)]
    pairs = set(zip(*map(labels_of, merged), strict=True))
    assert len(pairs) == len(set(labels_of(merged[0]))) == len(set(labels_of(merged[1])))
    if kind == "known classes":
        assert pairs == {("a", "middle"), ("b", "high")}
        for idata in (new, merged[1]):
            classes = idata["observed_data"]["known_class"].values
            named = idata["clustering"]["cluster"].values[classes[classes >= 0]]
            assert named.tolist() == [names[name] for name in KNOWN if name]
    else:
        parts = zip(labels_of(new), labels_of(merged[1]), strict=True)
        assert np.mean([own in whole.split(" + ") for own, whole in parts]) > 0.95


@settings(max_examples=4)
@given(st.permutations(range(4)))
def test_renaming_back_restores_the_result_even_where_memberships_tie(order):
    hard = [np.eye(4)[[0, 1, 2, 3, *last]] for last in ([0, 1, 2, 3, 0, 2], [0, 1, 2, 3, 1, 3])]
    old = bc.average_memberships(hard)
    new = bc.rename_clusters(old, {h: f"c{h}" for h in order})
    assert labels_of(new).tolist() == [f"c{h}" for h in labels_of(old)]
    sizes = bc.summary(new).clusters["size"].to_dict()
    assert sizes == pd.Series(labels_of(new)).value_counts().to_dict()
    back = bc.rename_clusters(new, {f"c{h}": h for h in range(4)})
    for name, group in unwrap(old).groups.items():
        assert unwrap(back).groups[name].equals(group), name


def test_a_cluster_that_is_left_out_keeps_its_name_and_place(iris_result, tmp_path):
    bc.save(bc.rename_clusters(iris_result, {1: "other"}), tmp_path / "r.nc")
    assert bc.summary(bc.load(tmp_path / "r.nc")).clusters.index.tolist() == [0, "other"]


def test_a_result_in_the_first_format_can_be_renamed_and_saved(tmp_path):
    old = bc.load(Path(__file__).parents[1] / "fixtures" / "format-1-arviz-0.nc")
    names = {h: f"c{h}" for h in old["clustering"]["cluster"].values[::-1].tolist()}
    bc.save(bc.rename_clusters(old, names), tmp_path / "r.nc")
    rows = old["observed_data"]["X"].values
    assert_same(bc.predict(bc.load(tmp_path / "r.nc"), rows).T, bc.predict(old, rows).T, names)


def test_warnings_name_the_new_clusters():
    text = "They differ on clusters 0, 1 and 2 more, by 1. In cluster 1, 0% of 'cluster 1'."
    assert _rename_in_text(text, {0: 1, 1: "a 0", 2: 0}) == (
        "They differ on clusters 1, 'a 0' and 2 more, by 1. In cluster 'a 0', 0% of 'cluster 1'."
    )
    old = bc.average_memberships([np.eye(2)[[0, 0, 0, 1]], *[np.tile([0.9, 0.1], (4, 1))] * 2])
    new = bc.rename_clusters(old, {1: "rare", 0: "usual"})
    before, after = (" ".join(bc.summary(each).findings["message"]) for each in (old, new))
    assert before.count("cluster 1") == 2
    assert after == before.replace("cluster 1", "cluster 'rare'")


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ({5: "a"}, "no cluster 5. Choose from 0, 1, 2 and -1"),
        ({0: "a", 1: "a"}, "Two clusters would be named 'a'"),
        ({0: "1"}, "Two clusters would be named 1"),
        ({0: None}, "cannot name cluster 0"),
        ({-1: "rest", 0: "a"}, "Noise always comes after"),
        (["a", "b", "c"], "must map present names"),
    ],
)
def test_bad_names_are_refused(names, message):
    idata = bc.cluster(X, n_components=3, structures="EII", noise=True)
    with pytest.raises((ValueError, TypeError), match=message):
        bc.rename_clusters(idata, names)
