"""Sphinx configuration. The build needs no network."""

import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

import sklearn_rla

project = "sklearn_rla"
copyright = "the sklearn_rla developers"
version = release = sklearn_rla.__version__

extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_build", "_templates", "benchmark_results.rst"]
default_role = "literal"

autodoc_typehints = "none"
numpydoc_show_class_members = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "auto_examples",
    "ignore_pattern": "quickstart",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
}

html_theme = "pydata_sphinx_theme"
html_math_renderer = "mathml"
html_sidebars = {"benchmarks": [], "contributing": [], "limits": []}
html_title = "sklearn_rla"
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6, "navigation_with_keys": False}


def _drop_foreign_references(app, what, name, obj, options, lines):
    """Inherited docstrings point into scikit-learn's manual; keep just the words."""
    if (getattr(obj, "__module__", None) or "").startswith("sklearn."):
        text = re.sub(
            r":(?:ref|term):`([^`<]*?)\s*(?:<[^`]*>)?`", r"\1", "\n".join(lines)
        )
        lines[:] = text.split("\n")


def _write_mathml(translator, node):
    """Browsers draw MathML themselves, so the pages also read well offline."""
    is_block = isinstance(node, nodes.math_block)
    translator.body.append(tex2mathml(node.astext(), is_block))
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.connect("autodoc-process-docstring", _drop_foreign_references)
