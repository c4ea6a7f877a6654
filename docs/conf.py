"""The site is built by scripts/docs."""

import jaxes

project, release = "jaxes", jaxes.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order, autodoc_typehints = "bysource", "none"
html_theme, html_title, html_show_copyright = "furo", "jaxes", False
html_static_path, html_css_files = ["_static"], ["wide.css"]
