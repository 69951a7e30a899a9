"""Sphinx's settings for the manual. `make docs` builds it, and any warning fails the build."""

import sys
from pathlib import Path

from torchslm import __version__

# For pages.py, and the tests' list of public names.
sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[2])]


project, release = "torchslm", __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "pages"]

myst_heading_anchors = 4
default_role = "code"
smartquotes_action = "D"
add_module_names = False
maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"
napoleon_numpy_docstring = napoleon_use_param = False

html_theme = "furo"
html_static_path, html_css_files = ["wide.css"], ["wide.css"]
html_title = f"torchslm {release}"
html_copy_source = html_show_copyright = False
