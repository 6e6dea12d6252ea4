"""Sphinx's settings. The clone's root is the source folder, so a link leads to the same page here and in a clone."""

import dataclasses
import re
import shutil
from importlib.metadata import version as installed_version
from pathlib import Path

from pygments.lexers.special import TextLexer

project = "survjax"
release = installed_version("survjax")

root_doc = "README"
include_patterns = [
    "README.md",
    "CHANGELOG.md",
    "CONTRIBUTING.md",
    "docs",
    "docs/**",
    "survjax",
    "survjax/datasets",
    "**/NOTICE.md",
]
exclude_patterns = ["docs/site", ".*", "site"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path = [str(Path(__file__).parent)]

myst_heading_anchors = 3
smartquotes = False  # formulas and options in running text must be fit to copy
default_role = "literal"
napoleon_use_param = False  # arguments that share a line keep it
python_maximum_signature_line_length = 90
python_use_unqualified_type_names = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "survjax"
html_show_copyright = False
html_copy_source = False
html_static_path = ["style.css"]
html_css_files = ["style.css"]


def add_sidebar(app, name, source):
    """The README is the home page, and must not show Sphinx's markup in a clone."""
    if name == root_doc:
        source[0] += "\n" + (Path(app.confdir) / "contents.txt").read_text("utf-8")


def tidy_signature(app, kind, name, item, options, signature, returns):
    """Leave out `: Any`, which says nothing, and the constructors of results, which are private."""
    if kind == "class" and dataclasses.is_dataclass(item):
        return "", None
    return signature and re.sub(r": ~?(typing\.)?Any\b", "", signature), returns


def tidy_docstring(app, kind, name, item, options, lines):
    """An indented paragraph is a formula, to be shown as it is written."""
    if lines and lines[0].startswith("Alias for field number"):
        lines.clear()
    for k in reversed(range(1, len(lines))):
        if lines[k].startswith("    ") and not lines[k - 1]:
            lines[k:k] = [".. code-block:: text", ""]


def add_index(app, error):
    """A web server looks for this name."""
    if error is None:
        shutil.copy(Path(app.outdir) / f"{root_doc}.html", Path(app.outdir) / "index.html")


def setup(app):
    app.add_lexer("output", TextLexer)
    app.connect("source-read", add_sidebar)
    app.connect("autodoc-process-signature", tidy_signature)
    app.connect("autodoc-process-docstring", tidy_docstring, priority=400)  # ahead of napoleon, which indents too
    app.connect("build-finished", add_index)
