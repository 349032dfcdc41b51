"""The package's shape: what is public, and what importing it does."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pycontrol_leqg as lq

ROOT = Path(__file__).parent.parent


def test_the_public_names_are_exactly_the_documented_ones():
    visible = {n for n, v in vars(lq).items() if not n.startswith("_") and not inspect.ismodule(v)}
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    listed = set(re.findall(r"(?m)^\| `lq\.(\w+)", reference))
    paged = set(re.findall(r"(?m)^   (\w+)$", (ROOT / "docs" / "functions.rst").read_text("utf-8")))
    assert visible == set(lq.__all__) == listed == paged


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
