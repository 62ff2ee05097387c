"""The documentation runs, and the tree keeps its shape."""

import ast
import inspect
import json
import os
import re
import sys
import tomllib
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from matplotlib import pyplot

import bmaclust as bc
from bmaclust.model.spec import FAMILIES, WITH_CATEGORIES
from tests.helpers import NOT_SETTLED, TOP_OF_RANGE, allow, slow_except

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("support", "data", "files", "model", "em", "posterior", "weighting", "families", "custom"),
    *("averaging", "result", "checks", "pipeline", "analysis", "report", "api", "cli"),
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def code_of(page, language="python"):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```(?:{language})\n(.*?)^```", text, flags=re.M | re.S)


def without_figures(text):
    """A share may be printed as "12%" or "11% to 12%", as its Monte Carlo limits round."""
    return re.sub(r"(\d+% to )?\d[\d.]*", "#", " ".join(text.split()))


# The tutorial takes longest, and CI runs its notebook, which has the same code.
RUN = slow_except(
    [p for p in PAGES if code_of(p) and p.stem != "tutorial"], [*filter(code_of, PAGES)]
)


@pytest.mark.parametrize("page", RUN, ids=lambda page: page.name)
@allow(TOP_OF_RANGE, NOT_SETTLED, "models disagree", "is at its floor")
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "docs"}
    for block in code_of(page):
        exec(compile(block, page.name, "exec"), namespace)
    pyplot.close("all")
    assert namespace["bc"] is bc
    for printed in code_of(page, "text"):
        assert without_figures(namespace["comparison"].verdict) in without_figures(printed)


@pytest.mark.slow
@allow(TOP_OF_RANGE)
def test_the_round_trip_on_the_pymc_page_runs():
    """Its block is marked "py", since it compiles for too long to be among the default tests."""
    namespace = {"__name__": "docs"}
    for block in code_of(ROOT / "docs" / "pymc.md", "python|py")[:2]:
        exec(block, namespace)
    assert "VVV 2 mine" in namespace["averaged"]["models"].indexes["model"]


def test_the_tutorial_and_its_notebook_say_the_same():
    """The site shows the notebook in the page's place."""
    page = " ".join((ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8").split())
    cells = json.loads(NOTEBOOKS[0].read_text(encoding="utf-8"))["cells"]
    texts = [" ".join("".join(cell["source"]).split()).replace("../docs/", "") for cell in cells]
    assert len(texts) > 10
    assert [text for text in texts if text.removesuffix(";") not in page] == []


@pytest.mark.parametrize("page", PAGES + NOTEBOOKS, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8"))
    for target, anchor in links:
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), flags=re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", PAGES[0].read_text(encoding="utf-8"), re.M)
    assert sorted([*listed, "index.md"]) == [page.name for page in PAGES[1:]]


def test_the_pages_that_code_and_messages_name_exist():
    files = [*(ROOT / "bmaclust").rglob("*.py"), *(ROOT / "tests").rglob("*.py")]
    named = {
        (file.name, page)
        for file in files
        for page in re.findall(r"docs/[\w-]+\.md", file.read_text(encoding="utf-8"))
    }
    assert len(named) > 5
    assert [(file, page) for file, page in named if not (ROOT / page).exists()] == []


@pytest.mark.parametrize("family", ["factor models", "categorical columns"])
def test_the_table_of_options_agrees_with_the_families(family):
    page = (ROOT / "docs" / "families.md").read_text(encoding="utf-8")
    head, _, *rows = (row.split(" | ") for row in re.findall(r"^\|(.*) ?\|$", page, re.M))
    column = [name.strip() for name in head].index(family)
    own = FAMILIES["CUU"] if family == "factor models" else WITH_CATEGORIES["VVV"]
    assert own.unsupported
    for feature in own.unsupported:
        (row,) = [row for row in rows if feature.value in row[0].replace("`", "")]
        assert row[column].strip() == "no", feature


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "reference.rst").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^(?:   |\.\. data:: )(\w+)$", reference, re.M)) == sorted(bc.__all__)
    for name in bc.__all__:
        if inspect.isfunction(function := getattr(bc, name)):
            for parameter in inspect.signature(function).parameters:
                assert re.search(rf"\b{parameter}\b", function.__doc__), (name, parameter)


def test_imports_follow_the_layers():
    for file in (ROOT / "bmaclust").glob("*/**/*.py"):
        own = LAYERS.index(file.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bmaclust"):
                assert LAYERS.index(node.module.split(".")[1]) <= own, (file, node.module)


def imported_modules():
    """What each module imports from the package: anywhere in it, and for typing too."""
    trees = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): tree
        for file, tree in source_files().items()
    }
    return {
        module: {
            inner if (inner := f"{node.module}.{name.name}") in trees else node.module
            for node in ast.walk(tree)
            if isinstance(node, ast.ImportFrom) and node.module in trees
            for name in node.names
        }
        for module, tree in trees.items()
    }


def test_imports_make_no_circle():
    order = list(TopologicalSorter(imported_modules()).static_order())  # It raises on a circle.
    assert order.index("bmaclust.model.spec") < order.index("bmaclust.model.family")


def test_no_family_imports_another():
    """All may use `shared`. Only `mixed`, which sets them side by side, may use the others."""
    uses = {
        (module.split(".")[2], other.split(".")[2])
        for module, others in imported_modules().items()
        for other in others
        if module.startswith("bmaclust.families.") and other.startswith("bmaclust.families.")
    }
    foreign = {(own, other) for own, other in uses if other not in (own, "shared")}
    assert {own for own, _ in foreign} == {"mixed", "registry"}


def test_the_interfaces_of_a_family_have_no_any():
    for name in ("family", "parameters", "target", "chart", "block", "definition"):
        assert not re.search(
            r"[\[ ]Any[],):]", (ROOT / f"bmaclust/model/{name}.py").read_text("utf-8")
        )


@cache
def source_files():
    return {f: ast.parse(f.read_text(encoding="utf-8")) for f in (ROOT / "bmaclust").rglob("*.py")}


def test_no_module_reads_another_modules_private_attributes():
    standard, checked = {"_replace", "_make", "_fields", "_asdict", "_getframe", "_exit"}, 0
    for file, tree in source_files().items():
        nodes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
        own = {node.attr for node in nodes if isinstance(node.ctx, ast.Store)}
        own |= {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
        fields = (node.target for node in ast.walk(tree) if isinstance(node, ast.AnnAssign))
        own |= {node.id for node in fields if isinstance(node, ast.Name)}
        private = {node.attr for node in nodes if re.match(r"_[a-z]", node.attr)}
        assert private <= own | standard or file.parent.name == "numba_internals", file
        checked += len(private)
    assert checked


def test_whatever_is_imported_is_declared():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [
        line
        for key, lines in project["optional-dependencies"].items()
        for line in lines
        if key != "test"
    ]
    declared = {
        re.match(r"[\w-]+", line)[0].replace("-", "_") for line in project["dependencies"] + extras
    }
    imported = set()
    for tree in source_files().values():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                imported.add(getattr(node, "module", node.names[0].name).split(".")[0])
    # One goes by another name, and the other is imported only where the caller already uses it.
    others = {"sklearn", "IPython"}
    assert imported - declared - sys.stdlib_module_names == {"bmaclust", *others}


def test_numbas_internals_are_used_in_one_place():
    pattern = r"numba\.core|llvmlite|_nrt|py_func\("
    users = {f.parent.name for f in source_files() if re.search(pattern, f.read_text("utf-8"))}
    assert users == {"numba_internals"}


def test_the_table_of_formulas_names_what_exists():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"\| `([\w/]+\.py)` \| (.*) \|", page)
    assert len(rows) > 15
    for file, names in rows:
        source = (ROOT / "bmaclust" / file).read_text(encoding="utf-8")
        for name in re.findall(r"`(\w+)`", names):
            assert re.search(rf"(def|class) {name}\b", source), (file, name)


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_without_warnings(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    # The kernel imports this checkout, and writes its files elsewhere.
    client = nbclient.NotebookClient(notebook, timeout=900)
    client.execute(env=environment | {"PYTHONPATH": str(ROOT)}, cwd=tmp_path)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if "BMAWarning" in output.get("text", "")] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)
