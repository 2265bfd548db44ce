"""Sphinx's settings. Build the site with ``sphinx-build -W docs build/site``."""

from __future__ import annotations

import inspect
import re
from typing import Any

import berhureg
import berhureg.sklearn

project = "berhureg"
release = berhureg.__version__
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autosummary", "sphinx.ext.mathjax"]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
default_role = "py:obj"

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3

autodoc_typehints = "none"
numpydoc_show_class_members = False

html_theme = "pydata_sphinx_theme"
html_title = "berhureg"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_show_copyright = False
html_show_sourcelink = False
html_sidebars = {"index": []}
html_theme_options = {"navigation_with_keys": False}

SECTIONS = {
    "index": [
        "User guide <guide>",
        "Examples <examples/index>",
        "API reference <api>",
        "Studies <studies>",
    ],
    "api": ["reference/index"],
}
CONTENTS_PAGES = ["guide", "examples/index", "studies"]
"""The pages whose tables of links become their part of the navigation."""


def add_navigation(app: Any, page: str, source: list[str]) -> None:
    """Append a hidden toctree, so that the Markdown needs no directive and reads well as it is."""
    entries = SECTIONS.get(page, [])
    if page in CONTENTS_PAGES:
        entries = re.findall(r"^\| \[.*?\]\((.*?)\.md\)", source[0], flags=re.MULTILINE)
    if entries:
        source[0] += "\n".join(["", "```{toctree}", ":hidden:", *entries, "```", ""])


def own_members(kind: type) -> dict[str, list[str]]:
    """Name a class's methods and properties, but not those of another library or public class."""
    members: dict[str, list[str]] = {"methods": [], "properties": []}
    documented = [base for base in kind.__mro__[1:] if base.__name__ in berhureg.__all__]
    for name, member in inspect.getmembers(kind):
        is_inherited = any(getattr(base, name, None) is member for base in documented)
        if name.startswith("_") or is_inherited or "Not available" in str(member.__doc__):
            continue
        function = member.fget if isinstance(member, property) else member
        if isinstance(member, property) and not inspect.isfunction(function):
            members["properties"].append(name)
        elif str(getattr(function, "__module__", "")).startswith("berhureg"):
            members["properties" if isinstance(member, property) else "methods"].append(name)
    return members


autosummary_context = {
    "own": {
        name: own_members(kind)
        for module in (berhureg, berhureg.datasets, berhureg.sklearn)
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if kind.__module__.startswith("berhureg")
    }
}


def setup(app: Any) -> None:
    """Register the hook."""
    app.connect("source-read", add_navigation)
