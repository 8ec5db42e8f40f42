"""Imports run one way, and only the compiler knows CVXPY's internals."""

import ast
from pathlib import Path

import pytest

import cvxlap

ROOT = Path(cvxlap.__file__).parent
SHARED = {"arrays", "errors", "locks"}
MAY_IMPORT = {
    "coupling": set(),
    "kernels": set(),
    "algorithms": {"coupling"},
    "executors": {"kernels"},
    "compiler": {"kernels"},
}


def imports(paths):
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    used = {name[1] for name in imports((ROOT / layer).glob("*.py")) if name[0] == "cvxlap"}
    assert used and used <= {layer, *SHARED, *MAY_IMPORT[layer]}


@pytest.mark.parametrize("layer", ["coupling", "algorithms"])
def test_the_mathematics_needs_no_cvxpy(layer):
    assert "cvxpy" not in {name[0] for name in imports((ROOT / layer).glob("*.py"))}


def test_only_the_compiler_imports_cvxpys_modules():
    outside = [path for path in ROOT.rglob("*.py") if path.parent.name != "compiler"]
    assert not [name for name in imports(outside) if name[0] == "cvxpy" and len(name) > 1]
