"""Copies of CVXPY trees with some nodes replaced. The user's own objects are never edited."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxlap.compiler.trees import branches


class Rewriter:
    """Applies a rule to every node, from the leaves up. A tree that it leaves alone is the same object."""

    def __init__(self, rule: Callable[[Any], Any]) -> None:
        self._rule = rule
        self._done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, node: Any) -> Any:
        if id(node) not in self._done:
            # Holding the node keeps its id from being used again.
            self._done[id(node)] = node, self._rule(rebuilt(node, list(map(self, branches(node)))))
        return self._done[id(node)][1]


def rebuilt(node: Any, new: list[Any]) -> Any:
    """The node on other `branches`. A constraint's copy has the same duals as the original."""
    if all(one is other for one, other in zip(new, branches(node), strict=True)):
        return node
    kind = type(node)
    if kind is PartialProblem:
        inner = cp.Problem(type(node.args[0].objective)(new[0]), new[1:])
        return PartialProblem(inner, *node.get_data(), **node._solve_kwargs)
    if kind is indicator:
        return indicator(new, node.err_tol)
    if kind is cp.perspective:
        return cp.perspective(new[0], node.args[0], node.f_recession)
    if kind is SuppFuncAtom:
        return kind(new[0], node._parent)
    copy = node.copy(new)
    if isinstance(node, cp.Constraint):
        copy.dual_variables = node.dual_variables
    return copy


def lifter(lifted: list[cp.Constraint]) -> Rewriter:
    """It opens `partial_optimize` and `indicator`, and adds their constraints to `lifted`.

    By the DCP rules, minimizing over the inner variables along with all others gives the same optimum.
    """

    def opened(node: Any) -> Any:
        if type(node) is PartialProblem:
            lifted.extend(node.args[0].constraints)
            return node.args[0].objective.expr
        if type(node) is indicator:
            lifted.extend(node.args)
            return cp.Constant(0.0)
        return node

    return Rewriter(opened)
