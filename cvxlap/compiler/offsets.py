"""The rows' offsets as an affine function of some Parameters, which spares reading the model again.

It is found by one reading in which variables stand in for those Parameters.
"""

from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, totals
from cvxlap.compiler.plain import Plain
from cvxlap.compiler.reader import Reader
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import dense_value, find_leaves
from cvxlap.functions.rows import Rows, join_rows
from cvxlap.model.composite import Composite, stack_rows

_REPEATS = 4  # Looking costs about as much as so many readings.


class _Offsets(NamedTuple):
    parameters: list[cp.Parameter]
    jacobian: Sparse
    """Its last row is for the objective's constant."""
    at_zero: Array

    def shifted(self, model: Composite) -> Composite:
        """At the Parameters' present values."""
        values = np.concatenate([dense_value(each).ravel() for each in self.parameters])
        moved, constant = self.at_zero + self.jacobian @ values, np.zeros(len(model.nodes))
        constant[0] = moved[-1]
        return replace(model, constant=constant, rows=Rows(moved[:-1], model.rows.code, model.rows.table))


class Shifts:
    """Once the same Parameters have changed a few times running, it looks whether they only move offsets."""

    def __init__(self) -> None:
        self.moved: set[int] = set()
        """The ids of those with other values than in the last reading."""
        self._before: set[int] = set()
        self._repeats = 0
        self._offsets: _Offsets | None = None

    def shifted(self, model: Composite) -> Composite | None:
        """The last reading's model at the present values, unless it must be read again."""
        if self._offsets is None or not self.moved <= set(map(id, self._offsets.parameters)):
            return None
        return self._offsets.shifted(model)

    def after_reading(self, plain: Plain, source: Source, reader: Reader | None) -> None:
        """There is a `reader` only if it has read the whole model."""
        moved, self.moved, self._offsets = self.moved, set(), None
        self._before, self._repeats = moved, self._repeats + 1 if moved == self._before else 1
        if reader is not None and moved and self._repeats == _REPEATS:
            parameters = [each for each in source.leaves.parameters if id(each) in moved]
            self._offsets = _find(plain, source, parameters, reader)


def _find(plain: Plain, source: Source, parameters: list[cp.Parameter], usual: Reader) -> _Offsets | None:
    """None if they affect anything else. `usual` has read the model with their values."""
    if usual.claims or any(each.is_complex() for each in parameters):
        return None
    variables, stand_ins = source.leaves.variables, {id(each): cp.Variable(each.shape) for each in parameters}

    def holds_one(*roots: Any) -> bool:
        return any(id(each) in stand_ins for each in find_leaves(roots).parameters)

    def copy(piece: Any) -> Any:
        return piece.tree_copy(stand_ins) if holds_one(piece) else piece

    reader = usual.blank([*variables, *stand_ins.values()])
    try:
        terms, constraints = [(f, copy(term)) for f, term in plain.terms], list(map(copy, plain.constraints))
        # One that is a factor, a bound or an atom's own datum has stayed.
        if holds_one(*(e for e in chain(*terms) if isinstance(e, cp.Expression)), *constraints, *variables):
            return None
        for pair in terms:
            reader.read_term(*pair)
        for constraint in constraints:
            reader.read_constraint(constraint)
    except Exception:  # CVXPY or the reader refuses a variable in that place.
        return None
    for variable in source.attributed_variables:
        reader.read_attributes(variable)
    (matrix, rows), (expected, usual_rows) = _stacked(reader), _stacked(usual)
    is_stand_in = np.zeros(matrix.shape[1], bool)
    is_stand_in[usual.width : reader.width] = True
    rest = matrix[:, ~is_stand_in]
    is_alike = rest.shape == expected.shape and not (rest != expected).nnz
    is_alike = is_alike and np.array_equal(rows.table[rows.code], usual_rows.table[usual_rows.code])
    if not is_alike or any(is_stand_in[columns].any() for _, columns, _ in reader.quadratics):
        return None
    return _Offsets(parameters, matrix[:, is_stand_in], np.append(rows.offset, sum(reader.constants)))


def _stacked(reader: Reader) -> tuple[Sparse, Rows]:
    """The rows' matrix, and below it the linear cost."""
    width, blocks = reader.width + reader.added, reader.blocks
    linear = sum((totals(*each, width) for each in reader.linears), np.zeros(width))
    matrices = [*(block.matrix for block in blocks), sp.csr_array(linear[None])]
    return stack_rows(matrices, [0] * len(matrices), width), join_rows([block.rows for block in blocks])
