"""The documentation runs, and the tree keeps its shape."""

import ast
import inspect
import os
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import bmaclust as bc

ROOT = Path(__file__).parents[1]
LAYERS = ["support", "data", "mixture", "posterior", "weighting", "averaging", "report", "api"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), flags=re.M | re.S)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "docs"}
    for block in code_of(page):
        exec(compile(block, page.name, "exec"), namespace)
    pyplot.close("all")
    assert namespace["bc"] is bc


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_documented():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    for name in bc.__all__:
        assert f"`{name}" in reference
        if inspect.isfunction(function := getattr(bc, name)):
            for parameter in inspect.signature(function).parameters:
                assert re.search(rf"\b{parameter}\b", function.__doc__), (name, parameter)


def test_imports_follow_the_layers():
    for file in (ROOT / "bmaclust").glob("*/**/*.py"):
        own = LAYERS.index(file.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("bmaclust"):
                assert LAYERS.index(node.module.split(".")[1]) <= own, (file, node.module)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_a_notebook_runs_without_warnings(path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    nbclient.NotebookClient(notebook, timeout=900).execute(env=environment)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if "BMAWarning" in output.get("text", "")] == []
    assert any("image/png" in output.get("data", {}) for output in outputs)
