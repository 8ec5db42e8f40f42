"""Walks over CVXPY expression trees."""

import functools
import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.constraints import Equality, Inequality
from cvxpy.expressions.leaf import Leaf
from cvxpy.lin_ops import lin_utils
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem

from cvxlap.arrays import Array
from cvxlap.errors import ModelError

_INNER_MODELS = PartialProblem, indicator, cp.perspective, SuppFuncAtom


class Inventory(NamedTuple):
    """The leaves of some trees, and the nodes in them that need special care."""

    variables: list[cp.Variable]
    parameters: list[cp.Parameter]
    constants: list[cp.Constant]
    quadratic_forms: list[cp.Expression]
    inner_models: list[cp.Expression]
    """Expressions that hold a model of their own. CVXPY finds their values by a solve, or not at all."""


def branches(node: Any) -> list[Any]:
    """The expressions and constraints that a node is made of."""
    kind = type(node)
    if kind is PartialProblem:
        return [node.args[0].objective.expr, *node.args[0].constraints]
    return [node.f] if kind is cp.perspective else node.args


def _walk(roots: Iterable[Any]) -> Iterator[Any]:
    """Each node once. CVXPY's own methods take a pass a kind of leaf, and revisit shared subtrees."""
    waiting, seen = list(roots)[::-1], set()
    while waiting:
        item = waiting.pop()
        if id(item) in seen:
            continue
        seen.add(id(item))
        yield item
        role = _role(item)
        if role is cp.Variable:
            waiting += _expressions(item.bounds)
        elif role is Atom or role is cp.Constraint:
            if type(item) is cp.perspective:
                waiting.append(item.f)
            waiting += item.args[::-1]
            waiting += _expressions(item.get_data())
        elif role is not cp.Constant and role is not cp.Parameter:
            waiting += branches(item) + item.variables() + item.parameters() + item.constants()


def _role(item: Any) -> type | None:
    """`isinstance` is slow on CVXPY's abstract classes."""
    return _role_of_class(item.__class__)


@functools.cache
def _role_of_class(kind: Any) -> type | None:
    roles = Atom, cp.Constant, cp.Variable, cp.Parameter, cp.Constraint, cp.Expression
    return next((role for role in roles if issubclass(kind, role)), None)


def _expressions(items: Iterable[Any] | None) -> list[Any]:
    return [item for item in items or () if _role(item) not in (None, cp.Constraint)]


def find_leaves(roots: Iterable[Any]) -> Inventory:
    leaves = Inventory([], [], [], [], [])
    for item in _walk(roots):
        field = _field_of_class(item.__class__)
        if field is not None:
            leaves[field].append(item)
    return leaves


@functools.cache
def _field_of_class(kind: Any) -> int | None:
    fields = cp.Variable, cp.Parameter, cp.Constant, QuadForm, _INNER_MODELS
    return next((at for at, field in enumerate(fields) if issubclass(kind, field)), None)


def is_constant(expression: cp.Expression) -> bool:
    """As CVXPY's method, whose cache costs more than it saves on a tree that is read once."""
    if _role(expression) is Atom:
        return 0 in expression.shape or all(map(is_constant, expression.args))
    return _role(expression) is not cp.Variable and expression.is_constant()


def is_plainly_convex(expression: cp.Expression, sign: int = 1) -> bool:
    """Whether, times `sign`, it sums convex atoms of affine arguments. DCP is far slower to see."""
    arguments: list[cp.Expression] = []
    waiting = [(sign, expression)]
    while waiting:
        outer, part = waiting.pop()
        for factor, term in summands(part):
            if type(factor) not in (int, float) or not math.isfinite(factor):
                return False
            if factor and type(term) in (Sum, AddExpression):
                waiting += [(outer if factor > 0 else -outer, arg) for arg in term.args]
                continue
            is_up = outer * factor > 0
            bends_up = _role(term) is Atom and (term.is_atom_convex() if is_up else term.is_atom_concave())
            arguments += term.args if bends_up and factor else [term]
    return _is_plainly_affine(arguments)


def is_plainly_dcp(constraint: cp.Constraint) -> bool:
    if type(constraint) is Inequality:
        return is_plainly_convex(constraint.args[0]) and is_plainly_convex(constraint.args[1], -1)
    return type(constraint) is Equality and _is_plainly_affine(constraint.args)


def _is_plainly_affine(expressions: list[cp.Expression]) -> bool:
    return all(
        item.is_atom_convex() and item.is_atom_concave() if _role(item) is Atom else isinstance(item, Leaf)
        for item in _walk(expressions)
    )


def summands(
    expression: cp.Expression, whole: Callable[[cp.Expression], bool] = lambda _: False
) -> Iterator[tuple[Any, cp.Expression]]:
    """A scalar as a sum of (constant factor, term). Terms for which `whole` is true stay unopened."""
    waiting: list[tuple[Any, cp.Expression]] = [(1, expression)]
    while waiting:
        factor, term = waiting.pop()
        args = term.args
        scalar = _role(term) is Atom and all(math.prod(arg.shape) == 1 for arg in args)
        if whole(term) or not scalar or is_constant(term):
            yield factor, term
        elif isinstance(term, AddExpression | Sum | cp.reshape):
            waiting += [(factor, arg) for arg in reversed(args)]
        elif isinstance(term, NegExpression):
            waiting.append((-factor, args[0]))
        elif isinstance(term, DivExpression) and is_constant(args[1]):
            divisor = _factor(args[1])
            by_zero = not isinstance(divisor, cp.Expression) and divisor == 0
            waiting.append((np.inf if by_zero else factor / divisor, args[0]))
        elif isinstance(term, MulExpression) and (is_constant(args[0]) or is_constant(args[1])):
            constant, rest = args if is_constant(args[0]) else args[::-1]
            waiting.append((factor * _factor(constant), rest))
        else:
            yield factor, term


def _factor(constant: cp.Expression) -> Any:
    return dense_value(constant).item() if isinstance(constant, cp.Constant) else constant


def add_up(terms: Iterable[tuple[Any, cp.Expression]]) -> cp.Expression:
    """The inverse of `summands`, in time linear in the number of terms."""
    scaled = [term if isinstance(factor, int) and factor == 1 else factor * term for factor, term in terms]
    scaled = [term if term.shape == () else cp.sum(term) for term in scaled]
    return AddExpression(scaled) if len(scaled) > 1 else scaled[0] if scaled else cp.Constant(0)


def stored_value(expression: cp.Expression) -> Any:
    """Its value, sparse or dense, without the warning that a sparse leaf's `.value` gives."""
    return expression.value if getattr(expression, "sparse_idx", None) is None else expression.value_sparse


def dense_value(expression: Any) -> Array:
    value = stored_value(expression) if isinstance(expression, cp.Expression) else expression
    return value.toarray() if sp.issparse(value) else np.asarray(value)


def stored_numbers(value: Any) -> Array:
    return sp.coo_array(value).data if sp.issparse(value) else value


def checksum(items: Iterable[Any]) -> int:
    """Of the present values of some numbers and Parameters."""
    total = 0
    for item in items:
        value = stored_value(item) if isinstance(item, cp.Expression) else item
        for array in sp.find(value) if sp.issparse(value) else [value]:
            numbers = np.ascontiguousarray(array, complex if np.iscomplexobj(array) else float)
            total = zlib.crc32(numbers.data, total)
    return total


def write_value(variable: cp.Variable, value: Array | None) -> None:
    """Set a value as a solve does: unchecked, but with no rounding error outside its sign or bounds."""
    if value is not None and variable.num_attributes == 1 and not sp.issparse(value):
        limited = any(variable.attributes[name] for name in ("nonneg", "nonpos", "pos", "neg"))
        if limited or (variable.bounds and not any(isinstance(b, cp.Expression) for b in variable.bounds)):
            value = np.asarray(variable.project(value))
    if sp.issparse(value) and variable.sparse_idx is not None:
        value = value.toarray()  # type: ignore[union-attr]
    variable.save_value(value)


def write_dual(constraint: cp.Constraint, value: Array | None) -> None:
    if value is None:
        for dual in constraint.dual_variables:
            dual.save_value(None)
    else:
        constraint.save_dual_value(value)


def next_id() -> int:
    return lin_utils.get_id()


def reserve_ids(highest: int) -> None:
    """Keep new CVXPY objects from taking the ids of objects unpickled from another process."""
    lin_utils.ID_COUNTER.count = max(lin_utils.ID_COUNTER.count, highest + 1)


def make_ids_safe(roots: Iterable[Any]) -> None:
    """Call this before building a `cp.Problem` on objects that may have been copied or unpickled.

    CVXPY tells objects apart by ids. Each process counts them afresh, and a deep copy gets new ones but
    keeps its compiled form, which holds the old. Either gives a wrong answer or a crash.
    """
    holders: dict[tuple[bool, int], Any] = {}
    highest = 0
    for item in _walk(roots):
        for name in list(vars(item)):
            if name.endswith("_canonical_form"):
                vars(item).pop(name, None)
        highest = max(highest, getattr(item, "id", 0))
        if isinstance(item, cp.Variable | cp.Parameter | cp.Constraint):
            other = holders.setdefault((isinstance(item, cp.Constraint), item.id), item)
            if other is not item:
                raise ModelError(
                    f"{show(item)} and {show(other)} have one CVXPY id, as objects from different "
                    "processes can. Renumber each block after loading it, with copy.deepcopy(block)."
                )
    reserve_ids(highest)


def show(item: object, limit: int = 200) -> str:
    with np.printoptions(threshold=6, edgeitems=2):
        text = " ".join(str(item).split())
    return text if len(text) <= limit else f"{text[: limit // 2]} ... {text[-limit // 2 :]}"
