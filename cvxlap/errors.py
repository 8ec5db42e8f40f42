"""The errors that cvxlap raises, and its warnings."""

import difflib
import importlib
import pickle
import sys
import warnings
from collections.abc import Iterable
from types import ModuleType

import cvxpy as cp

from cvxlap.arrays import Array

LINKS = -1
"""In place of a node's position, it stands for all the links."""


class ModelError(ValueError):
    """The blocks, the graph or an option do not describe a problem that cvxlap can solve."""


class UnsetParameterError(ModelError, cp.error.ParameterError):
    """A Parameter has no value. It is also the error that CVXPY raises for that."""


class UnknownSolverError(ModelError, cp.SolverError):
    """No installed solver has this name. It is also the error that CVXPY raises for that."""


class UserFunctionError(ModelError, cp.SolverError):
    """A function that the user gave as a block failed: a fault in the model, and a failed solve."""


class LinkedNonconvexError(ModelError):
    """Links tie blocks that are not convex. A CVXPY model then goes to CVXPY."""


class NewerFormatError(ModelError, pickle.UnpicklingError):
    """A later version of cvxlap wrote this pickle."""


class BlockError(Exception):
    """A fault in code that knows a node only by position; `Problem` raises `kind` with its label."""

    def __init__(self, node: int, reason: str, kind: type[Exception] = cp.SolverError) -> None:
        super().__init__(node, reason, kind)
        self.node, self.reason, self.kind = node, reason, kind


class TieError(Exception):
    """Two nodes, by position, and the part of a vectorized model that ties them."""


class NoSolutionError(Exception):
    """A kernel's verdict that these nodes are infeasible or unbounded."""

    def __init__(self, status: str, nodes: tuple[int, ...]) -> None:
        super().__init__(status, nodes)
        self.status, self.nodes = status, nodes


class FarLimitError(Exception):
    """A limit that presolve has set aside binds after all."""


class ProvenError(Exception):
    """The gate has accepted that there is no solution. These nodes or rows of the links are at fault.

    `nodes` is None if they are yet to be found.
    """

    def __init__(self, status: str, nodes: tuple[int, ...] | None = (), rows: Array | None = None) -> None:
        super().__init__(status, nodes, rows)
        self.status, self.nodes, self.rows = status, nodes, rows


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in cvxlap or CVXPY this is."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(("cvxlap.", "cvxpy.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def suggestion(word: object, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a misspelt word, or else lists them all."""
    by_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_case, n=1)
    if close:
        return f"Did you mean {by_case[close[0]]!r}?"
    return "Choose from " + ", ".join(map(repr, by_case.values())) + "."


def import_extra(module: str, package: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f"This feature needs {package}. Install it with: pip install {package}") from error
