"""Settings for `./run docs`, which makes a site of the pages as they stand in the repository."""

import re
import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import torch_sdot

project, release = "torch_sdot", torch_sdot.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/*.rst", "problems/*/*.md"]
exclude_patterns = [".*", "build", "dist", "runs"]

# Formulas and anchors are written as GitHub reads them.
myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

default_role = "py:obj"  # in a docstring, `name` links to the object of that name if there is one
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = False


def list_pages(app: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar has the pages of the README's table, and the credits that it links to."""
    if page == root_doc:
        pages = re.findall(r"^\| \[.*?\]\((.*?)\)", source[0], re.MULTILINE)
        pages += re.findall(r"\]\((problems/.*?\.md)\)", source[0])
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *pages, "```"])


def mathml(latex: str, display: str) -> str:
    # As operators, the bars of an absolute value would be set apart from what they enclose.
    return re.sub(r"<mo[^>]*>&#x0007C;</mo>", "<mi>|</mi>", convert(latex, display=display))


def write_mathml(writer: HTML5Translator, formula: nodes.Element) -> None:
    """Browsers draw MathML themselves, so the site needs no script from elsewhere."""
    if isinstance(formula, nodes.math_block):
        for line in formula.astext().split("\n\n"):
            writer.body.append(f'<div class="math-wrapper">{mathml(line, "block")}</div>')
    else:
        writer.body.append(mathml(formula.astext(), "inline"))
    raise nodes.SkipNode


def copy_front_page(app: Sphinx, error: Exception | None) -> None:
    if not error:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Sphinx) -> None:
    app.connect("source-read", list_pages)
    app.connect("build-finished", copy_front_page)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
