"""A whole model's rows, sorted into terms. Subclasses solve with its Hessian."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, Sparse, entrywise_square
from cvxlap.coupling.operator import Coupling
from cvxlap.functions.piecewise import is_constraint
from cvxlap.methods.newton.terms import KINDS, Smooth, Terms
from cvxlap.model.composite import Composite


class Piece(NamedTuple):
    """The rows of one function."""

    terms: Terms
    members: Array
    matrix: Sparse
    squared: Sparse
    offset: Array


class System(ABC):
    _CANCELLING_TIES = 1.0

    def __init__(self, model: Composite, own: Sparse, ties: Coupling, strength: float) -> None:
        """In place of the model's quadratic, it has the blocks' `own` and `strength` times the `ties`."""
        self.model, self._own, self._ties, self._strength = model, own, ties, strength
        self._tied, rows = strength * ties.diagonal(), model.rows
        self.diagonal = own.diagonal() + self._tied
        self.pieces, self._is_final = [], False
        for kind in KINDS:
            taken = kind.takes(rows)
            for function in np.flatnonzero(np.bincount(rows["kind"][taken])):
                members = np.flatnonzero(taken & (rows["kind"] == function))
                matrix, terms = model.matrix[members], kind(rows[members])
                self.pieces.append(
                    Piece(terms, members, matrix, entrywise_square(matrix), terms.functions.offset)
                )
        self.constraints = np.flatnonzero(is_constraint(rows))
        self._bounded = model.matrix[self.constraints], rows[self.constraints]

    @abstractmethod
    def _known_stiffness(self) -> Array:
        """`stiffness`, or zero where nothing shows it."""

    @abstractmethod
    def _factor(self, diagonal: Array) -> bool:
        """`diagonal` is the Hessian's, without the ties."""

    @abstractmethod
    def solve(self, rhs: Array) -> Array: ...

    @abstractmethod
    def may_hide_a_direction(self) -> bool:
        """Whether the solution could lie far along a direction that `solve` does not see."""

    @cached_property
    def stiffness(self) -> Array:
        """For each column, a positive guess at the curvature that blocks give it or its neighbours."""
        known = self._known_stiffness()
        return np.where(known > 0, known, np.median(known[known > 0]) if known.any() else 1)

    def whole_stiffness(self) -> Array:
        """The same, with what its ties give it."""
        return np.maximum(self.stiffness, self.diagonal + self._typical(np.ones(len(self.model.rows))))

    def _typical(self, is_counted: Array) -> Array:
        """By column, the curvature that these rows usually give."""
        total = 0 * self._tied
        for terms, members, _, squared, _ in self.pieces:
            total += (terms.functions.typical_curvature() * is_counted[members]) @ squared
        return total

    def row_stiffness(self, of_columns: Array) -> list[Array]:
        """What each piece's rows meet in their columns."""
        inverses = (piece.squared @ (1 / of_columns) for piece in self.pieces)
        return [1 / np.where(inverse > 0, inverse, 1) for inverse in inverses]

    def quadratic_times(self, z: Array) -> Array:
        """The product with the model's quadratic. A stiff graph term would cancel in a plain one."""
        gradient = self._strength * self._ties.apply_to_differences(z)
        return gradient + self._own @ z if self._own.nnz else gradient

    def slope_terms(self, z: Array) -> Array:
        """The size of the terms in `slope`."""
        size, ties = np.abs(z), Coupling(abs(self._ties.matrix), self._ties.width)
        return abs(self._own) @ size + self._strength * ties.apply(size) + np.abs(self.model.linear)

    def slope(self, z: Array) -> Array:
        """Of all but the rows."""
        return self.model.linear + self.quadratic_times(z)

    def value(self, z: Array, arguments: list[Array] | None = None) -> tuple[float, float]:
        """The objective, and the size of its terms."""
        model, rows = self.model, zip(self.pieces, arguments or self.arguments(z), strict=True)
        parts = [model.linear * z, np.array(self._strength * self._ties.energy(z))]
        parts += [z * (self._own @ z) / 2] if self._own.nnz else []
        parts += [piece.terms.functions.values(u) for piece, u in rows]
        return float(sum(part.sum() for part in parts)), float(sum(np.abs(part).sum() for part in parts))

    def violations(self, z: Array) -> Array:
        """By how much each of the constraints is broken."""
        matrix, rows = self._bounded
        u = matrix @ z + rows["offset"]
        return np.maximum(u * np.isinf(rows["upper"]), -u * np.isinf(rows["lower"]))

    @property
    def duals(self) -> Array:
        return self.by_row([piece.terms.y for piece in self.pieces])

    def by_row(self, values: list[Array]) -> Array:
        """The pieces' values, in the model's order."""
        joined = np.zeros(len(self.model.rows))
        for piece, each in zip(self.pieces, values, strict=True):
            joined[piece.members] = each
        return joined

    def moves(self, direction: Array) -> list[Array]:
        return [piece.matrix @ direction for piece in self.pieces]

    def arguments(self, z: Array) -> list[Array]:
        return [piece.matrix @ z + piece.offset for piece in self.pieces]

    def gathered(self, duals: list[Array], gradient: Array) -> Array:
        """`gradient + A.T @ duals`."""
        return sum((y @ piece.matrix for piece, y in zip(self.pieces, duals, strict=True)), gradient)

    def factor(self) -> bool:
        """With the terms' present weights. Those of squares never change."""
        if self._is_final:
            return True
        smooth, barriers = self._own.diagonal(), 0.0
        for terms, _, _, squared, _ in self.pieces:
            if isinstance(terms, Smooth):
                smooth += terms.weight @ squared
            else:
                barriers += terms.weight @ squared
        self.curvature, diagonal = smooth + self._tied, smooth + barriers
        """The Hessian's diagonal, without what barriers add."""
        self.cancelling = smooth + self._CANCELLING_TIES * self._tied
        """The part of that whose rounding can hide a slope from `solve`."""
        is_factored = bool(np.isfinite(diagonal.sum())) and self._factor(diagonal)
        self._is_final = is_factored and self.is_quadratic
        return is_factored

    @cached_property
    def is_quadratic(self) -> bool:
        return all(piece.terms.functions.quadratic for piece in self.pieces)

    def _times(self, direction: Array) -> Array:
        """With the Hessian. Where that is singular, rounding would otherwise fling the solve far off."""
        row_products = [piece.terms.times(piece.matrix @ direction) for piece in self.pieces]
        return self.gathered(
            row_products, self.quadratic_times(direction) + np.finfo(float).eps * self.cancelling * direction
        )

    def smooth_energy(self, direction: Array) -> float:
        """The part of a direction's energy that is not the barriers'."""
        smooth = [
            (each.terms, each.matrix @ direction) for each in self.pieces if isinstance(each.terms, Smooth)
        ]
        return float(
            direction @ self.quadratic_times(direction)
            + sum(move @ terms.times(move) for terms, move in smooth)
        )
