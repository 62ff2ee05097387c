"""The figures of a paper stay readable, also in one column of a page."""

import warnings
from itertools import combinations

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text

import bmaclust as bc
from tests.helpers import blobs

COLUMN = 8.5 / 2.54


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def assert_apart_and_inside(figure, texts):
    figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in texts]
    assert len(boxes) > 1
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_the_axis_of_bic_is_the_contenders(iris_fits):
    bics = iris_fits.table["bic"].dropna().to_numpy()
    ax = bc.plot_bic(iris_fits)
    low, high = ax.get_ylim()
    assert low < bics[0] < bics[9] < high < bics[0] + (bics[-1] - bics[0]) / 8
    gap = iris_fits["EEE", 1].bic - bics[0]
    assert ax.texts[0].get_text().startswith(f"+{gap:.0f}")
    assert bc.plot_bic(iris_fits, within=np.inf).get_ylim()[1] > bics[-1]


def test_bic_of_each_view():
    fits = bc.fit(np.exp(blobs(gap=2)[0] / 2), 2, "EEE", transforms=("none", "power"))
    for transform in ("none", "power"):
        (line,) = bc.plot_bic(fits, transform=transform).lines
        assert line.get_ydata() == [fits["EEE", 2, transform].bic]


@pytest.mark.parametrize("width", [6.4, COLUMN])
@pytest.mark.parametrize("with_fits", [True, False])
def test_an_evidence_has_names_errors_and_a_key(iris_fits, width, with_fits):
    models = [(structure, G) for structure in ("VEE", "VEV", "VVV") for G in (2, 3)]
    evidence = bc.evidence(iris_fits, models=models)
    figure, ax = pyplot.subplots(figsize=(width, 3.1), layout="constrained")
    bc.plot_evidence(evidence, within=100, fits=iris_fits if with_fits else None, ax=ax)
    assert_apart_and_inside(figure, [*ax.texts, *ax.get_legend().texts])
    table = evidence.table.set_index(["structure", "n_components"])
    for name in ax.texts:
        key = name.get_text()[:3], int(name.get_text()[4:])
        x = (iris_fits.best.bic - iris_fits[key].bic) / 2
        assert name.xy[0] == (pytest.approx(x) if with_fits else pytest.approx(key[1], abs=0.31))
        assert name.xy[1] == table["log_evidence"][key] - table["log_evidence"].max()
    lengths = [np.ptp(bar[:, 1]) for bar in ax.collections[0].get_segments()]
    np.testing.assert_allclose(lengths, table["upper"] - table["lower"])


def test_hollow_markers_have_a_key(iris):
    evidence = bc.evidence(bc.fit(iris, 2, ["EII", "VVV"]))
    ax = bc.plot_evidence(evidence, within=1000)
    assert "screened" in [text.get_text() for text in ax.get_legend().texts]
    assert sorted(line.get_fillstyle() for line in ax.lines[:2]) == ["full", "none"]


def test_two_models_that_split_different_clusters():
    X = np.random.default_rng(0).normal(np.repeat([0, 12, 100, 112], 25))[:, None]
    models = [
        {
            "structure": "VII",
            "weights": w,
            "means": np.c_[m],
            "covariances": np.reshape(v, (-1, 1, 1)),
        }
        for w, m, v in [
            ([0.25, 0.25, 0.5], [0, 12, 106], [1, 1, 37]),
            ([0.5, 0.5], [6, 106], [37, 37]),
        ]
    ]
    models.append({**models[0], "structure": "EII", "means": np.c_[[100, 112, 6]]})
    models[2]["covariances"] = np.ones((3, 1, 1))
    weights = {("VII", 2): 3, ("VII", 3): 2, ("EII", 3): 1}
    with warnings.catch_warnings(action="ignore", category=bc.BMAWarning):
        ax = bc.plot_merging(bc.average(bc.from_parameters(X, models), weights))
    widths = [[bar.get_width() for bar in row] for row in ax.containers]
    assert widths[0] == [0.5, 0.5]
    assert sorted(widths[1:]) == [[0.25, 0.25, 0.5], [0.5, 0.25, 0.25]]
    assert {text.get_text() for text in ax.texts} == {"A", "B", "C"}


def test_profiles_of_27_variables_and_9_clusters():
    result = bc.cluster(blobs(270, 27, 9, gap=9)[0], n_components=9, structures="EII")
    ax = bc.plot_profiles(result)
    assert_apart_and_inside(ax.figure, [*ax.get_yticklabels(), *ax.get_legend().texts])
    rows = np.sort([bar[0, 1] for bars in ax.collections for bar in bars.get_segments()])
    points = np.diff(ax.transData.transform(np.c_[rows, rows])[:, 1]) * 72 / ax.figure.dpi
    assert len(rows) == 27 * 9
    assert 2 < np.abs(points).min() < 6  # No interval, 1.3 points thick, touches another.


@pytest.mark.parametrize("kind", ["robust", "parameters", "merged", "drawn powers"])
def test_every_kind_of_average_can_be_reported(kind):
    X, labels = blobs(150, 2, 3, gap=7)
    powers = {"transforms": "power"} if kind == "drawn powers" else {}
    options = {
        "robust": {"robust": True},
        "parameters": {"method": kind},
        "drawn powers": {"draws": 20},
    }
    result = bc.cluster(
        X, n_components=3, structures=["EEE", "VVV"], **options.get(kind, {}), **powers
    )
    result = bc.merge_components(result, 2) if kind == "merged" else result
    H = result["clustering"].sizes["cluster"]
    assert sum(bar.get_width() for bar in bc.plot_merging(result).containers[0]) == pytest.approx(1)
    assert len(bc.plot_profiles(result).collections) == H
    assert bc.relate(result, labels).ari == pytest.approx(1 if H == 3 else 0.57, abs=0.05)
    flagged = bc.predict(result, np.vstack([X, [[40, -40]]]), typicality=True)["atypical"]
    assert np.flatnonzero(flagged).tolist() == [150]


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_robust_result_is_shown_by_what_decided_it(iris_fits):
    robust = bc.average(iris_fits, "tempered", reference="consensus")
    assert "window" not in legend_of(bc.plot_bic(robust))
    assert "window" in legend_of(bc.plot_bic(bc.average(iris_fits)))
    shown, models = bc.plot_weights(robust).images[0].get_array(), robust["models"]
    assert shown.sum() == pytest.approx(100)
    assert shown[-1, 2] == pytest.approx(100 * models["grid_weight"].sel(model="VVV 3"))
    losses = robust["consensus"]["loss"].values
    np.testing.assert_allclose(
        bc.plot_n_components(robust).lines[0].get_ydata(), losses - losses.min()
    )


def test_the_default_axes_tell_every_cluster_apart():
    # The first two columns explain the most variance, but both set apart only the third group.
    centres = np.repeat([[0, 0, 0], [0, 0, 4], [30, 30, 2]], 60, axis=0)
    X = centres + np.random.default_rng(0).normal(size=centres.shape)
    ax = bc.plot_clusters(bc.cluster(X, n_components=3, structures="EEI"))
    assert ax.get_ylabel() == "2"
    assert legend_of(ax)[3:] == ["100% sure", "75% sure", "50% sure"]
