"""A result as one HTML page that needs no other file: the summary, the plots and the methods."""

import base64
import io
import json
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bmaclust.report.cluster_tables import across, level_lines
from bmaclust.report.comparison import Comparison, named_results, subject_of
from bmaclust.report.methods import describe_methods, references_in, render
from bmaclust.report.plots.loadings import plot_loadings
from bmaclust.report.plots.memberships import plot_memberships
from bmaclust.report.plots.models import plot_bic, plot_n_components, plot_weights
from bmaclust.report.plots.profiles import plot_profiles
from bmaclust.report.plots.scatter import plot_clusters
from bmaclust.report.summary import Summary, sections_of
from bmaclust.result.clusters import clusters_of
from bmaclust.result.groups import model_facts
from bmaclust.result.inference_data import Result, n_draws
from bmaclust.result.observed import observed_cases, table_group
from bmaclust.result.saved.upgrade import read_average
from bmaclust.support.alerts import Kind, listing
from bmaclust.support.display import Block, blocks_of, counted, short_count, telling_digits
from bmaclust.support.files import HTML, check_format, replace_file
from bmaclust.support.version import __version__

# The browser sets the text of a figure, so that names in any script show. Ids are repeatable.
FIGURE_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "bmaclust", "font.size": 9}
# More markers than this are lighter as an image, which has this resolution.
MOST_VECTOR_MARKERS, MARKER_DPI = 100, 200

# XML allows none of these, and UTF-8 has no halves of surrogate pairs.
UNWRITABLE = re.compile("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

# A summary or a comparison tells the analyst what to type. The page has words, for a referee.
IN_WORDS = {
    r': ask for it with reference=("\w+"|\(.*?\))': "",
    'the paper\'s reference="best"': "the heaviest model",
    r'With reference="consensus"': "With the consensus as the reference",
    r"pass robust=True to bc\.cluster": "prefer that average",
    r"with structures=bc\.FACTOR_STRUCTURES": "with mixtures of factor analysers",
    r"To narrow that, pass effort=\d+": "More sampling would narrow that",
    r"(?<=change the clusters): n_components=range\(.*?\)": "",
    r" \(log_jacobian\)|, which az\.loo uses|; see \.table": "",
}

# A function that plots, what it is given, and the caption.
Plot = tuple[Callable[[Any], Any], Any, str]


def write_report(
    idata: Any,
    path: str | os.PathLike[str],
    comparison: Comparison | Sequence[Comparison] | None = None,
) -> None:
    """Write a clustering as one HTML page, to send to a colleague or to print.

    The page has the answer in a sentence, the warnings, the clusters with their profiles and
    plots, the models and their weights, and the versions. Its methods give the prior in words, the
    errors and diagnostics of any sampling, and the references. It needs no network and runs no
    script.

    Parameters
    ----------
    idata : InferenceData or DataTree
        From `cluster`, `average`, their kin or `load`.
    path : str or path-like
        Such as ``"report.html"``. The file appears whole or not at all.
    comparison : Comparison or list of them, optional
        From `compare_weights` or `compare_priors` on the same data. The verdict and tables of each
        are added to the page.
    """
    result = read_average(idata)
    check_format(path, "write_report", HTML)
    write_page(result, path, comparison)


def _read_comparisons(result: Result, given: Any) -> list[Comparison]:
    if not isinstance(given, list | tuple):
        given = [] if given is None else [given]
    for comparison in given:
        if not isinstance(comparison, Comparison):
            raise TypeError(
                "comparison must come from bc.compare_weights or bc.compare_priors, or be a list "
                f"of those, and not a {type(comparison).__name__}."
            )
        own, other = map(observed_cases, (result, next(iter(named_results(comparison).values()))))
        if len(own) != len(other) or (own.missing.size and not own.same_as(other)):
            raise ValueError(
                "comparison is of other data than this result, or has other weights or known "
                "classes. Make both from the same fits."
            )
    return list(given)


def write_page(
    result: Result,
    path: str | os.PathLike[str],
    comparison: Comparison | Sequence[Comparison] | None,
    source: str = "",
    further_warnings: Sequence[str] = (),
    reword: Callable[[str], str] = str,
) -> None:
    """Fill the template. `source` names the data, and `reword` is given any code that is left."""
    comparisons, account = _read_comparisons(result, comparison), Summary(result)
    warned = list(dict.fromkeys([*further_warnings, *account.findings["message"]]))
    said_above = (*(own.verdict for own in comparisons), *warned)
    methods, has_draws = describe_methods(result, comparisons), n_draws(result) > 0
    names, made_by = account.clusters.index, result.attrs["inference_library_version"]
    profiles, levels = list(_profile_lines(account)), level_lines(account.levels)
    caption = "The models with the largest weights. Any bars show their Monte Carlo error."
    page = render(
        "page.html",
        source=source,
        answer=_answer(result, account) + _doubt(result, account),
        said=sections_of(account),
        warnings=warned,
        has_draws=has_draws,
        sizes=_size_table(account),
        profiles=profiles and across(names, ["variable"], profiles),
        levels=levels and across(names, ["variable", "level"], levels, has_draws),
        cluster_figures=_draw(_cluster_plots(result)),
        models=account.models,
        model_figures=_draw(_model_plots(result)),
        comparisons=[
            {
                "subject": subject_of(own),
                "verdict": own.verdict,
                "blocks": [
                    b for b in blocks_of(own) if not (type(b) is str and b.endswith(said_above))
                ],
                "figures": _draw([(plot_weights, own, caption)]),
            }
            for own in comparisons
        ],
        methods=methods.split("\n\n"),
        references=references_in(methods),
        versions={"bmaclust": made_by} | json.loads(result.attrs["versions"]),
        writer=__version__,
        reword=lambda text: reword(in_words(text)),
    )
    with replace_file(path) as draft:
        draft.write_bytes(_encode(page))


def in_words(text: str) -> str:
    """A sentence of a summary or a comparison, with words in place of its code."""
    for code, words in IN_WORDS.items():
        text = re.sub(code, words, text)
    return text


def _size_table(account: Summary) -> Block:
    clusters = account.clusters
    shares = clusters.filter(like="proportion").map("{:.3f}".format).to_numpy()
    cells = {
        "cluster": map(str, clusters.index),
        "rows": map(short_count, clusters["size"]),
        "support": map("{:.2f}".format, clusters["support"]),
        "proportion": [_with_limits(*own) for own in shares],
    }
    return pd.DataFrame(cells)


def _profile_lines(account: Summary) -> Iterator[list[str]]:
    """For each variable, its name and then each cluster's mean (and standard deviation)."""
    for j, feature in enumerate(account.means.columns):
        own = account.profiles.iloc[j :: account.means.shape[1]]
        means = list(map(_in_full, telling_digits(own.filter(like="mean").to_numpy().ravel())))
        cells = []
        for (mean, *limits), sd in zip(np.reshape(means, (len(own), -1)), own["sd"], strict=True):
            spread = _in_full(f"{sd:#.3g}".removesuffix("."))
            cells.append(_with_limits(f"{mean} ({spread})", *limits, gap="\n"))
        yield [str(feature), *cells]


def _with_limits(value: str, *limits: str, gap: str = " ") -> str:
    unbroken = ",\N{NO-BREAK SPACE}".join(limits)
    return f"{value}{gap}[{unbroken}]" if limits else value


def _in_full(number: str) -> str:
    """Write a large number without an exponent: 52300 for 5.23e+04."""
    return f"{float(number):.0f}" if "e+0" in number else number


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
    found = [hows[kind] for kind in account.findings["kind"] if kind in hows]
    is_split = clusters_of(result).n_clusters > 1
    return f" But one population explains them {found[0]}." if found and is_split else ""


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
    if str(result.attrs["reference"]).startswith("consensus"):
        yield plot_n_components, result, "The loss of the consensus at each number of clusters."
    elif "consensus" in result.groups:
        yield plot_n_components, result, "The total weight of each number of components."
    if len(facts) > 1:
        yield plot_weights, result, "How the weight is shared among all the models."
    if "bic" in facts and facts["bic"].count() > 1:
        yield plot_bic, result, "The BIC of the best models, with a line for each structure."
    if "n_factors" in facts and facts["n_factors"][facts["weight"] > 0].any():
        yield plot_loadings, result, "The loadings of the factor model with the largest weight."


def _draw(plots: Iterable[Plot]) -> list[tuple[str, str]]:
    """Each plot as base-64 SVG, with its caption. The caller's style and figures are untouched."""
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
            figures.append((base64.b64encode(_encode(svg.getvalue())).decode(), caption))
    return figures


def _encode(markup: str) -> bytes:
    return UNWRITABLE.sub("\ufffd", markup).encode()
