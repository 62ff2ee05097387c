"""The report says what the result holds, keeps users' text as text, and stands alone."""

import ast
import base64
import json
import re
import shutil
import subprocess
import warnings
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import bmaclust as bc
from bmaclust.cli.main import main
from bmaclust.report.methods import describe_methods, references_in
from bmaclust.report.page import IN_WORDS, in_words
from bmaclust.report.summary import Summary
from bmaclust.result.saved.upgrade import read_average
from tests.helpers import blobs, factor_blobs, one_population

pytestmark = pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures"
HOSTILE = ["<script>document.title='ran'</script>", '"><img src=x>', "{{ 7*7 }} $a$ 身長\x07"]


class Page(HTMLParser):
    """The elements, the text, the rows of each table, and the text in each figure."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.text, self.rows, self.figures, self.inside = set(), "", [], [], None
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.inside = tag
        self.rows += [[]] * (tag == "tr")
        for name, value in attributes:
            if name in ("src", "href"):
                svg = base64.b64decode(
                    value.removeprefix("data:image/svg+xml;base64,"), validate=True
                )
                self.figures.append(" ".join(ElementTree.fromstring(svg).itertext()))

    def handle_endtag(self, tag):
        self.inside = None

    def handle_data(self, data):
        self.text += data
        if self.inside in ("td", "th"):
            self.rows[-1].append(data)


@pytest.fixture
def report(tmp_path):
    def write(idata, **options):
        bc.write_report(idata, tmp_path / "report.html", **options)
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return write


@pytest.fixture(scope="module")
def hostile():
    X = pd.DataFrame(blobs(90, 3, 3)[0], columns=HOSTILE)
    X.iloc[0, 0] = 99999
    idata = bc.cluster(X, n_components=3, structures=["EII", "EEI"], noise=True)
    return bc.rename_clusters(idata, {0: "<b>bold</b>", 1: "x" * 300})


def test_the_page_holds_the_answer_every_profile_the_comparison_and_the_versions(report):
    X, labels = blobs(90, 7, 2, gap=12)
    fits = bc.fit(pd.DataFrame(X, columns=list("abcdefg")), [1, 2], ["EEE", "EII"])
    idata, comparison = bc.average(fits), bc.compare_weights(fits, ("bic", "bicc"))
    mine = pyplot.figure()
    page = report(idata, comparison=comparison)
    assert pyplot.gcf() is mine
    pyplot.close(mine)
    assert "The 90 rows form 2 clusters, of 45 and 45 rows." in page.text
    groups = [X[labels == k, 6] for k in (0, 1)]
    (last,) = [row[1:] for row in page.rows if row[0] == "g"]
    assert set(last) == {f"{own.mean():#.4g} ({own.std():#.3g})" for own in groups}
    assert ["EEE 2", f"{fits.best.bic:.2f}"] in [row[:2] for row in page.rows]
    assert page.text.count(comparison.verdict) == 1
    assert f"numpy {np.__version__}" in page.text
    assert len(page.figures) == 6
    assert not re.search(r"in \.(means|models)", page.text)


def test_round_means_keep_their_digits(report):
    z = np.random.default_rng(0).normal(size=(40, 2))
    X = pd.DataFrame((z - z.mean(axis=0)) / z.std(axis=0) * [0.5, 200] + [2, 5000], columns=[*"ab"])
    rows = report(bc.cluster(X, n_components=1, structures="EEE")).rows
    assert ["a", "2.000 (0.500)"] in rows
    assert ["b", "5000 (200)"] in rows


def test_users_text_stays_text(report, hostile):
    page = report(hostile)
    assert not page.tags & {"script", "b", "link"}
    names = [name.replace("\x07", "\ufffd") for name in HOSTILE]
    assert set(names) | {"<b>bold</b>"} <= {row[0] for row in page.rows}
    assert "$a$ 身長" in page.figures[0]
    messages = bc.summary(hostile).findings["message"]
    assert any(HOSTILE[0] in message for message in messages)
    assert all(message in page.text for message in messages)


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        (
            {},
            "80 rows of 3 variables, standardised|2 to 4 components|structures EEI and VVV|"
            "maximum likelihood|The 6 models were weighted by BIC|1/20 of|equal prior|seed 0.",
            "Dirichlet|noise|power|draws|missing|partition|Monte Carlo",
        ),
        (
            {"standardize": False, "occam": 400, "n_starts": 2, "random_seed": 7, "match": "means"}
            | {"reference": 2, "model_prior": {2: 3}, "n_components": [2, 3, 5]},
            "without standardising|1/400|2 starts|seed 7.|2, 3 and 5 comp|unequal prior|"
            "among those with 2 components",
            ", standardised|1/20",
        ),
        (
            {
                "robust": True,
                "reference": 3,
                "noise": (False, True),
                "sampling_weight": [1, 3] * 40,
            },
            "sample size, 64.0|with and without a power|"
            "tempered|into 3 groups|with and without a uniform noise",
            "BIC|Occam|equal prior",
        ),
        (
            {
                "draws": 30,
                "prior": bc.Prior(concentration=2),
                "n_components": 2,
                "structures": "EEI",
            }
            | {"sample_weight": [2] * 80, "known_labels": ["a"] + [None] * 79},
            "30 draws|Dirichlet prior with concentration 2.|sum to 160|class of 1 row was|"
            "structure EEI|on each variable's mean|scale 0.01 times the geometric mean",
            r"weighted by|Occam|Prior\(|Level|loading|apart",
        ),
    ],
)
def test_the_methods_are_those_that_were_used(options, said, unsaid):
    grid = {"n_components": [2, 3, 4], "structures": ["EEI", "VVV"]}
    text = describe_methods(read_average(bc.cluster(blobs(80)[0], **grid | options)))
    assert [phrase for phrase in said.split("|") if phrase not in text] == []
    assert not re.search(unsaid, text)


@pytest.fixture(scope="module")
def sampled():
    fits = bc.fit(blobs(60, 2, 2, gap=5)[0], [1, 2, 3], "EII")
    prior = bc.Prior(mean=[1, 2], mean_sd=30, volume_scale=0.5, units="data")
    return fits, bc.evidence(fits, prior=prior)


def test_the_methods_give_the_prior_in_words_and_the_errors_of_the_evidence(sampled):
    fits, evidence = sampled
    text = describe_methods(read_average(bc.average(fits, evidence, reference="posterior")))
    assert "centred on (1, 2) in the data's units, with standard deviation 30 in the" in text
    assert "inverse gamma prior with shape 0.5 and scale 0.5 in the data's units" in text
    assert "orientation" not in text  # Spheres have none.

    def quoted(pattern):
        return [float(number.replace(",", "")) for number in re.search(pattern, text).groups()]

    table = evidence.table.merge(evidence.diagnostics).query("probability >= 0.01")
    best = table.iloc[0]
    assert len(table) == 2
    assert f"The heaviest model, EII {best['n_components']}," in text
    assert quoted(r"likelihood of (\S+) ±") == pytest.approx([best["log_evidence"]], abs=0.05)
    assert quoted(r"error was (\S+),") == pytest.approx([table["mcse"].max()], rel=0.05)
    assert quoted(r"largest R-hat (\S+),") == pytest.approx([table["r_hat"].max()], abs=5e-4)
    assert quoted(r"smallest effective sample size (\d+)") == [int(table["ess"].min())]
    assert quoted(r"rested on (\S+) .* and (\d+) draws overlapped") == [
        best["n_draws"],
        int(best["overlap"]),
    ]
    assert quoted(r"components was (\S+) \(95% Monte Carlo interval (\S+) to (\S+)\)") == (
        pytest.approx(best.filter(like="probability").tolist(), abs=0.011)
    )
    assert re.search(r"over \d+ posterior draws of the model and its parameters", text)
    authors = [work.split(",")[0] for work in references_in(text)]
    assert authors == ["Celeux", "Meng", "Neal", "Wade", "Wei"]


def test_the_table_of_models_gives_a_sampled_probability_with_its_error(report, sampled):
    fits, evidence = sampled
    page, best = report(bc.average(fits, evidence)), evidence.table.iloc[0]
    header = next(row for row in page.rows if "probability" in row)
    cell = page.rows[page.rows.index(header) + 1][header.index("probability")]
    value, error = map(float, cell.split(" ± "))
    assert value == pytest.approx(best["probability"], abs=0.006)
    width = best["probability_upper"] - best["probability_lower"]
    assert error == pytest.approx(width / 4, abs=6e-4)  # It is printed to three places.


def test_a_summary_says_when_another_model_may_lead(sampled):
    result = read_average(bc.average(*sampled, reference="best"))
    assert "not settled" not in repr(Summary(result))
    models = result.groups["models"] = result.groups["models"].copy(deep=True)
    rival = int(models["grid_weight"].argsort()[-2])
    models["status"] = models["status"].astype(object)
    models["status"][rival], models["upper"][rival] = "unreliable", models["upper"].max() + 20
    text = " ".join(repr(Summary(result)).split())
    assert "Which model leads under the evidence is not settled: it may be EII" in text
    assert re.search(r"\(0\.00 to [01]\.\d\d\)", text)


@pytest.mark.filterwarnings("ignore::bmaclust.BMAWarning")
def test_a_page_tells_of_the_floor_and_gives_each_warning_once(report):
    X = blobs(120, 2, 2, gap=5)[0]
    X[:40, 1] = 0
    fits = bc.fit(X, [2, 3], "VVI")
    comparison = bc.compare_weights(fits, ("bic", "bridge"))
    page = report(result := comparison.results["bridge"], comparison=comparison)
    assert re.search(r"The posterior of VVI [23].* pressed on that floor", page.text)
    assert "Warning (bridge): " in repr(comparison)
    messages = bc.summary(result).findings["message"]
    assert {page.text.count(in_words(message)) for message in messages} == {1}


def test_all_code_that_a_page_puts_in_words_is_still_in_some_message():
    sources = [p for p in Path(bc.__file__).parent.rglob("*.py") if p.name != "page.py"]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    text = "\n".join(ast.unparse(n) for n in nodes if isinstance(n, ast.JoinedStr | ast.Constant))
    assert [code for code in IN_WORDS if not re.search(code, text.replace("\\'", "'"))] == []


def test_every_citation_has_a_reference_and_every_reference_a_citation():
    folder = Path(bc.__file__).parent / "report"
    source = "".join((folder / f"methods.{end}").read_text("utf-8") for end in ("py", "txt"))
    cited = set(re.findall(r"[A-Z]\w+(?: and \w+| et al\.)?, \d{4}", source))
    assert all(len(references_in(citation)) == 1 for citation in cited)
    assert len(cited) == len((folder / "references.txt").read_text("utf-8").splitlines())


def test_a_page_takes_several_comparisons(report, sampled):
    fits, _ = sampled
    by_weights = bc.compare_weights(fits, ("bic", "bicc"))
    priors = {"usual": bc.Prior(), "vague": bc.Prior(mean_sd=4)}
    by_priors = bc.compare_priors(fits, priors, weights="laplace")
    page = report(bc.average(fits), comparison=[by_weights, by_priors])
    assert [page.text.count(in_words(own.verdict)) for own in (by_weights, by_priors)] == [1, 1]
    assert re.search(r"\w=\S", by_priors.verdict)
    assert not re.search(r"\w=\S", in_words(by_priors.verdict))
    assert ["G", "bic", "bicc"] in page.rows
    assert ["G", "usual", "vague"] in page.rows
    assert "'vague' (standard deviation of the means 4)" in page.text
    assert "The comparisons below used the following prior. The mixing" in page.text
    assert "Schwarz, G. (1978)" in page.text


@pytest.mark.parametrize(
    ("options", "code", "words"),
    [
        ({}, "which az.loo uses", "for the data's own units."),
        ({"reference": "posterior"}, 'ask for it with reference=("posterior"', "The runner-up has"),
    ],
)
def test_outside_its_warnings_the_page_has_words_for_code(report, sampled, options, code, words):
    idata = bc.average(*sampled, **options)
    text, account = report(idata).text, bc.summary(idata)
    assert code in " ".join(repr(account).split())
    assert words in text
    for message in account.findings["message"]:
        text = text.replace(message, "")
    assert re.findall(r"\w+=\S|\b(?:bc|az)\.\w|log_jacobian", text) == []


def with_holes():
    return np.where(np.arange(240).reshape(80, 3) % 11, blobs(80)[0], np.nan)


SMALL = {"n_components": [1, 2], "structures": "EII"}
KINDS = {
    "one column": (lambda: bc.cluster(blobs(60, 1)[0], **SMALL), "of 1 variable,"),
    "one cluster": (lambda: bc.cluster(blobs(60)[0], n_components=1), "form 1 cluster."),
    "no data": (lambda: bc.average_memberships([np.eye(2)[[0, 1, 1]]]), "of 1 and 2 rows"),
    "factors": (
        lambda: bc.cluster(factor_blobs()[0], n_components=2, structures="CCU", n_factors=[1, 2]),
        "The loadings of",
    ),
    "robust": (
        lambda: bc.cluster(with_holes(), robust=True, missing="model", **SMALL),
        "22 missing cells",
    ),
    "draws": (lambda: bc.cluster(blobs(60)[0], draws=20, **SMALL), "interval of the mean"),
    "one model's draws": (
        lambda: bc.load(FIXTURES / "format-3-posterior.nc"),
        "components as a cluster.The mixing proportions had a symmetric Dirichlet prior",
    ),
    "format 3": (lambda: bc.load(FIXTURES / "format-3-average-gaussian.nc"), "We clustered"),
    "format 1": (lambda: bc.load(FIXTURES / "format-1-arviz-0.nc"), "Methods"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_result_has_a_report(report, kind):
    make, phrase = KINDS[kind]
    page = report(make())
    assert phrase in page.text
    assert page.figures
    assert not re.search(r"\b(nan|None\b(?! was))", page.text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["average", "average-options", "memberships", "merged", "parameters", "robust"]
)
def test_a_file_in_format_2_has_a_report_with_its_own_versions(report, name):
    idata = bc.load(FIXTURES / f"format-2-{name}.nc")
    assert f"xarray {json.loads(idata.attrs['versions'])['xarray']}" in report(idata).text


def test_what_is_not_a_page_or_not_this_datas_comparison_is_refused(hostile, tmp_path):
    other = bc.compare_weights(bc.fit(blobs(40)[0], **SMALL), ("bic", "bicc"))
    with pytest.raises(ValueError, match="other data"):
        bc.write_report(hostile, tmp_path / "r.html", other)
    with pytest.raises(TypeError, match="compare_weights"):
        bc.write_report(hostile, tmp_path / "r.html", hostile)
    with pytest.raises(TypeError, match="not a str"):
        bc.write_report(hostile, tmp_path / "r.html", ["bridge"])
    with pytest.raises(ValueError, match=r"Name it .*r\.html"):
        bc.write_report(hostile, tmp_path / "r.pdf")
    assert list(tmp_path.iterdir()) == []


def test_the_command_line_reports_what_it_left_out_of_the_file(tmp_path):
    pd.DataFrame(blobs(40, 2, gap=12)[0]).assign(note="x").to_excel(
        tmp_path / "in.xlsx", index=False
    )
    warnings.simplefilter("always", bc.BMAWarning)
    flags = ["--header", "--components", "1-2", "--report", str(tmp_path / "r.html")]
    assert main([str(tmp_path / "in.xlsx"), *flags]) == 0
    text = Page((tmp_path / "r.html").read_text(encoding="utf-8")).text
    assert "Cluster analysis of in.xlsx" in text
    assert "Left out, as text or empty: column 'note'" in text
    assert text.count("--components 1-7") == 1


# It measures a copy of the page, whose policy is taken out so that this script may run.
PROBE = """<script>onload = () => { document.body.textContent = JSON.stringify({
  title: document.title, drawn: [...document.images].map(image => image.naturalWidth > 100),
  fetched: performance.getEntriesByType("resource").length,
  overflow: [document.documentElement, ...document.querySelectorAll(".table")]
    .some(box => box.scrollWidth > box.clientWidth)}) }</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_draws_every_figure_fetches_nothing_and_prints(hostile, tmp_path):
    bc.write_report(hostile, page := tmp_path / "report.html")
    markup = re.sub(r"<meta http-equiv.*", "", page.read_text(encoding="utf-8"))
    (probed := tmp_path / "probed.html").write_text(markup + PROBE, encoding="utf-8")

    def browse(action, file):
        offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        flags = ["--headless", "--no-sandbox", f"--user-data-dir={tmp_path / 'profile'}", *offline]
        command = ["chromium", *flags, "--window-size=700,900", action, file.as_uri()]
        return subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()

    seen = json.loads(re.search(r"<body>(.*)</body>", browse("--dump-dom", probed))[1])
    assert seen == {
        "title": "Cluster analysis",
        "drawn": [True] * 5,
        "fetched": 0,
        "overflow": False,
    }
    browse(f"--print-to-pdf={tmp_path / 'report.pdf'}", page)
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 6


def test_the_answer_for_a_survey_gives_shares_of_the_population(report):
    X, labels = blobs(90, 2, gap=10)
    idata = bc.cluster(X, n_components=2, structures="EEE", sampling_weight=100 + 200 * labels)
    assert "hold 75% and 25% of the population." in report(idata).text


def test_the_answer_says_when_one_population_explains_the_rows(report):
    X = one_population("one factor", 200, 6, np.random.default_rng(0))
    idata = bc.cluster(X, n_components=[1, 2, 3], structures="EEI")
    assert "rows. But one population explains them better." in report(idata).text
