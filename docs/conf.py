"""Sphinx's settings for `make docs`. The pages are plain Markdown, and `extensions` adds what a site needs."""

import sys
from pathlib import Path

from femsir.version import __version__

sys.path.insert(0, str(Path(__file__).parent))

project = "femsir"
author = "The femsir developers"
release = __version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "extensions.mathml",
    "extensions.navigation",
    "extensions.reference",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: quoted values must stay as they are typed

default_role = "code"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"femsir {release}"
html_math_renderer = "mathml"
html_static_path = ["extensions/site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
