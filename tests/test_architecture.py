"""The rules of docs/architecture.md, checked on the source."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

import pycontrol_leqg as lq

PACKAGE = Path(lq.__file__).parent
LAYERS = [
    "errors",
    "numerics",
    "loop",
    "game",
    "plotting",
    "problem.inputs",
    "problem",
    "deploy",
    "deploy.export",
    "results",
    "synthesis.search",
    "synthesis.state",
    "synthesis.iteration",
    "synthesis.output",
    "synthesis.tuning",
    "synthesis.uncertain",
    "synthesis",
    "analysis",
    "data.reading",
    "data",
    "identification.arx",
    "identification.process",
    "certification.checks",
    "identification.accounts",
    "identification",
    "certification",
    "policy_iteration",
    "learning",
    "autotuning",
    "methods",
    "__init__",
]
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}


def nodes(tree, *kinds):
    return [node for node in ast.walk(tree) if isinstance(node, kinds)]


def imported_names(module, tree):
    """In full, wherever the import stands."""
    here = ".".join([lq.__name__, *module.split(".")[:-1]])
    for node in nodes(tree, ast.Import, ast.ImportFrom):
        prefix = ""
        if isinstance(node, ast.ImportFrom):
            prefix = importlib.util.resolve_name("." * node.level + (node.module or ""), here) + "."
        yield from (prefix + alias.name for alias in node.names)


def imported_modules(module, tree):
    for name in imported_names(module, tree):
        top, _, rest = name.partition(".")
        if top == lq.__name__:
            yield next((m for m in (rest, rest.rpartition(".")[0]) if m in MODULES), "__init__")


def upward_imports(module, tree):
    def level(name):
        return LAYERS.index(name if name in LAYERS else name.rpartition(".")[0])

    return [target for target in imported_modules(module, tree) if level(target) > level(module)]


def test_imports_run_one_way():
    assert not {m: found for m, tree in MODULES.items() if (found := upward_imports(m, tree))}


@pytest.mark.parametrize(
    "statement",
    [
        "from ..synthesis.state.state_solver import Solver",
        "from ..synthesis.state import state_solver",
        "from .. import leqg",
        "import pycontrol_leqg.synthesis.state.state_solver",
        "from pycontrol_leqg.data.stream import Stream",
    ],
)
def test_an_upward_import_is_seen_inside_a_function(statement):
    assert upward_imports("results.history", ast.parse(f"def plot():\n    {statement}"))


def test_the_folders_of_synthesis_are_layers_too():
    statement = ast.parse("from ..output.two_games import TwoGames")
    assert upward_imports("synthesis.state.state_solver", statement)
    assert not upward_imports("synthesis.tuning.tuner", statement)


def test_each_folder_says_what_belongs_in_it():
    for folder in {module.rpartition(".")[0] for module in MODULES} - {""}:
        assert "\n\n" in ast.get_docstring(MODULES[f"{folder}.__init__"])


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imported_modules(module, tree)) for module, tree in MODULES.items()}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_the_kernels_know_nothing_of_python_control():
    for module, tree in MODULES.items():
        tops = {name.split(".")[0] for name in imported_names(module, tree)}
        assert not (
            module.startswith(("numerics.", "loop.", "game.", "deploy.")) and "control" in tops
        ), module


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


@pytest.mark.parametrize("module", MODULES)
def test_an_underscore_is_private_to_its_module(module):
    tree = MODULES[module]
    assert not [n for n in imported_names(module, tree) if any(map(is_private, n.split(".")))]
    attributes = nodes(tree, ast.Attribute)
    own = {node.attr for node in attributes if getattr(node.value, "id", None) == "self"}
    own |= {node.name for node in nodes(tree, ast.FunctionDef)}
    # A named tuple's own methods are public.
    own |= {"_asdict", "_fields", "_replace"}
    assert {node.attr for node in attributes if is_private(node.attr)} <= own


def test_floating_point_is_guarded_in_one_place_and_warnings_are_never_filtered():
    def users(*names):
        used = {m: {node.attr for node in nodes(t, ast.Attribute)} for m, t in MODULES.items()}
        return {module for module, attributes in used.items() if attributes & set(names)}

    assert users("errstate", "seterr") == {"numerics.floating_point"}
    assert not users("catch_warnings", "simplefilter", "filterwarnings")


@pytest.mark.parametrize("module", MODULES)
def test_each_constant_has_a_line_of_its_own(module):
    assignments = [node for node in MODULES[module].body if isinstance(node, ast.Assign)]
    assert not [node.lineno for node in assignments if isinstance(node.targets[0], ast.Tuple)]


@pytest.mark.parametrize(
    ("name", "maker"),
    [
        ("Solution", "game.verify"),
        ("CheckedLoop", "problem.checked_loop"),
        ("_line_search", "numerics.descent"),
    ],
)
def test_only_one_module_makes(name, maker):
    def calls(tree):
        return {getattr(node.func, "id", None) for node in nodes(tree, ast.Call)}

    assert {module for module, tree in MODULES.items() if name in calls(tree)} == {maker}
