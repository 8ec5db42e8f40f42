"""Imports run one way, in every module of the package."""

import ast
import re
import sys
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import cvxlap

ROOT = Path(cvxlap.__file__).parent
# Any layer but the estimators may import every leaf. A leaf imports only those before it.
LEAVES = [
    "arrays",
    "cg",
    "stiffness",
    "locks",
    "interruption",
    "errors",
    "limits",
    "arguments",
    "migrations",
    "stored",
    "results",
]
MATHEMATICS = [
    *LEAVES,
    "coupling",
    "functions",
    "admm",
    "model",
    "kernels",
    "ties",
    "termination",
    "presolve",
]
MAY_IMPORT = {
    **{leaf: LEAVES[:at] for at, leaf in enumerate(LEAVES)},
    "graphs": LEAVES,
    "coupling": [*LEAVES, "graphs"],
    "functions": LEAVES,
    "admm": LEAVES,
    "model": [*LEAVES, "coupling", "functions"],
    "kernels": [*LEAVES, "functions", "admm", "model"],
    "ties": [*LEAVES, "coupling", "functions", "admm", "model", "kernels.composite"],
    "termination": [*LEAVES, "coupling", "functions", "model", "kernels.base", "kernels.conic"],
    "executors": [*LEAVES, "kernels.base"],
    "presolve": [*LEAVES, "functions", "model", "termination"],
    "structure": [*LEAVES, "functions", "model", "presolve"],
    "compiler": [*LEAVES, "functions", "model", "kernels", "termination", "presolve", "structure"],
    "blocks": [*LEAVES, "compiler"],
    "methods": [*MATHEMATICS, "compiler"],
    "solving": [*MATHEMATICS, "executors", "compiler", "blocks", "methods"],
    "checking": [*LEAVES, "coupling", "methods.base", "executors.guards", "compiler", "blocks", "solving"],
    "path": [*LEAVES, "coupling", "termination.gate", "methods", "solving"],
    "dropin": [
        *LEAVES,
        "graphs",
        "coupling",
        "kernels.conic.time_limits",
        "termination.gate",
        "presolve",
        "model",
        "structure",
        "compiler",
        "blocks",
        "methods.single",
        "solving",
        "checking",
    ],
    "problem": [*LEAVES, "graphs", "coupling", "compiler", "blocks", "solving", "checking", "path"],
    "plots": [*LEAVES, "path"],
    "__init__": [*LEAVES, "graphs", "blocks", "dropin", "problem", "plots"],
    # They solve through the public names alone.
    "estimators": [*cvxlap.__all__, "errors", "arguments", "stored.Stored", "graphs"],
}
# Within a layer, a folder or file imports only those before it. What is not listed is not restricted.
INNER_ORDER = {
    "kernels": ["base", "composite", "conic", "direct", "active_set", "splitting", "routing"],
    "executors": ["base", "local", "remote", "processes", "dask", "choice"],
}


def imports(path):
    """Dotted names, with `cvxlap.a.b` for any use of that attribute too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and ast.unparse(node).startswith("cvxlap."):
            yield ast.unparse(node)


IMPORTS = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): set(imports(path)) for path in ROOT.rglob("*.py")
}


def is_within(name, *scopes):
    return any(name == scope or name.startswith(f"{scope}.") for scope in scopes)


def own_imports(module):
    return {name.removeprefix("cvxlap.") for name in IMPORTS[module] if is_within(name, "cvxlap")}


def importers(library):
    return {module for module, names in IMPORTS.items() if any(is_within(name, library) for name in names)}


def test_every_module_is_in_a_layer():
    assert {module.split(".")[0] for module in IMPORTS} == set(MAY_IMPORT)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    used = {(module, name) for module in IMPORTS if is_within(module, layer) for name in own_imports(module)}
    assert used or layer in LEAVES
    assert not [(module, name) for module, name in used if not is_within(name, layer, *MAY_IMPORT[layer])]


@pytest.mark.parametrize("layer", INNER_ORDER)
def test_the_folders_of_a_layer_are_in_order(layer):
    order = [f"{layer}.{name}" for name in INNER_ORDER[layer]]
    assert {f"{layer}.{path.parent.name}" for path in (ROOT / layer).glob("*/__init__.py")} <= set(order)
    for at, scope in enumerate(order):
        used = {name for module in IMPORTS if is_within(module, scope) for name in own_imports(module)}
        assert used and not [name for name in used if is_within(name, *order[at + 1 :])]


def test_no_imports_form_a_cycle():
    needs = {module: {name.rpartition(".")[0] for name in own_imports(module)} for module in IMPORTS}
    TopologicalSorter(needs).prepare()


def test_no_stage_of_reading_a_graph_calls_another():
    stages = [f"graphs.{name}" for name in ("forms", "matching", "weights", "repeats", "reading")]
    assert not [
        (stage, name) for stage in stages[:-1] for name in own_imports(stage) if is_within(name, *stages)
    ]


def test_only_the_gate_issues_optimal():
    """Other modules may compare a status with it."""
    issuers = set()
    for path in ROOT.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        compared = {inner for node in nodes if isinstance(node, ast.Compare) for inner in ast.walk(node)}
        for node in set(nodes) - compared:
            if "OPTIMAL" in (getattr(node, "attr", 0), getattr(node, "id", 0)) or (
                isinstance(node, ast.Constant) and node.value == "optimal"
            ):
                issuers.add(path.relative_to(ROOT).as_posix())
    assert issuers == {"termination/gate.py"}


def test_the_mathematics_needs_no_cvxpy():
    assert "blocks" in importers("cvxpy")
    layers = "graphs", "coupling", "functions", "admm", "model", "ties", "methods"
    needing = importers("cvxpy") | importers("cvxlap.compiler")
    assert not [
        each for each in needing if is_within(each, *layers) and not is_within(each, "methods.single")
    ]


@pytest.mark.parametrize("library", ["multiprocess", "pathos"])
def test_only_its_executor_starts_processes(library):
    assert importers(library) and all(
        is_within(module, "executors.processes") for module in importers(library)
    )


def test_only_the_compiler_imports_cvxpys_modules():
    deep = {module for module, names in IMPORTS.items() if any(name.startswith("cvxpy.") for name in names)}
    assert deep and all(is_within(module, "compiler") for module in deep)


def test_every_library_that_is_imported_is_declared():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    extras = [each for name in ("dask", "sklearn", "plot") for each in project["optional-dependencies"][name]]
    declared = {re.match(r"[\w-]+", each).group() for each in project["dependencies"] + extras}
    used = {name.split(".")[0] for names in IMPORTS.values() for name in names}
    assert used - sys.stdlib_module_names - {"cvxlap", "sklearn"} == declared - {"scikit-learn"}
