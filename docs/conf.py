"""Settings for Sphinx. Build the manual with `sphinx-build -W docs build/manual`."""

import inspect
from typing import Any

import control
from docutils import nodes

import pycontrol_leqg as lq

project, release = "pycontrol-leqg", lq.__version__
html_title, html_theme = f"{project} {release}", "furo"
html_show_copyright = html_show_sourcelink = False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
templates_path = exclude_patterns = ["templates"]

default_role, add_module_names, toc_object_entries = "py:obj", False, False
autodoc_typehints, autodoc_inherit_docstrings = "none", False
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
# In this style, several attributes may share one description.
napoleon_custom_sections = [("Attributes", "params_style")]

_CONTROLLER = ["plot", "runner", "sample", "save", "to_c"]
# Classes have other methods, which are for the package's own use.
autosummary_context = {
    "public_methods": {
        "StateFeedback": [*_CONTROLLER, "verify"],
        "OutputFeedback": _CONTROLLER,
        "GainSchedule": ["cost", "plot"],
        "Trajectories": ["from_file", "from_frame", "from_response", "between", "plot"],
        "DelaySystem": ["frequency_response", "sample", "pade"],
        "FittedModel": ["plot"],
        "Runner": ["step", "reset"],
        "Margins": ["plot"],
        "Diagnostics": ["plot"],
    }
}
_CONTROL_MANUAL = "https://python-control.readthedocs.io/en/0.10.2/generated"


def link_to_python_control(app: Any, env: Any, node: Any, text: Any) -> nodes.reference | None:
    """Each of its names has a page of that name, so the build needs no network."""
    package, _, name = node["reftarget"].partition(".")
    page = name.partition(".")[0]
    if package != "control" or not callable(found := getattr(control, page, None)):
        return None
    if not inspect.isclass(found) and found.__name__ != page:
        page = found.__name__
    return nodes.reference("", "", text, refuri=f"{_CONTROL_MANUAL}/control.{page}.html")


def hide_internal_constructor(app: Any, what: str, name: str, found: Any, *_: Any) -> Any:
    is_internal = what == "class" and found not in (lq.Trajectories, lq.PlantFamily, lq.DelaySystem)
    return ("", None) if is_internal else None


def setup(app: Any) -> None:
    app.connect("missing-reference", link_to_python_control)
    app.connect("autodoc-process-signature", hide_internal_constructor)
