"""Sphinx's configuration. The manual builds, and can be read, without a network."""

import re

import stiefel_canonical

project = "stiefel-canonical"
release = stiefel_canonical.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    # It copies MathJax and its fonts into the manual.
    "sphinx-mathjax-offline",
]
myst_enable_extensions = ["deflist", "dollarmath"]
myst_heading_anchors = 3

nitpicky = True
autodoc_member_order = "bysource"
# The docstrings give the types, with their shapes.
autodoc_typehints = "none"
autosummary_generate = False
napoleon_attr_annotations = False
napoleon_use_ivar = True
# These classes are documented elsewhere, and a link would need that project's index.
nitpick_ignore_regex = [("py:exc", "(NotImplemented|Type|Value)Error")]
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]


def link_to_objects(app, page, source):
    """Lead a link such as ``api.md#align``, which Markdown can follow, to that object."""
    source[0] = source[0].replace("](api.md#", "](#stiefel_canonical.")


def link_to_types(app, what, name, item, options, lines):
    """Link the results, the error and the warning where a docstring names them."""
    types = "LogResult|MeanResult|Interpolant|Differentiable[A-Z][a-z]+|ConvergenceError"
    pattern = rf"``({types})``|\*\*(A[a-z]+Warning)\*\*"
    lines[:] = [re.sub(pattern, r":class:`\1\2`", line) for line in lines]


def setup(app):
    """Register the functions above."""
    app.connect("autodoc-process-docstring", link_to_types)
    app.connect("source-read", link_to_objects)
