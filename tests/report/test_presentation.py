import io
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.patches import Ellipse

import bmaclust as bc
from bmaclust.support.display import with_error
from tests.helpers import TOP_OF_RANGE, allow, blobs, labels_of

RESULT_PLOTS = [
    *(bc.plot_bic, bc.plot_weights, bc.plot_n_components, bc.plot_clusters),
    *(bc.plot_memberships, bc.plot_merging, bc.plot_coclustering, bc.plot_profiles),
]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(("p", "G"), [(1, 1), (1, 3), (2, 9), (27, 2)])
def test_every_plot_draws_on_the_given_axes(p, G):
    result = bc.cluster(blobs(180, p, G)[0], n_components=G, structures=["EII", "VII"])
    for plot in RESULT_PLOTS:
        ax = pyplot.subplots()[1]
        assert plot(result, ax=ax) is ax
        assert ax.has_data()
        ax.figure.canvas.draw()
    assert bc.plot_pairs(result).shape == (min(p, 4),) * 2


def test_a_cluster_keeps_its_colour(iris_result):
    scatter = [to_hex(c.get_facecolor()[0]) for c in bc.plot_clusters(iris_result).collections]
    bars = [to_hex(patch.get_facecolor()) for patch in bc.plot_memberships(iris_result).patches]
    assert scatter == bars
    assert len(set(bars)) == 2


def test_an_ellipse_holds_nine_tenths_of_its_component():
    X = np.random.default_rng(0).normal(size=(4000, 2)) @ [[3, 1], [0, 0.2]]
    ax = bc.plot_clusters(bc.cluster(X, n_components=1))
    (ellipse,) = (patch for patch in ax.patches if isinstance(patch, Ellipse))
    unit = ellipse.get_patch_transform().inverted().transform(X)
    assert (np.hypot(*unit.T) < 1).mean() == pytest.approx(0.9, abs=0.02)


@allow(TOP_OF_RANGE)
def test_plots_of_a_comparison_show_its_numbers(iris):
    comparison = bc.compare_weights(bc.fit(iris, [2, 3], ["VEV", "VVV"]), ["bic", "bridge"])
    widths = [bar.get_width() for bar in bc.plot_weights(comparison, n_models=1).patches]
    np.testing.assert_allclose(
        widths, comparison.table.loc[0, ["weight_bic", "weight_bridge"]].astype(float)
    )
    heights = [bar.get_height() for bar in bc.plot_n_components(comparison).patches]
    np.testing.assert_allclose(heights, comparison.by_components.to_numpy().T.ravel())
    assert "VVV 3" in [text.get_text() for text in bc.plot_evidence(comparison).texts]
    with pytest.raises(ValueError, match="no evidence"):
        bc.plot_evidence(comparison.results["bic"])


def test_names_stay_text():
    names = ["<b>x</b>", r"$\bad{$"]
    frame = pd.DataFrame(blobs(20, 2)[0], [f"${k}^^$" for k in range(20)], names)
    fits = bc.fit(frame, 2, "EII")
    result = bc.average(fits)
    for shown in (fits.best, bc.summary(result)):
        html = shown._repr_html_()
        assert "&lt;b&gt;x" in html
        assert "<b>" not in html
        assert html.count("$") == html.count("<span>$</span>") == 2
        assert names[0] in repr(shown)
    for plot in (bc.plot_clusters, bc.plot_memberships):
        plot(result).figure.canvas.draw()  # It would raise if a name were parsed as mathematics.


def test_the_summary_counts_the_labels(iris_result, iris_fits):
    summary = bc.summary(iris_result)
    assert summary.clusters["size"].tolist() == np.bincount(labels_of(iris_result)).tolist()
    assert summary.models.index.tolist() == ["VEV 3", "VVV 2"]
    assert max(len(repr(shown).splitlines()) for shown in (summary, iris_fits)) < 20


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (-403.7812, 0.031, "-403.78 ± 0.03"),
        (-403.78, 0.4, "-403.8 ± 0.4"),
        (12.6, 3.0, "13 ± 3"),
        (0.5, 7e-6, "0.50 ± <0.01"),
        (0.5, 0.008, "0.50 ± 0.01"),
        (1.234, np.nan, "1.23"),
    ],
)
def test_figures_are_rounded_by_their_errors(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "cp932"])
def test_everything_prints_on_a_narrow_stream(iris, encoding, monkeypatch):
    fits = bc.fit(iris.set_axis(["é", "λ", "長", "d"], axis=1), 2, ["EEE", "VVV"])
    own = [fits, bc.evidence(fits, "bic")]
    assert "delta BIC" in "".join(map(str, own)).encode("cp1252").decode("cp1252")
    shown = [
        *own,
        fits.best,
        bc.summary(bc.average(fits)),
        bc.compare_weights(fits, ["bic", "laplace"]),
    ]
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    print(*shown, flush=True)
    assert ("長" if encoding == "cp932" else r"\u9577") in stream.buffer.getvalue().decode(encoding)
