"""How Sphinx builds the manual. `make docs` runs it on the repository's root, so that the links
between the README, the pages and the notebooks are the same in the site as in the repository."""

import diisjax

project, author, release = "diisjax", "The diisjax developers", diisjax.__version__
copyright = author

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinx-mathjax-offline",  # The site then needs no network.
]
root_doc = "index"
include_patterns = ["*.md", "docs/*.md", "notebooks/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks SAVE=1` renews their output.

autodoc_typehints = "none"
autodoc_member_order = "bysource"
default_role = "code"
napoleon_use_ivar = True

html_theme = "furo"
html_title = f"diisjax {release}"
html_copy_source = False
html_static_path = ["static"]
html_css_files = ["tables.css"]
