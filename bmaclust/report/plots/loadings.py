"""The loadings of a factor model."""

from typing import Any

import numpy as np

from bmaclust.model.mixture import Mixture
from bmaclust.model.spec import ModelSpec
from bmaclust.report.plots.style import cluster_looks, get_axes, plain
from bmaclust.result.ensembles import used_models
from bmaclust.result.fits import Fit, Fits, fitted_model
from bmaclust.result.indexes import read_index
from bmaclust.result.saved.upgrade import read_average

# With more columns than this, only some are named. With more cells, they show no numbers.
MOST_NAMED, MOST_NUMBERED = 40, 200


def plot_loadings(source: Any, *, ax: Any = None) -> Any:
    """The loadings of a factor model, with a row for each column of the data.

    They are in standard deviations of the whole column, and in the rotation of `Fit.loadings`.
    Loadings that all components share are shown once.

    Parameters
    ----------
    source : Fit, Fits, or a result of `average`
        Of several models, the best or heaviest that has factors is shown.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    model, mixture, features, owners = _choose(source)
    parts, shares = mixture.block.parts(), mixture.proportions[: model.n_components]
    gaps = mixture.block.means - shares @ mixture.block.means / shares.sum()
    variances = gaps**2 + parts["uniquenesses"] + np.square(parts["loadings"]).sum(axis=2)
    loadings = parts["loadings"] / np.sqrt(shares @ variances / shares.sum())[:, None]
    if np.allclose(loadings, loadings[0]):
        loadings, owners = loadings[:1], ["shared by all components" * (len(loadings) > 1)]
    (K, p, q), cells = loadings.shape, np.hstack(list(loadings))
    ax = get_axes(ax, min(3.6 + 0.42 * K * q, 11), 1.6 + 0.19 * min(max(p, 8), MOST_NAMED))
    limit = np.abs(cells).max()
    image = ax.imshow(cells, "RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="none")
    ax.figure.colorbar(image, ax=ax, label="loading, in standard deviations of the column")
    for (j, k), value in np.ndenumerate(cells) if cells.size <= MOST_NUMBERED else ():
        ink = "white" if abs(value) > 0.6 * limit else "black"
        text = f"{value:z.2f}".replace("-", "−")
        ax.text(k, j, text, ha="center", va="center", color=ink, fontsize="x-small")
    named = range(0, p, 1 + (p - 1) // MOST_NAMED)
    ax.set_yticks(named, [plain(features[j]) for j in named], fontsize="small")
    ax.set_xticks(range(K * q), [str(k % q + 1) for k in range(K * q)], fontsize="small")
    ax.vlines(q * np.arange(1, K) - 0.5, -0.5, p - 0.5, color=ax.xaxis.label.get_color())
    top = ax.secondary_xaxis("top")
    top.set_xticks(q * np.arange(K) + (q - 1) / 2, owners, fontsize="small")
    top.tick_params(length=0, labelrotation=90 * (K > 1 and q < 3))
    ax.set(xlabel=f"factor of {model}", ylim=(p - 0.5, -0.5))
    return ax


def _choose(source: Any) -> tuple[ModelSpec, Mixture, list[Any], list[str]]:
    """The model to show, its fit, the names of the columns, and those of its components."""
    if isinstance(source, Fit | Fits):
        for fit in map(fitted_model, [source] if isinstance(source, Fit) else source):
            if fit.model.family.has_factors:
                names = [f"component {g}" for g in range(fit.model.n_components)]
                mixture = Mixture.of(fit.model, fit.mixture)
                return fit.model, mixture, fit.data.table.columns.tolist(), names
    elif "n_factors" in (result := read_average(source)).groups["models"]:
        (models, fits), looks = used_models(result), cluster_looks(result)
        for model, mixture, shares in zip(models, fits.mixtures, fits.alignments, strict=True):
            if model.family.has_factors:
                names = [f"cluster {looks[h].name}" for h in shares.argmax(axis=1)]
                features = read_index(result.groups["models"], "feature").tolist()
                return model, mixture, features, names[: model.n_components]
    raise ValueError(
        "No model that is used here has loadings. Fit structures=bc.FACTOR_STRUCTURES, and pass "
        'one of those fits, such as fits["CUU", 3, 2].'
    )
