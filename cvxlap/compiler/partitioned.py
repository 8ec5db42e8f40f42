"""What has been read of one source, sorted by node, with any links cut out."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.assembly import check_finite
from cvxlap.compiler.compiled import Compiled
from cvxlap.compiler.partition import TiedNodesError, assign_owners, sort_by_owner
from cvxlap.compiler.trees import add_up, show
from cvxlap.errors import ModelError, TieError
from cvxlap.locks import CVXPY_LOCK
from cvxlap.model.composite import Composite
from cvxlap.structure.cut import Twins, cut


class Partitioned:
    def __init__(self, compiled: Compiled) -> None:
        self._compiled, self.source = compiled, compiled.source
        self.twins: Twins | None = None
        """Set if the model has been cut into nodes and links."""
        self._columns: Array | None = None
        self._rows: Array | None = None
        model = compiled.model(is_last_use=True)
        if len(model.nodes) > 1:
            try:
                model = assign_owners(model)
            except TiedNodesError as tie:
                if not self.source.may_link:
                    raise self._explain(*tie.args) from None
                model, self.twins = cut(model, self.source.are_nodes_found)
            model, self._columns, self._rows = sort_by_owner(model)
            if not (self.twins or compiled.has_named_rows):
                self._rows = None  # It is as long as the data, and no row will be looked up.
            if self.twins and self._columns is not None:
                self.twins = self.twins.moved(self._sorted_columns())
        check_finite(self.source, model)
        self._without_parametric = model

    def with_parametric(self) -> Composite:
        """With the present linear cost. It shares its matrices with the last one."""
        model, parametric = self._without_parametric, self._compiled.parametric()
        if not self.source.leaves.parameters:
            del (
                self._without_parametric
            )  # Nothing can change, so the caller's is the only one that is needed.
        if parametric is None:
            return model
        linear, constant = parametric[0], model.constant.copy()
        constant[0] += parametric[1]
        linear = np.pad(linear, (0, len(model.linear) - len(linear))) if self.twins else linear
        linear = model.linear + (linear if self._columns is None else linear[self._columns])
        model = replace(model, linear=linear, constant=constant)
        if not np.isfinite(linear.sum() + constant.sum()):
            check_finite(self.source, model)
        return model

    def _sorted_columns(self) -> Array:
        """Where each column went."""
        assert self._columns is not None
        return _unsorted(np.arange(len(self._columns)), self._columns)

    def columns_of(self, variable: cp.Variable) -> tuple[Array, Array]:
        column, sign = self._compiled.columns_of(variable)
        return column if self._columns is None else self._sorted_columns()[column], sign

    def as_read(self, rows: Array) -> Array:
        """Where these rows were before they were sorted."""
        return rows if self._rows is None else self._rows[rows]

    def columns_as_read(self, z: Array) -> Array:
        return _unsorted(z, self._columns)

    def write(self, z: Array, y: Array, value: float) -> float:
        return self._compiled.write(_unsorted(z, self._columns), _unsorted(y, self._rows), value)

    def _explain(self, first: int, second: int) -> Exception:
        """Find the term or constraint that ties two nodes by itself, if there is one."""
        source, plain = self.source, self._compiled.plain
        pieces: list[Any] = [("term", pair[1], add_up([pair]), []) for pair in plain.terms]
        pieces += [("constraint", each, cp.Constant(0), [each]) for each in plain.constraints]
        for role, piece, objective, constraints in pieces:
            if len(source.coupled) == len(source.nodes) and len(piece.variables()) < 2:
                continue
            try:
                alone = replace(source, objective=objective, constraints=constraints)
                compiled = Compiled(alone, self._compiled.is_complex)
                with CVXPY_LOCK:
                    compiled.refresh(closed_forms=False, own_kernels=True)
                assign_owners(compiled.model())
            except TiedNodesError as tie:
                return TieError(*source.nodes[list(tie.args)], f"the {role} {show(piece)}")
            except ModelError:
                continue
        private = ", ".join(v.name() for v in source.leaves.variables[len(source.coupled) :][:5])
        return TieError(*source.nodes[[first, second]], f"a variable that both use (one of {private})")


def _unsorted(values: Array, order: Array | None) -> Array:
    if order is None:
        return values
    result = np.empty_like(values)
    result[order] = values
    return result
