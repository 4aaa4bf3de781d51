"""Sphinx settings. Build the site with ``sphinx-build -E -W docs docs/_build/html``."""

import shutil
from pathlib import Path

import fsdml

project = "fsdml"
author = "The fsdml developers"
copyright = author
release = fsdml.__version__

extensions = [
    "myst_nb",  # Markdown pages and notebooks
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # copies MathJax into the site, so that readers need no network
]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]

# Read the pages as GitHub does: $ for mathematics, <img> tags, and links to headings.
myst_enable_extensions = ["dollarmath", "html_image"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the notebook
smartquotes = False  # options such as "ols" keep the quotes that Python needs

# The reference has a page for each name in these modules' __all__.
PUBLIC_MODULES = (fsdml, fsdml.learners, fsdml.datasets, fsdml.simulation)
autosummary_ignore_module_all = False
autodoc_typehints = "none"  # the docstrings give the types
default_role = "code"  # for `name` in a docstring
numpydoc_class_members_toctree = False
numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"  # "fit()" in the sidebar, and not "DML.fit()"

# DML and dml would share one file where file names ignore case.
autosummary_filename_map = {
    f"{module.__name__}.{name}": f"{module.__name__}.{name}-class"
    for module in PUBLIC_MODULES
    for name in module.__all__
    if name != name.lower() and name.lower() in module.__all__
}

# autosummary never deletes a page, so one for a name that has gone would fail the next build.
shutil.rmtree(Path(__file__).parent / "reference" / "generated", ignore_errors=True)

html_theme = "pydata_sphinx_theme"
html_title = f"fsdml {release}"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_sourcelink = False
html_sidebars = {"index": []}
