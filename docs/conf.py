"""Sphinx settings. `make docs` builds the site, and needs no network."""

import re
from typing import Any

import dask_sketch

project = "dask-sketch"
release = dask_sketch.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]

html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["_static"]
html_css_files = ["manual.css"]
myst_heading_anchors = 3  # so that links to sections work here as they do on a code host
smartquotes = False  # quoted options are code, to be copied

default_role = "literal"  # docstrings put code between single backticks
autodoc_typehints = "none"  # each docstring gives the types, in words
# The pages of `sketch` and `Sketch` would be one file on macOS and Windows.
autosummary_filename_map = {"dask_sketch.sketch": "dask_sketch.sketch-function"}
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"


def skip_borrowed(app: Any, what: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """Leave what is inherited from scikit-learn or Python to their own manuals."""
    module = getattr(getattr(member, "fget", member), "__module__", None) or ""
    return skip or not module.startswith("dask_sketch")


def escape_shapes(app: Any, what: str, name: str, item: Any, options: Any, lines: list) -> None:
    """In "shape (n_components_, d)", reStructuredText would take the attribute for a link."""
    lines[:] = [
        re.sub(r"shape \(.*\)", lambda shape: re.sub(r"_\b", r"\\_", shape[0]), line)
        for line in lines
    ]


def setup(app: Any) -> None:
    app.connect("autodoc-skip-member", skip_borrowed)
    app.connect("autodoc-process-docstring", escape_shapes, priority=600)  # after numpydoc
