"""Settings for Sphinx. `make docs` builds the site into build/docs."""

import importlib.util
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util.inspect import signature, stringify_signature

import fastjl

project, release = "fastjl", fastjl.__version__
extensions = ["myst_parser", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = exclude_patterns = ["reference/templates"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

if importlib.util.find_spec("torch") is None:  # a mock spares a download of gigabytes
    # Its calls have no page, and register operations with torch as they are imported.
    autodoc_mock_imports = ["torch", "fastjl.torch.calls", "fastjl.torch.private"]
default_role = "code"  # as `this` reads in a docstring
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_use_ivar, napoleon_use_rtype = True, False

html_theme, html_title = "furo", "fastjl"
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["manual.css"]


def _write_formula(writer: Any, node: Any) -> None:
    """As MathML, which browsers draw themselves. The site then loads nothing from elsewhere."""
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _own_signature(_app: Any, what: str, name: str, found: Any, *_: Any) -> tuple[str, None] | None:
    """A class that derives from the mocked torch would show the mock's."""
    if what != "class" or not name.startswith("fastjl.torch."):
        return None
    return stringify_signature(signature(found.__init__, bound_method=True), False, False), None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", _own_signature)
    app.add_html_math_renderer("mathml", (_write_formula, None), (_write_formula, None))
