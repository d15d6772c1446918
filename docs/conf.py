"""Sphinx's settings for the manual. `make docs` builds it into site/."""

import sys
from pathlib import Path

import emdx

sys.path.insert(0, str(Path(__file__).parent / "tools"))

project = "emdx"
release = emdx.__version__

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    # These three are in tools/.
    "generated_parts",
    "automatic_links",
    "offline_maths",
]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Quotes and dashes must stay as they are typed, so that they can be pasted.
smartquotes = False

# Docstrings mark code as Markdown does, with single backticks.
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "pydata_sphinx_theme"
html_title = "emdx"
html_show_sourcelink = False
html_show_copyright = False
html_static_path = ["tools/manual.css"]
html_css_files = ["manual.css"]
html_sidebars = {"gallery": [], "coming-from-r": []}
html_theme_options = {"header_links_before_dropdown": 7, "navbar_align": "left", "show_toc_level": 2}
