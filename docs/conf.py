"""Sphinx's settings, for docs/build.py. Add nothing that uses the network."""

from pygments.lexers import TextLexer

import overlap

project = "overlap"
release = overlap.__version__
root_doc = "README"
extensions = ["myst_parser"]
myst_heading_anchors = 4
smartquotes = False

default_role = "literal"
add_module_names = False
add_function_parentheses = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"overlap {release}"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False


def setup(app):
    app.add_lexer("csv", TextLexer)
