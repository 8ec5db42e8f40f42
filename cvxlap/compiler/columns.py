"""Affine CVXPY expressions as sparse matrices on the variables' entries."""

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array, index_type
from cvxlap.compiler import affine
from cvxlap.compiler.affine import LinearMap, Scale, UnreadableError, flat_value
from cvxlap.compiler.coefficients import Coefficients
from cvxlap.compiler.trees import is_constant


class Affine(NamedTuple):
    matrix: Coefficients
    constant: Array | None = None

    @property
    def offset(self) -> Array:
        return np.zeros(self.matrix.height) if self.constant is None else self.constant

    def through(self, maps: list[LinearMap]) -> "Affine":
        matrix, constant = self
        for linear_map in maps:
            matrix = linear_map.compose(matrix)
            constant = None if constant is None else linear_map.apply(constant)
        return Affine(matrix, constant)

    def plus(self, other: "Affine") -> "Affine":
        constant = None if self.constant is None and other.constant is None else self.offset + other.offset
        return Affine(self.matrix.plus(other.matrix), constant)

    def negated(self) -> "Affine":
        return self.through([Scale(-1.0)])

    def take(self, rows: Array) -> "Affine":
        return Affine(self.matrix.take(rows), None if self.constant is None else self.constant[rows])


def stacked(parts: list[Affine]) -> Affine:
    return Affine(
        Coefficients.stacked([part.matrix for part in parts]), np.concatenate([p.offset for p in parts])
    )


class Columns:
    """Numbers the variables' entries, each variable flattened by rows."""

    def __init__(self, variables: list[cp.Variable]) -> None:
        self.spans: dict[int, slice] = {}
        self.width = 0
        for variable in variables:
            self.spans[id(variable)] = slice(self.width, self.width + variable.size)
            self.width += variable.size

    @cached_property
    def _numbers(self) -> Array:
        return np.arange(self.width, dtype=index_type(self.width))

    def picked(self, expression: cp.Expression) -> Array | None:
        """In its shape, the columns of a variable or a rearranged slice of one.

        This takes time in the size of the slice, so a model may have a term for each row of a variable.
        """
        if isinstance(expression, cp.Variable):
            return self._numbers[self.spans[id(expression)]].reshape(expression.shape)
        if type(expression) not in affine.REARRANGING:
            return None
        inner = self.picked(expression.args[0])
        return None if inner is None else affine.rearranged(expression, inner)

    def real_picked(self, expression: cp.Expression) -> Array | None:
        picked = self.picked(expression)
        if picked is not None and expression.is_complex():
            raise UnreadableError
        return None if picked is None else picked.ravel()

    def entries(self, expression: cp.Expression) -> Array:
        """The columns of any expression that only picks entries of variables."""
        picked = self.picked(expression)
        if picked is not None:
            return picked.ravel()
        form = self.read(expression)
        if form.offset.any() or not form.matrix.is_selection or np.any(form.matrix.data != 1):
            raise UnreadableError
        return form.matrix.indices

    def read(self, expression: cp.Expression, shape: tuple[int, ...] | None = None) -> Affine:
        """The expression, broadcast to `shape` if one is given."""
        if shape is not None:
            return self._mapped(self.read(expression), affine.broadcast(expression, shape))
        picked = self.real_picked(expression)
        if picked is not None:
            return Affine(Coefficients.picking(picked))
        if is_constant(expression):
            return Affine(Coefficients.none(expression.size), flat_value(expression, expression.shape))
        return self._read_atom(expression)

    def _mapped(self, form: Affine, maps: list[LinearMap]) -> Affine:
        return form.through(maps)

    def _read_atom(self, atom: cp.Expression) -> Affine:
        if type(atom) in affine.JOINING:  # Placing each argument in the whole would take quadratic time.
            return stacked([self.read(arg) for arg in atom.args]).take(affine.join_order(atom))
        pieces = [self._mapped(self.read(arg), maps) for arg, maps in affine.operands(atom)]
        while len(pieces) > 1:  # Adding in pairs keeps a long sum from taking quadratic time.
            pairs = zip(pieces[::2], pieces[1::2], strict=False)
            pieces = [first.plus(second) for first, second in pairs] + pieces[len(pieces) // 2 * 2 :]
        return pieces[0]
