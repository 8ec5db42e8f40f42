"""Groups of cells whose rows are stored densely, so that one call serves them all."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxlap.arrays import Array, Sparse, as_index
from cvxlap.model.lines import Lines, densify

# Shares of a column's whole curvature that it must have on its own. They damp a correction and leave the
# answer as it is. Woodbury's formula divides by that part, so it needs more.
_DAMPING, _LOW_RANK_DAMPING = 1e-12, 1e-6
_BY_CHOLESKY = 20  # From this size, its savings outweigh a loop in Python.


class Members(NamedTuple):
    """A group's columns and rows, each sorted by cell, and the matrices on those."""

    columns: Array
    rows: Array
    matrix: Sparse
    squares: Sparse
    cross: Sparse
    cells: tuple[Array, Array, Array]
    """Of the columns, the rows and the squares."""


class Cells(ABC):
    """The methods of `System`. They take the whole batch's vectors, and give the group's own part."""

    error = np.inf

    def __init__(self, members: Members) -> None:
        self.columns, self.rows = as_index(members.columns), as_index(members.rows)

    @abstractmethod
    def forward(self, z: Array) -> Array: ...

    @abstractmethod
    def backward(self, y: Array, z: Array | None) -> Array: ...

    @abstractmethod
    def factor(self, diagonal: Array, rho: Array) -> None: ...

    @abstractmethod
    def solve(self, rhs: Array) -> Array: ...


class _Matrices:
    """One a cell. Where all are the same only one is kept, and a single product serves them."""

    def __init__(self, stack: Array) -> None:
        self.is_common = np.array_equal(stack[0], stack[-1]) and bool((stack == stack[0]).all())
        self.stack = stack[:1].copy() if self.is_common else stack

    def times(self, lines: Array) -> Array:
        return lines @ self.stack[0].T if self.is_common else np.matvec(self.stack, lines)

    def transposed_times(self, lines: Array) -> Array:
        return lines @ self.stack[0] if self.is_common else np.vecmat(lines, self.stack)

    def gram(self, weights: Array) -> Array:
        """`M.T @ diag(weights) @ M`."""
        scaled = self.stack * np.sqrt(weights)[:, :, None]
        return scaled.mT @ scaled


class _Padded(Cells):
    def __init__(self, members: Members) -> None:
        super().__init__(members)
        count = int(members.cells[0][-1]) + 1
        self._columns, self._rows, self._squares = (Lines(cell, count) for cell in members.cells)
        self._matrix = _Matrices(densify(members.matrix, self._rows, self._columns))

    def _of_columns(self, values: Array) -> Array:
        return self._columns.padded(values[self.columns])

    def forward(self, z: Array) -> Array:
        return self._rows.flat(self._matrix.times(self._of_columns(z)))

    def backward(self, y: Array, z: Array | None) -> Array:
        product = None if z is None else self._hessian_times(self._of_columns(z))
        if not self._rows.shape[1]:
            return self._columns.flat(np.zeros(self._columns.shape) if product is None else -product)
        gathered = self._matrix.transposed_times(self._rows.padded(y[self.rows]))
        return self._columns.flat(gathered if product is None else gathered - product)

    @abstractmethod
    def _hessian_times(self, z: Array) -> Array | None:
        """The product with the squares' and the cross terms' Hessian, if there is one."""


class DenseCells(_Padded):
    """Each has the inverse of its matrix."""

    def __init__(self, members: Members) -> None:
        super().__init__(members)
        self._hessian = None
        if members.squares.nnz or members.cross.nnz:
            squares = _Matrices(densify(members.squares, self._squares, self._columns)).stack
            hessian = squares.mT @ squares
            if members.cross.nnz:
                hessian = hessian + densify(members.cross, self._columns, self._columns)
            self._hessian = _Matrices(hessian)

    def _hessian_times(self, z: Array) -> Array | None:
        return None if self._hessian is None else self._hessian.times(z)

    def factor(self, diagonal: Array, rho: Array) -> None:
        matrices = self._matrix.gram(self._rows.padded(rho[self.rows]))
        if self._hessian is not None:
            matrices += self._hessian.stack
        self._inverse, condition = _inverses(matrices, self._of_columns(diagonal))
        self.error = _DAMPING * condition

    def solve(self, rhs: Array) -> Array:
        return self._columns.flat(np.vecmat(self._of_columns(rhs), self._inverse))


class LowRankCells(_Padded):
    """Each has few rows, and so is a diagonal plus a matrix of low rank."""

    def __init__(self, members: Members) -> None:
        super().__init__(members)
        squares = densify(members.squares, self._squares, self._columns)
        rows = np.broadcast_to(self._matrix.stack, (len(squares), *self._matrix.stack.shape[1:]))
        self._factors = _Matrices(squares) if squares.size else None
        self._both = _Matrices(np.concatenate([rows, squares], axis=1)) if squares.size else self._matrix

    def _hessian_times(self, z: Array) -> Array | None:
        return None if self._factors is None else self._factors.transposed_times(self._factors.times(z))

    def factor(self, diagonal: Array, rho: Array) -> None:
        stack = self._both.stack
        weights = np.concatenate([self._rows.padded(rho[self.rows]), np.ones(self._squares.shape)], axis=1)
        own = np.maximum(self._of_columns(diagonal), _LOW_RANK_DAMPING * np.vecmat(weights, stack**2))
        self._reciprocal = 1 / np.where(own > 0, own, 1)
        scaled = stack * np.sqrt(self._reciprocal)[:, None, :]
        self._inverse = _inverses(scaled @ scaled.mT, 1 / np.where(weights > 0, weights, 1))[0]

    def solve(self, rhs: Array) -> Array:
        alone = self._of_columns(rhs) * self._reciprocal
        duals = np.matvec(self._inverse, self._both.times(alone))
        return self._columns.flat(alone - self._both.transposed_times(duals) * self._reciprocal)


def _inverses(matrices: Array, added: Array) -> tuple[Array, float]:
    """Of positive semidefinite matrices plus diagonals, with their largest condition number, roughly."""
    diagonal = np.einsum("nii->ni", matrices)
    diagonal += added
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scale = unit[:, :, None] * unit[:, None, :]
    matrices *= scale
    diagonal[:] = 1 + _DAMPING
    inverses = _side_by_side(matrices) if matrices.shape[1] < _BY_CHOLESKY else _one_by_one(matrices)
    condition = float(np.einsum("nii->ni", inverses).max(initial=1))
    return np.multiply(inverses, scale, out=inverses), condition


def _side_by_side(matrices: Array) -> Array:
    """With the nodes along the last axis, a few long calls beat one of LAPACK's for each matrix."""
    count, side, _ = matrices.shape
    if count < _BY_CHOLESKY * side:
        return np.linalg.inv(matrices)
    work = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    root = np.zeros_like(work)  # The inverse of the Cholesky factor, which gains a row in each turn.
    for k in range(side):
        row = np.einsum("ijn,jn->in", root[:k, :k], work[k, :k])
        root[k, k] = 1 / np.sqrt(np.maximum(work[k, k] - np.einsum("in,in->n", row, row), _DAMPING))
        np.einsum("in,ijn->jn", row * -root[k, k], root[:k, :k], out=root[k, :k])
    for k in range(side):
        work[:k, k] = np.einsum("in,ijn->jn", root[k:, k], root[k:, : k + 1], out=work[k, : k + 1])[:k]
    matrices[:] = work.transpose(2, 0, 1)
    return matrices


def _one_by_one(matrices: Array) -> Array:
    for matrix in matrices:
        factor, failed = lapack.dpotrf(matrix.T)
        if failed:
            matrix[:] = np.linalg.inv(matrix)
        else:
            half = lapack.dpotri(factor, overwrite_c=True)[0]
            np.add(half, half.T, out=matrix)
            np.fill_diagonal(matrix, half.diagonal())
    return matrices
