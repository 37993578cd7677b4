"""Sphinx's settings for the API reference, which `make docs` builds from the docstrings."""

import gpumc

project, release = "gpumc", gpumc.__version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon"]
autodoc_default_options = {"members": True, "imported-members": True}
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_ivar = True
