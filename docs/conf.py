"""Builds the site: sphinx-build -W docs site"""

import formulaq

project = html_title = "formulaq"
release = formulaq.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
templates_path = exclude_patterns = ["_templates"]
default_role = "py:obj"
myst_heading_anchors = 3

# The docstrings give the types in words, and the overloads would repeat each signature.
autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_theme_options = {"navbar_align": "left"}
html_show_copyright = html_show_sourcelink = False
html_sidebars = {"tutorial": []}
toc_object_entries_show_parents = "hide"
smartquotes = False  # quoted words are values to type
