"""A whole model's rows, sorted into terms, and the solves with its Hessian."""

from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array, Sparse, entrywise_square
from cvxlap.cg import ConjugateGradients
from cvxlap.coupling.operator import Coupling
from cvxlap.functions.piecewise import is_kinked
from cvxlap.kernels.composite.model import stack_rows
from cvxlap.kernels.coupled.band import NO_NODE
from cvxlap.kernels.coupled.gram import Gram
from cvxlap.kernels.coupled.layout import Arrangement
from cvxlap.kernels.coupled.terms import KINDS, Smooth, Terms
from cvxlap.kernels.links.whole import Whole
from cvxlap.stiffness import spread_stiffness

# Conjugate gradients make up for the factor's damping, until the energy of the residual has fallen this far.
_REDUCTION, _MOST_STEPS = 1e-10, 20
_RESOLVED = 1e-12  # A smaller share of a column's curvature is near the factor's damping.


class Piece(NamedTuple):
    """The rows of one function."""

    terms: Terms
    members: Array
    matrix: Sparse
    squared: Sparse
    offset: Array


class System:
    def __init__(self, whole: Whole, arrangement: Arrangement) -> None:
        model, (self._own, ties) = whole.model, whole.quadratics
        self._ties = Coupling(sp.csr_array(ties))
        rows, band, known = model.rows, arrangement.band, arrangement.block_row_node
        row_node = np.pad(known, (0, len(rows) - len(known)), constant_values=NO_NODE)
        self.model, self._band, self._nodes = model, band, (row_node, arrangement.column_node)
        self.pieces, self._is_final = [], False
        for kind in KINDS:
            taken = kind.takes(rows)
            for function in np.unique(rows["kind"][taken]):
                members = np.flatnonzero(taken & (rows["kind"] == function))
                matrix = model.matrix[members]
                squared = entrywise_square(matrix)
                self.pieces.append(
                    Piece(kind(rows[members]), members, matrix, squared, rows["offset"][members])
                )
        self.constraints = np.flatnonzero(is_kinked(rows) & np.isinf(rows["upper"] - rows["lower"]))
        upper = sp.triu(model.quadratic, format="coo")
        self._fixed = band.places(upper.row, upper.col), upper.data

    @cached_property
    def _grams(self) -> list[tuple[Gram, Gram | None]]:
        grams = []
        for terms, members, matrix, *_ in self.pieces:
            node, each = self._nodes[0][members], np.arange(len(members))
            own = Gram(matrix, each, _cells(matrix, node != NO_NODE, self._nodes[1] != NO_NODE), self._band)
            by_node = np.where(node == NO_NODE, node.max() + 1 + terms.run, node)
            grams.append((own, Gram(matrix, terms.run, by_node, self._band) if terms.has_runs else None))
        return grams

    @cached_property
    def stiffness(self) -> Array:
        """For each column, a positive guess at the curvature that blocks give it or its neighbours."""
        model, in_block = self.model, self._nodes[0] != NO_NODE
        bends, known = model.functions.typical_curvature() * in_block, model.quadratic.diagonal()
        for piece in self.pieces:
            known += bends[piece.members] @ piece.squared
        if not known.all():
            known = spread_stiffness(model.matrix.power(2), known)[0]
        return np.where(known > 0, known, np.median(known[known > 0]) if known.any() else 1)

    def row_stiffness(self, of_columns: Array) -> list[Array]:
        """What each piece's rows meet in their columns."""
        gives = (piece.squared @ (1 / of_columns) for piece in self.pieces)
        return [1 / np.where(give > 0, give, 1) for give in gives]

    def bent(self, z: Array) -> Array:
        """The product with the model's quadratic. A stiff graph term would cancel in a plain one."""
        return self._own @ z + self._ties.apply_to_differences(z)

    def slope(self, z: Array) -> Array:
        """Of all but the rows."""
        return self.model.linear + self.bent(z)

    def value(self, z: Array, arguments: list[Array] | None = None) -> tuple[float, float]:
        """The objective, and the size of its terms."""
        model, rows = self.model, zip(self.pieces, arguments or self.arguments(z), strict=True)
        parts = [model.constant, model.linear * z, z * (self._own @ z) / 2, [self._ties.energy(z)]]
        every = np.concatenate(parts + [piece.terms.functions.values(u) for piece, u in rows])
        return float(every.sum()), float(np.abs(every).sum())

    def violations(self, z: Array) -> Array:
        """By how much each of the constraints is broken."""
        rows = self.model.rows[self.constraints]
        u = self.model.matrix[self.constraints] @ z + rows["offset"]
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

    def moves(self, way: Array) -> list[Array]:
        return [piece.matrix @ way for piece in self.pieces]

    def arguments(self, z: Array) -> list[Array]:
        return [piece.matrix @ z + piece.offset for piece in self.pieces]

    def gathered(self, duals: list[Array]) -> Array:
        return sum(
            (y @ piece.matrix for piece, y in zip(self.pieces, duals, strict=True)), 0 * self.model.linear
        )

    def factor(self) -> bool:
        """With the terms' present weights. Those of squares never change."""
        if self._is_final:
            return True
        storage, diagonal = np.zeros(self._band.cells), self.model.quadratic.diagonal()
        self.curvature = diagonal.copy()
        """The Hessian's diagonal, without what barriers add."""
        storage[self._fixed[0]] = self._fixed[1]
        for piece, (own, bent) in zip(self.pieces, self._grams, strict=True):
            own.add_to(storage, np.sqrt(piece.terms.weight))
            diagonal += (added := piece.terms.weight @ piece.squared)
            self.curvature += added * isinstance(piece.terms, Smooth)
            if bent is not None and piece.terms.bend is not None:
                bent.add_to(storage, piece.terms.bend, np.subtract)
        is_factored = bool(np.isfinite(diagonal.sum())) and self._band.factor(storage, diagonal)
        self._is_final = is_factored and self.model.functions.quadratic
        return is_factored

    def times(self, way: Array) -> Array:
        """With the Hessian. Where that is singular, rounding would otherwise fling the solve far off."""
        pulls = [piece.terms.times(piece.matrix @ way) for piece in self.pieces]
        return self.gathered(pulls) + self.bent(way) + np.finfo(float).eps * self.curvature * way

    def hides_an_edge(self) -> bool:
        """Whether a block leaves a way free, along which its own rounding drowns its ties."""
        row_node, node = self._nodes
        tied = self._ties.diagonal()
        for terms, members, _, squared, _ in self.pieces:
            if isinstance(terms, Smooth):
                tied += (terms.weight * (row_node[members] == NO_NODE)) @ squared
        least = _RESOLVED * self.curvature
        return bool(np.isin(node[self._band.pivots() < least], node[(tied > 0) & (tied < least)]).any())

    def smooth_energy(self, way: Array) -> float:
        """The part of a way's energy that is not the barriers'."""
        smooth = [(each.terms, each.matrix @ way) for each in self.pieces if isinstance(each.terms, Smooth)]
        return float(way @ self.bent(way) + sum(move @ terms.times(move) for terms, move in smooth))

    def solve(self, rhs: Array) -> Array:
        run = ConjugateGradients(
            lambda way: self.times(way[:, 0])[:, None],
            lambda r: self._band.solve(r[:, 0])[:, None],
            rhs[:, None],
        )
        target = _REDUCTION * np.vdot(run.residual, run.preconditioned)
        for _ in islice(run, _MOST_STEPS + 1):
            if not np.vdot(run.residual, run.preconditioned) > target:
                break
        return run.solution[:, 0]


def _cells(matrix: Sparse, in_block: Array, is_owned: Array) -> Array:
    """A label for each row, which those of a block share if its columns join them."""
    height, width = matrix.shape
    joins = in_block.repeat(np.diff(matrix.indptr)) & is_owned[matrix.indices]
    pattern = sp.csr_array((joins, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    pattern.eliminate_zeros()
    graph = stack_rows([sp.csr_array((width, width)), pattern], [0, 0], width + height)
    return connected_components(graph, connection="weak")[1][width:]
