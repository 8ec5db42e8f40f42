"""The four ways to describe nodes."""

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from numbers import Integral
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arguments import suggests_keywords
from cvxlap.arrays import Array
from cvxlap.compiler.trees import show
from cvxlap.errors import ModelError
from cvxlap.limits import listed, require_entries
from cvxlap.stored import Stored


class _Written(Stored):
    """A model written in CVXPY."""

    @suggests_keywords
    def __init__(self, variable: cp.Variable, objective: Any = 0, constraints: Any = ()) -> None:
        if not isinstance(variable, cp.Variable):
            raise ModelError(
                f"A block's variable must be a cp.Variable, not {show(variable)}. To couple an expression, "
                "make a new Variable and constrain it to equal the expression."
            )
        if not variable.size:
            raise ModelError(f"A block's variable needs at least one entry, but has shape {variable.shape}.")
        require_entries(math.prod(variable.shape), "a block's variable")
        self.variable = variable
        self.objective = to_minimize(objective)
        self.constraints = _constraint_list(constraints)


class Block(_Written):
    """One node. `variable` is coupled to its neighbours; any other variable is private to the block.

    `objective` is an expression, a number, `cp.Minimize(e)`, or `cp.Maximize(e)`, which counts as `-e`.
    """

    _stored_as = "Block"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.shape

    def __repr__(self) -> str:
        return f"Block({self.variable.name()}, shape {self.shape}, {len(self.constraints)} constraints)"


class Stack(_Written):
    """Many nodes in one vectorized model, which must separate by node. `variable[i]` is node i.

    `nodes` gives the nodes' labels, in that order.
    """

    _stored_as = "Stack"

    @suggests_keywords
    def __init__(
        self,
        variable: cp.Variable,
        objective: Any = 0,
        constraints: Any = (),
        nodes: Iterable[Hashable] | None = None,
    ) -> None:
        super().__init__(variable, objective, constraints)
        if not variable.shape:
            raise ModelError("A Stack's variable needs a first axis with one place for each node.")
        symmetric = any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian"))
        if symmetric and variable.ndim == 2 and variable.size > 1:
            raise ModelError(
                "A Stack does not separate if its variable is one symmetric matrix, whose rows share "
                "entries. For a matrix a node, give the variable shape (nodes, n, n)."
            )
        self.nodes = None if nodes is None else _labels(nodes)
        if self.nodes is not None:
            if len(self.nodes) != variable.shape[0]:
                raise ModelError(
                    f"A Stack needs one label for each of its variable's {variable.shape[0]} rows, "
                    f"but nodes has {len(self.nodes)}."
                )
            try:
                label, count = Counter(self.nodes).most_common(1)[0]
            except TypeError:
                raise ModelError("A Stack's nodes must be hashable labels. Use tuples for lists.") from None
            if count > 1:
                raise ModelError(f"Node {label!r} is in a Stack's nodes {count} times. Give each label once.")

    def __repr__(self) -> str:
        count, *shape = self.variable.shape
        return f"Stack({self.variable.name()}, {count} nodes of shape {tuple(shape)})"


class ProxBlock(Stored):
    """One node, given by `prox(v, alpha)`: the argmin of `f(x) + sum(alpha * (x - v)**2) / 2`.

    `value(x)` is `f(x)`; without it the problem's value is NaN. With `convex=False` the problem is
    solved by plain MM, to a stationary point.
    """

    _stored_as = "ProxBlock"

    @suggests_keywords
    def __init__(
        self,
        shape: int | tuple[int, ...],
        prox: Callable[[Array, Array], Any],
        value: Callable[[Array], float] | None = None,
        convex: bool = True,
    ) -> None:
        if not callable(prox) or not (value is None or callable(value)):
            raise ModelError("A ProxBlock takes functions: prox(v, alpha) and, optionally, value(x).")
        self.shape, self.prox, self.value, self.convex = _shape(shape), prox, value, bool(convex)


class DeferredBlock(Stored):
    """One node, whose `Block` is made by `build()` on the worker that keeps it.

    `build` may be called more than once, and must give the same model each time.
    """

    _stored_as = "DeferredBlock"

    @suggests_keywords
    def __init__(self, shape: int | tuple[int, ...], build: Callable[[], Block]) -> None:
        if not callable(build):
            raise ModelError("A DeferredBlock takes a function of no arguments that returns a Block.")
        self.shape, self.build = _shape(shape), build


def _labels(nodes: Any) -> list[Hashable]:
    if not isinstance(nodes, Iterable) or isinstance(nodes, set | frozenset):
        raise ModelError("A Stack's nodes must be a sequence of labels, in the order of its variable's rows.")
    # For times, `tolist` can give bare integers, which match no graph's labels.
    if isinstance(nodes, np.ndarray) and nodes.dtype.kind not in "mM":
        return list(map(tuple, nodes.tolist())) if nodes.ndim == 2 else nodes.tolist()
    return listed(nodes, "nodes", may_be_empty=True)


def _shape(shape: Any) -> tuple[int, ...]:
    lengths = tuple(shape) if isinstance(shape, Iterable) else (shape,)
    if not all(isinstance(length, Integral) and int(length) > 0 for length in lengths):
        raise ModelError(f"A block's shape must be positive integers, such as (3,) or (2, 2), not {shape!r}.")
    require_entries(math.prod(map(int, lengths)), "a block")
    return tuple(map(int, lengths))


def to_minimize(objective: Any) -> cp.Expression:
    if isinstance(objective, cp.Minimize | cp.Maximize):
        return objective.expr if isinstance(objective, cp.Minimize) else -objective.expr
    if not isinstance(objective, cp.Expression):
        number = np.asarray(None if isinstance(objective, list | tuple | cp.Constraint) else objective)
        if number.dtype.kind not in "biuf":
            raise ModelError(
                "A block's objective must be an expression, a number, cp.Minimize or cp.Maximize, "
                f"not {show(objective)}. Constraints are the third argument."
            )
        objective = cp.Constant(number.astype(float))
    if objective.size != 1:
        raise ModelError(f"A block's objective must be a scalar, not of shape {objective.shape}. Use cp.sum.")
    if objective.is_complex():
        raise ModelError("A block's objective must be real. Use cp.real.")
    return objective


def _constraint_list(constraints: Any) -> list[cp.Constraint]:
    if constraints is None:
        return []
    distinct = {}
    single = isinstance(constraints, cp.Expression) or not isinstance(constraints, Iterable)
    for item in [constraints] if single else listed(constraints, "constraints"):
        if isinstance(item, bool | np.bool_):
            item = cp.Constant(0) <= (0 if item else -1)
        if not isinstance(item, cp.Constraint):
            raise ModelError(
                f"A block's constraints must be a flat list of CVXPY constraints, but hold {show(item)}."
            )
        distinct[id(item)] = item
    return list(distinct.values())
