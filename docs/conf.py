"""Settings for Sphinx. `make docs` builds the site into build/docs."""

import importlib.util
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

import fastjl

project, release = "fastjl", fastjl.__version__
extensions = ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = exclude_patterns = ["reference/templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

if importlib.util.find_spec("torch") is None:
    autodoc_mock_imports = ["torch"]  # which spares a download of gigabytes
default_role = "code"  # as `this` reads in a docstring
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_use_ivar, napoleon_use_rtype = True, False

html_theme, html_title = "furo", "fastjl"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"


def _write_formula(writer: Any, node: Any) -> None:
    """As MathML, which browsers draw themselves. The site then loads nothing from elsewhere."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
