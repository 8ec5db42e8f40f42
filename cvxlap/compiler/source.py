"""One CVXPY model that holds one or more nodes, and the checks that it must pass."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.definiteness import settle_definiteness
from cvxlap.compiler.trees import (
    Inventory,
    add_up,
    branches,
    dense_value,
    find_leaves,
    is_plainly_convex,
    is_plainly_dcp,
    show,
    stored_numbers,
    stored_value,
    summands,
    write_value,
)
from cvxlap.errors import LINKS, BlockError, ModelError, UnsetParameterError
from cvxlap.limits import nesting_remedy


@dataclass(eq=False)
class Source:
    objective: cp.Expression
    constraints: list[cp.Constraint]
    coupled: list[cp.Variable]
    nodes: Array
    entry_index: Array
    """For each entry of the nodes, in order, its place in the coupled variables, flattened by rows."""
    entry_owner: Array
    may_link: bool = False
    """Rows that tie its nodes become links, and are no error."""
    borrowed: frozenset[int] = frozenset()
    """The ids of variables whose attributes another source enforces."""
    are_nodes_found: bool = False
    """The user has not named them, so any row may be put in the links."""
    pinned: Array | None = None
    """While the nodes are unknown, the only entries that presolve must keep."""

    @property
    def is_links(self) -> bool:
        return self.nodes[0] == LINKS

    @property
    def attributed_variables(self) -> list[cp.Variable]:
        """Those whose attributes are this source's constraints."""
        return [v for v in self.leaves.variables if v.num_attributes and id(v) not in self.borrowed]

    @cached_property
    def leaves(self) -> Inventory:
        """The coupled variables come first."""
        return find_leaves([*self.coupled, self.objective, *self.constraints])

    @property
    def is_integer(self) -> bool:
        return is_integer(self.leaves.variables, self.constraints)

    def fault(self, reason: str, kind: type[Exception] = ModelError, owner: int | None = None) -> Exception:
        if self.may_link and (owner is None or len(self.nodes) == 1):
            return kind(f"In the model, {reason}")
        if len(self.nodes) == 1 or owner is not None:
            return BlockError(int(np.append(self.nodes, LINKS)[owner or 0]), reason, kind)
        return kind(f"In the vectorized model, {reason}")

    @contextmanager
    def within_depth(self) -> Iterator[None]:
        try:
            yield
        except RecursionError:
            raise self.fault(f"an expression is nested too deeply. {nesting_remedy()}") from None

    def check_convex(self) -> None:
        remedy = "Rewrite it by the DCP rules"
        remedy += "." if self.is_links else ", or give the block as a ProxBlock with convex=False."
        settle_quadratic_forms(self.leaves)
        if not (is_plainly_convex(self.objective) or self.objective.is_convex()):
            terms = (add_up([pair]) for pair in summands(self.objective))
            term = next((term for term in terms if not term.is_convex()), self.objective)
            culprit = _smallest_non_dcp(term)
            cause = "is concave where it must be convex" if culprit is None else f"holds {show(culprit)}"
            raise self.fault(
                f"the objective's term {show(term)} is not DCP: it {cause}. {remedy}", cp.DCPError
            )
        inner = [each for model in self.leaves.inner_models for each in branches(model)]
        for constraint in self.constraints + [each for each in inner if isinstance(each, cp.Constraint)]:
            if not (is_plainly_dcp(constraint) or constraint.is_dcp()):
                raise self.fault(f"the constraint {show(constraint)} is not DCP. {remedy}", cp.DCPError)

    @cached_property
    def nonfinite_data(self) -> list[Any]:
        """The values of the constants that hold NaN or an infinity."""
        values = (constant.value for constant in self.leaves.constants)
        return [value for value in values if not np.isfinite(stored_numbers(value)).all()]

    def has_nan(self) -> bool:
        return any(map(_holds_nan, self.nonfinite_data))

    def check_parameter(self, parameter: cp.Parameter) -> Any:
        """Its value, which must be set, not NaN, and of its sign."""
        value = stored_value(parameter)
        if value is None:
            raise self.fault(
                f"the Parameter {parameter.name()} has no value. Set its .value before solving.",
                UnsetParameterError,
            )
        if _holds_nan(value):
            raise self.fault(f"the Parameter {parameter.name()} holds NaN. Drop or fill the missing values.")
        # CVXPY checks the sign on assignment only, and convexity rests on it.
        if (parameter.is_nonneg() and np.min(value) < -1e-8) or (
            parameter.is_nonpos() and np.max(value) > 1e-8
        ):
            raise self.fault(f"the Parameter {parameter.name()} has a value against its declared sign.")
        return value

    def coupled_values(self) -> Array:
        """The nodes' entries as the variables now hold them, with zero for none."""
        values = [
            np.zeros(v.size) if stored_value(v) is None else dense_value(v).ravel() for v in self.coupled
        ]
        return np.concatenate(values)[self.entry_index]

    def write_coupled(self, entries: Array) -> None:
        """The inverse of `coupled_values`. A variable with other entries too is left as it is."""
        ends = np.cumsum([variable.size for variable in self.coupled])
        flat = np.full(ends[-1], np.nan, entries.dtype)
        flat[self.entry_index] = entries
        for variable, values in zip(self.coupled, np.split(flat, ends[:-1]), strict=True):
            if not np.isnan(values).any():
                values = values if variable.is_complex() else values.real
                write_value(variable, values.reshape(variable.shape))


def is_integer(variables: list[cp.Variable], constraints: list[cp.Constraint]) -> bool:
    declared = any(v.attributes[kind] is not False for v in variables for kind in ("boolean", "integer"))
    return declared or any(isinstance(constraint, cp.FiniteSet) for constraint in constraints)


def settle_quadratic_forms(leaves: Inventory) -> None:
    """Call this before asking CVXPY for the curvature of a tree with these leaves."""
    if leaves.quadratic_forms:
        for constant in find_leaves(atom.args[1] for atom in leaves.quadratic_forms).constants:
            settle_definiteness(constant)


def _holds_nan(value: Any) -> bool:
    return bool(np.isnan(stored_numbers(value)).any())


def _smallest_non_dcp(expression: cp.Expression) -> cp.Expression | None:
    if expression.is_dcp():
        return None
    inner = (_smallest_non_dcp(arg) for arg in expression.args if isinstance(arg, cp.Expression))
    return next((culprit for culprit in inner if culprit is not None), expression)
