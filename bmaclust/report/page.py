"""A result as one HTML page that needs no other file: the summary, the plots and the methods."""

import base64
import io
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from bmaclust.report.comparison import Comparison, named_results
from bmaclust.report.methods import describe_methods
from bmaclust.report.plots.loadings import plot_loadings
from bmaclust.report.plots.memberships import plot_memberships
from bmaclust.report.plots.models import plot_bic, plot_n_components, plot_weights
from bmaclust.report.plots.profiles import plot_profiles
from bmaclust.report.plots.scatter import plot_clusters
from bmaclust.report.summary import Summary, page_sections
from bmaclust.result.clusters import clusters_of
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result
from bmaclust.result.observed import observed_cases, table_group
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.alerts import listing
from bmaclust.support.display import blocks_of, counted, short_count
from bmaclust.support.files import HTML, check_format, replace_file
from bmaclust.support.kinds import Kind
from bmaclust.support.version import __version__

# The browser sets the text of a figure, so that names in any script show. Ids are repeatable.
FIGURE_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "bmaclust", "font.size": 9}
# More markers than this are lighter as an image, which has this resolution.
MOST_VECTOR_MARKERS, MARKER_DPI = 100, 200

MODEL_NAMES = (
    "A model's name gives its covariance structure and its number of components, and then any "
    "number of factors. A smaller BIC is better."
)

# XML allows none of these, and UTF-8 has no halves of surrogate pairs.
UNWRITABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


class Figure(NamedTuple):
    """A plot as base-64 SVG, and what it shows."""

    svg: str
    caption: str


Plot = tuple[Callable[[Any], Any], Any, str]


def write_report(
    idata: Any, path: str | os.PathLike[str], comparison: Comparison | None = None
) -> None:
    """Write a clustering as one HTML page, to send to a colleague or to print.

    The page has the answer in a sentence, the warnings, the clusters with their profiles and
    plots, the models and their weights, a methods paragraph and the versions. It needs no network
    and runs no script.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster`, `average`, their kin or `load`.
    path : str or path-like
        Such as ``"report.html"``. The file appears whole or not at all.
    comparison : Comparison, optional
        From `compare_weights` or `compare_priors` on the same data. Its verdict and tables are
        added to the page.
    """
    result = read_average(idata)
    check_format(path, "write_report", HTML)
    if comparison is not None:
        _check_comparison(result, comparison)
    write_page(result, path, comparison)


def _check_comparison(result: Result, comparison: Any) -> None:
    if not isinstance(comparison, Comparison):
        raise TypeError(
            "comparison must come from bc.compare_weights or bc.compare_priors, and not be a "
            f"{type(comparison).__name__}."
        )
    own, other = map(observed_cases, (result, next(iter(named_results(comparison).values()))))
    if len(own) != len(other) or (own.missing.size and not own.same_as(other)):
        raise ValueError(
            "comparison is of other data than this result, or has other weights or known classes. "
            "Make both from the same fits."
        )


def write_page(
    result: Result,
    path: str | os.PathLike[str],
    comparison: Comparison | None,
    source: str = "",
    further_warnings: Sequence[str] = (),
    reword: Callable[[str], str] = str,
) -> None:
    """Fill the template. `source` names the data, and every sentence passes through `reword`."""
    import jinja2

    account = Summary(result)
    method, clusters, models = page_sections(account)
    warned = list(dict.fromkeys([*further_warnings, *account.findings["message"]]))
    sections = {
        "The clusters": [*clusters, *_draw(_cluster_plots(result))],
        "The models and their weights": [
            *[MODEL_NAMES] * ("structure" in result.groups["models"]),
            *models,
            *_draw(_model_plots(result)),
        ],
    }
    if comparison is not None:
        above = {comparison.verdict, *(f"Warning: {message}" for message in warned)}
        details = [b for b in blocks_of(comparison) if not (isinstance(b, str) and b in above)]
        caption = "The models with the largest weights. Any bars span two Monte Carlo errors."
        sections["The comparison"] = [*details, *_draw([(plot_weights, comparison, caption)])]
    made_by = {"bmaclust": result.attrs["inference_library_version"]}
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("bmaclust.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.tests["figure"] = lambda block: isinstance(block, Figure)
    page = templates.get_template("page.html").render(
        source=source,
        answer=_answer(result, account) + _doubt(result, account),
        method=method,
        verdict="" if comparison is None else comparison.verdict,
        warnings=warned,
        sections=sections,
        methods=describe_methods(result),
        versions=made_by | json.loads(result.attrs["versions"]),
        writer=__version__,
        reword=reword,
    )
    with replace_file(path) as draft:
        draft.write_bytes(_encode(page))


def _answer(result: Result, account: Summary) -> str:
    H, sizes = clusters_of(result).n_clusters, account.clusters["size"].tolist()
    if "sampling_weight" in table_group(result) and H > 1:
        shares = [f"{share:.0%}" for share in account.clusters["proportion"]]
        noise = f", and {shares[-1]} is noise" * (len(shares) > H)
        return (
            f"The {counted(len(account.rows), 'row')} form {H} clusters, which by their weights "
            f"hold {listing(shares[:H], most=12)} of the population{noise}."
        )
    is_weighted = sum(sizes) != len(account.rows)
    whole = counted(len(account.rows), "row")
    whole += f", which count as {short_count(sum(sizes))} by their weights," * is_weighted
    each = f", of {listing(map(short_count, sizes[:H]), most=12)}{' rows' * (not is_weighted)}"
    noise = f", with {short_count(sizes[-1])} set aside as noise" * (len(sizes) > H)
    return f"The {whole} form {counted(H, 'cluster')}{each * (1 < H <= 12)}{noise}."


def _doubt(result: Result, account: Summary) -> str:
    """The one warning that contradicts the answer belongs beside it."""
    hows = {Kind.ONE_POPULATION: "better", Kind.PERHAPS_ONE_POPULATION: "as well"}
    how = next((hows[kind] for kind in account.findings["kind"] if kind in hows), "")
    return f" But one population explains them {how}." * (
        how != "" and clusters_of(result).n_clusters > 1
    )


def _cluster_plots(result: Result) -> Iterator[Plot]:
    p, several = observed_cases(result).values.shape[1], len(clusters_of(result).names) > 1
    if "level_probability" in result.groups["clustering"]:
        means = "means, in standard deviations from the mean of all rows, and its " * bool(p)
        yield plot_profiles, result, f"Each cluster's {means}probability of each level."
    elif p > 1 and several:
        caption = "Each cluster's means, in standard deviations from the mean of all rows."
        yield plot_profiles, result, caption
    if p > 1:
        which = " on which the clusters overlap least" * (p > 2 and several)
        caption = (
            f"The rows on two variables{which}. Each ellipse holds 90% of a Gaussian with its "
            "cluster's mean and covariance."
        )
        yield plot_clusters, result, caption
    elif p:
        caption = "The values, shared out by membership, with a Gaussian curve for each cluster."
        yield plot_clusters, result, caption
    if several:
        caption = "Each row's probability of being in each cluster. Mixed colours show doubt."
        yield plot_memberships, result, caption


def _model_plots(result: Result) -> Iterator[Plot]:
    facts = model_facts(result)
    if "consensus" in result.groups:
        caption = "The loss of the consensus at each number of clusters."
        yield plot_n_components, result, caption
    if len(facts) > 1:
        yield plot_weights, result, "How the weight is shared among all the models."
    if "bic" in facts and facts["bic"].count() > 1:
        yield plot_bic, result, "The BIC of the best models, with a line for each structure."
    if "n_factors" in facts and facts["n_factors"][facts["weight"] > 0].any():
        yield plot_loadings, result, "The loadings of the factor model with the largest weight."


def _draw(plots: Iterable[Plot]) -> list[Figure]:
    """The plots in Matplotlib's own style, leaving the caller's style and figures as they were."""
    from matplotlib import collections, pyplot

    # Starting a notebook's backend changes settings that must outlast the contexts below.
    pyplot.close(pyplot.figure())
    figures = []
    with pyplot.ioff(), pyplot.style.context(["default", FIGURE_STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for plot, subject, caption in plots:
            figure, svg = plot(subject).figure, io.StringIO()
            try:
                for markers in figure.findobj(collections.PathCollection):
                    markers.set_rasterized(len(markers.get_offsets()) > MOST_VECTOR_MARKERS)
                figure.savefig(svg, format="svg", dpi=MARKER_DPI, metadata={"Date": None})
            finally:
                pyplot.close(figure)
            figures.append(Figure(base64.b64encode(_encode(svg.getvalue())).decode(), caption))
    return figures


def _encode(markup: str) -> bytes:
    return UNWRITABLE.sub("\ufffd", markup).encode()
