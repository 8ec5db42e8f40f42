"""One CVXPY model that holds one or more nodes, and the checks that it must pass."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.compiler.trees import (
    Leaves,
    dense_value,
    find_leaves,
    is_plainly_convex,
    show,
    stored_value,
    write_value,
)
from cvxlap.errors import BlockError, ModelError, UnsetParameterError


@dataclass(eq=False)
class Source:
    objective: cp.Expression
    constraints: list[cp.Constraint]
    coupled: list[cp.Variable]
    nodes: Array
    entry_index: Array
    """For each entry of the nodes, in order, its place in the coupled variables, flattened by rows."""
    entry_owner: Array

    @cached_property
    def leaves(self) -> Leaves:
        """The coupled variables come first."""
        return find_leaves([*self.coupled, self.objective, *self.constraints])

    @property
    def is_integer(self) -> bool:
        variables = self.leaves.variables
        declared = any(v.attributes[kind] is not False for v in variables for kind in ("boolean", "integer"))
        return declared or any(isinstance(constraint, cp.FiniteSet) for constraint in self.constraints)

    def fault(self, reason: str, kind: type[Exception] = ModelError, owner: int | None = None) -> Exception:
        if len(self.nodes) == 1 or owner is not None:
            return BlockError(int(self.nodes[owner or 0]), reason, kind)
        return kind(f"In the vectorized model, {reason}")

    def check_convex(self) -> None:
        remedy = "Rewrite it by the DCP rules, or give the block as a ProxBlock with convex=False."
        if not (is_plainly_convex(self.objective) or self.objective.is_convex()):
            culprit = _smallest_non_dcp(self.objective)
            cause = "is concave where it must be convex" if culprit is None else f"holds {show(culprit)}"
            raise self.fault(
                f"the objective {show(self.objective)} is not DCP: it {cause}. {remedy}", cp.DCPError
            )
        for constraint in self.constraints:
            if not constraint.is_dcp():
                raise self.fault(f"the constraint {show(constraint)} is not DCP. {remedy}", cp.DCPError)

    def has_nan(self) -> bool:
        return any(_holds_nan(constant.value) for constant in self.leaves.constants)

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


def _holds_nan(value: Any) -> bool:
    return bool(np.isnan(sp.coo_array(value).data if sp.issparse(value) else value).any())


def _smallest_non_dcp(expression: cp.Expression) -> cp.Expression | None:
    if expression.is_dcp():
        return None
    inner = (_smallest_non_dcp(arg) for arg in expression.args if isinstance(arg, cp.Expression))
    return next((culprit for culprit in inner if culprit is not None), expression)
