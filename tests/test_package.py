"""The package's shape: what is public, and what may import what."""

import ast
import importlib.util
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pycontrol_leqg as lq

PACKAGE, ROOT = Path(lq.__file__).parent, Path(__file__).parent.parent
LAYERS = [
    {"linalg", "errors", "docstrings"},
    {"arguments", "norm"},
    {"signals"},
    {"problem"},
    {"history"},
    {"controller"},
    {"synthesis"},
    {"learning"},
    {"plotting", "methods"},
]
LEVEL = {name: level for level, names in enumerate(LAYERS) for name in names}


def test_imports_run_one_way():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        here, source = ".".join(["pycontrol_leqg", *parts[:-1]]), path.read_text("utf-8")
        assert parts[0] != "linalg" or not re.search(r"(import|from) control", source)
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.ImportFrom) and node.level:
                for alias in node.names:
                    name = "." * node.level + (node.module or alias.name)
                    target = importlib.util.resolve_name(name, here).split(".")[1]
                    # A .plot() method fetches its drawing code when it is called.
                    on_demand = target == "plotting" and node.col_offset > 0
                    assert target == parts[0] or LEVEL[target] < LEVEL[parts[0]] or on_demand, path


def test_the_public_names_are_exactly_the_documented_ones():
    visible = {n for n, v in vars(lq).items() if not n.startswith("_") and not inspect.ismodule(v)}
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"(?m)^\| `lq\.(\w+)", reference))
    assert visible == set(lq.__all__) == listed


@pytest.mark.parametrize("name", lq.__all__)
def test_every_public_name_has_an_example_and_describes_its_parameters(name):
    public = getattr(lq, name)
    text = inspect.getdoc(public)
    assert ">>>" in text
    if inspect.isfunction(public):
        described = ", ".join(re.findall(r"(?m)^([\w, ]+) : ", text)).split(", ")
        assert set(inspect.signature(public).parameters) <= set(described)


def test_a_plain_import_is_light_and_changes_nothing():
    program = (
        "import sys, control; before = set(dir(control.StateSpace)); import pycontrol_leqg as lq;"
        "lq.dual_loop(control.ss(2, 1, 1, 0, 1), 2.5, Q=1, R=1, G=1);"
        "print(set(dir(control.StateSpace)) - before, {'cvxpy', 'pandas'} & set(sys.modules))"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", program], text=True).split() == ["set()"] * 2
    )
