"""Sphinx's settings. tools/manual builds the site."""

from importlib import metadata

project = "nonsmooth"
release = metadata.version("nonsmooth")
copyright = author = "The nonsmooth developers"

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",  # the pages ask no other host for anything
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
napoleon_use_param = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"nonsmooth {release}"
html_copy_source = False
