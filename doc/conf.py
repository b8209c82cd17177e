"""Sphinx configuration. The build needs no network."""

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
html_title = "sklearn_rla"
html_show_sourcelink = False
html_theme_options = {"header_links_before_dropdown": 6, "navigation_with_keys": False}
