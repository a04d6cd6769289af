"""Sphinx's settings. Build the site with `sphinx-build -W --keep-going docs build/docs`."""

import re
from pathlib import Path
from typing import Any

from ccmpc_gym import __version__

DOCS = Path(__file__).parent

project = "ccmpc-gym"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}  # 100 columns fit
smartquotes_action = "D"  # dashes only: quoted strings in docstrings stay as they are typed

myst_heading_anchors = 4  # the same anchors as a repository browser makes

default_role = "code"  # docstrings put code in single backticks, as Markdown does
add_module_names = False
autodoc_typehints = "none"  # the annotations name internal types; the docstrings give the shapes
autodoc_member_order = "bysource"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"


def unlink_folders_and_outside_pages(app: Any, page: str, source: list[str]) -> None:
    """Leave only the text of links that work in the repository, but have no target on the site.

    Those lead to a folder, or to a page outside docs/. Any other file becomes a download.
    """

    def replace(link: re.Match[str]) -> str:
        target = DOCS / link["path"]
        is_page = target.is_file() and target.suffix == ".md"
        return link["text"] if is_page or target.is_dir() else link[0]

    source[0] = re.sub(r"\[(?P<text>[^][]+)\]\((?P<path>\.\./[^)#]+)[^)]*\)", replace, source[0])


def link_pages_in_docstrings(
    app: Any, kind: str, name: str, member: Any, options: Any, lines: list[str]
) -> None:
    """Turn a docstring's "docs/filter.md" into a link to that page."""
    lines[:] = [re.sub(r"docs/([\w-]+)\.md(#[\w-]+)?", r":doc:`\1`", line) for line in lines]


def setup(app: Any) -> None:
    app.connect("source-read", unlink_folders_and_outside_pages)
    app.connect("autodoc-process-docstring", link_pages_in_docstrings)
