"""The settings of the documentation site, which `python bootstrap.py docs` builds.

The source folder is the repository's root, so that a link works both here and in the site.
"""

import re
import shutil
import sys
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import maunderderiso as md

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "maunderderiso"
release = md.__version__
extensions = [
    "myst_nb",
    "sphinx_external_toc",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "reference",
]
include_patterns = ["README.md", "docs/*.md", "notebooks/*.ipynb"]
exclude_patterns = [".*", "site"]
external_toc_path = "docs/contents.yml"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"
highlight_language = "text"
smartquotes_action = "D"  # dashes only, so that a quoted value can be copied

default_role = "literal"
autodoc_typehints = "none"
autodoc_default_options = {"undoc-members": True, "inherited-members": "BaseException,tuple"}
napoleon_numpy_docstring = False
napoleon_use_param = False
# Our docstrings give no types, so what comes before a colon must not be taken for one.
napoleon_custom_sections = ["Returns", ("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_show_copyright = False
html_domain_indices = False


def write_math(page: HTML5Translator, node: nodes.Element) -> None:
    """Browsers draw MathML themselves, so an equation needs no script and no network."""
    block = isinstance(node, nodes.math_block)
    math = convert(node.astext(), display="block" if block else "inline")
    # The converter leaves no space around these.
    math = re.sub(r"<mi>(?:~|&#x0007E;)</mi>", "<mo>∼</mo>", math)
    math = re.sub(r"<mi>(exp|log|det)</mi>", r'<mo lspace="0.17em" rspace="0.1em">\1</mo>', math)
    page.body.append(f'<div class="equation">{math}</div>' if block else math)
    raise nodes.SkipNode


def keep_outputs_inside(app: Sphinx) -> None:
    """myst-nb would unpack the notebooks' figures beside the site, in the repository."""
    folder = str(Path(app.doctreedir) / "outputs")
    app.env.mystnb_config = app.env.mystnb_config.copy(output_folder=folder)


def list_home_page(app: Sphinx, page: nodes.document) -> None:
    """The contents cannot name their own root, so it is put at the head of the first group."""
    if app.env.docname == "README":
        next(page.findall(addnodes.toctree))["entries"].insert(0, ("Home", "self"))


def copy_home_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / "README.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_math, None), (write_math, None))
    app.connect("builder-inited", keep_outputs_inside, priority=900)
    app.connect("doctree-read", list_home_page, priority=400)
    app.connect("build-finished", copy_home_page)
