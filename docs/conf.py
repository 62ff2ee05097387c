"""The manual as a site: ``sphinx-build -W docs build/site``, with the ``docs`` extra.

The build fetches nothing and runs no notebook. Pages and notebooks link to each other as files of
the repository, so this file points those links at their places on the site.
"""

import re
import shutil
from pathlib import Path

from sphinx.application import Sphinx

import bmaclust

DOCS = Path(__file__).parent
GENERATED = DOCS / "generated"
# This notebook is tutorial.md with its output, so the site shows it in that page's place.
TUTORIAL = "generated/0-tutorial"

project, release = "bmaclust", bmaclust.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "myst_nb"]
templates_path = ["templates"]
exclude_patterns = ["templates", "tutorial.md", "_build"]

myst_heading_anchors = 3
nb_execution_mode = "off"
smartquotes = False  # Docstrings quote the values of arguments.

default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
# scikit-learn adds these to the estimator, and their docstrings link to that project's manual.
autodoc_default_options = {"exclude-members": "set_fit_request, set_score_request"}
# Some file systems would give `Fit` and `fit` one file.
autosummary_filename_map = {
    f"bmaclust.{name}": f"bmaclust.{name}-class" for name in bmaclust.__all__ if name.istitle()
}
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = f"bmaclust {release}"
html_theme_options = {
    "navbar_center": [],
    "footer_start": [],
    "show_toc_level": 2,
    # Printed output is 96 characters wide, which leaves no room for a list of a page's sections.
    "secondary_sidebar_items": {"**": [], "method": ["page-toc"], "benchmarks": ["page-toc"]},
}
html_sidebars = {"**": ["pages"]}
html_show_sourcelink = False
html_static_path, html_css_files = ["static"], ["tables.css"]


def copy_notebooks(app: Sphinx, config: object) -> None:
    """Sphinx reads only what is under docs/. The reference is then generated beside them."""
    shutil.rmtree(GENERATED, ignore_errors=True)
    shutil.copytree(DOCS.parent / "notebooks", GENERATED, ignore=shutil.ignore_patterns(".*"))


def relink(app: Sphinx, name: str, source: list[str]) -> None:
    """Open the site with the README, and point each link at its page."""
    text = source[0]
    if name == "index":
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        text = readme.replace("](docs/", "](") + "\n" + text.replace("<tutorial>", f"<{TUTORIAL}>")
    text = re.sub(r"\]\((\.\./docs/)?tutorial\.md", f"](/{TUTORIAL}.ipynb", text)
    source[0] = text.replace("](../notebooks/", "](/generated/").replace("](../docs/", "](/")


def setup(app: Sphinx) -> None:
    """Connect the two steps above."""
    app.connect("config-inited", copy_notebooks)
    app.connect("source-read", relink)
