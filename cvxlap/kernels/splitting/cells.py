"""Groups of cells whose rows are stored densely, so that one call serves them all."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxlap.arrays import Array, Sparse, as_index, even_spans
from cvxlap.model.lines import Lines, densify, local_rows

# Shares of a column's whole curvature that it must have on its own. They damp a correction and leave the
# answer as it is. Woodbury's formula divides by that part, so it needs more.
_DAMPING, _LOW_RANK_DAMPING = 1e-12, 1e-6
NARROW = 16
"""A cell with no more columns always gets its inverse, whatever its height."""
_SIDE_BY_SIDE = 2**17  # Numbers that are inverted together, and should stay in the cache.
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
        self.has_rows = len(members.rows) > 0

    @abstractmethod
    def forward(self, z: Array) -> Array: ...

    @abstractmethod
    def backward(self, y: Array) -> Array: ...

    @abstractmethod
    def hessian_times(self, z: Array) -> Array | None:
        """With that of the squares and the cross terms, if there are any."""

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


class _Rows:
    """Some rows of each cell. They take lines of columns, and give flat rows."""

    def __init__(self, matrix: Sparse, rows: Lines, columns: Lines) -> None:
        self._rows, self.matrices = rows, _Matrices(densify(matrix, rows, columns))

    def times(self, lines: Array) -> Array:
        return self._rows.flat(self.matrices.times(lines))

    def transposed_times(self, y: Array) -> Array:
        return self.matrices.transposed_times(self._rows.padded(y))

    def gram(self, weights: Array) -> Array:
        return self.matrices.gram(self._rows.padded(weights))


class _UnevenRows(_Rows):
    """Where narrow cells differ in height, padding them would cost more than sparse products do."""

    def __init__(self, matrix: Sparse, rows: Lines, columns: Lines) -> None:
        self._rows, self._columns, self._matrix, self._transpose = rows, columns, matrix, matrix.T

    def times(self, lines: Array) -> Array:
        return self._matrix @ self._columns.flat(lines)

    def transposed_times(self, y: Array) -> Array:
        return self._columns.padded(self._transpose @ y)

    def gram(self, weights: Array) -> Array:
        columns = self._columns
        sums = self._transpose @ (weights[:, None] * local_rows(self._matrix, self._rows, columns))
        if columns.is_full:
            return sums.reshape(*columns.shape, -1)
        stack = np.zeros((*columns.shape, columns.shape[1]))
        stack.reshape(-1, columns.shape[1])[columns.place] = sums
        return stack


class _Padded(Cells):
    def __init__(self, members: Members) -> None:
        super().__init__(members)
        count = int(members.cells[0][-1]) + 1
        self._columns, self._rows, self._squares = (Lines(cell, count) for cell in members.cells)
        self._matrix = self._stored(members.matrix, self._rows)

    def _stored(self, matrix: Sparse, rows: Lines) -> _Rows:
        return _Rows(matrix, rows, self._columns)

    def _of_columns(self, values: Array) -> Array:
        return self._columns.padded(values[self.columns])

    def forward(self, z: Array) -> Array:
        return self._matrix.times(self._of_columns(z))

    def backward(self, y: Array) -> Array:
        return self._columns.flat(self._matrix.transposed_times(y[self.rows]))


class DenseCells(_Padded):
    """Each has the inverse of its matrix. Its squares are summed into a Hessian once."""

    def __init__(self, members: Members) -> None:
        super().__init__(members)
        self._hessian = None
        if members.squares.nnz or members.cross.nnz:
            hessian = self._stored(members.squares, self._squares).gram(np.ones(members.squares.shape[0]))
            if members.cross.nnz:
                hessian += densify(members.cross, self._columns, self._columns)
            self._hessian = _Matrices(hessian)

    def _stored(self, matrix: Sparse, rows: Lines) -> _Rows:
        is_uneven = not rows.is_full and self._columns.shape[1] <= NARROW
        return (_UnevenRows if is_uneven else _Rows)(matrix, rows, self._columns)

    def hessian_times(self, z: Array) -> Array | None:
        return None if self._hessian is None else self._columns.flat(self._hessian.times(self._of_columns(z)))

    def factor(self, diagonal: Array, rho: Array) -> None:
        if self._hessian is not None and not self.has_rows:
            matrices = np.broadcast_to(
                self._hessian.stack, (*self._columns.shape, self._columns.shape[1])
            ).copy()
        else:
            matrices = self._matrix.gram(rho[self.rows])
            matrices += 0 if self._hessian is None else self._hessian.stack
        self._inverse, condition = _inverses(matrices, self._of_columns(diagonal))
        self.error = _DAMPING * condition

    def solve(self, rhs: Array) -> Array:
        return self._columns.flat(np.vecmat(self._of_columns(rhs), self._inverse))


class LowRankCells(_Padded):
    """Each has few rows, and so is a diagonal plus a matrix of low rank."""

    def __init__(self, members: Members) -> None:
        super().__init__(members)
        squares, own = densify(members.squares, self._squares, self._columns), self._matrix.matrices
        rows = np.broadcast_to(own.stack, (len(squares), *own.stack.shape[1:]))
        self._factors = _Matrices(squares) if squares.size else None
        self._both = _Matrices(np.concatenate([rows, squares], axis=1)) if squares.size else own

    def hessian_times(self, z: Array) -> Array | None:
        if self._factors is None:
            return None
        return self._columns.flat(self._factors.transposed_times(self._factors.times(self._of_columns(z))))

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
    """Of positive semidefinite matrices plus diagonals, in place, and about their worst condition."""
    count, side, _ = matrices.shape
    diagonal = np.einsum("nii->ni", matrices)
    whole = diagonal + added
    diagonal[:] = whole = np.where(whole > 0, whole * (1 + _DAMPING), 1)
    if side >= _BY_CHOLESKY:
        _one_by_one(matrices)
    elif count < _BY_CHOLESKY * side:
        matrices[:] = _by_lu(matrices)
    else:
        for span in even_spans(count, _SIDE_BY_SIDE // side**2):
            _side_by_side(matrices[span])
    return matrices, float(np.max(diagonal * whole, initial=1))


def _by_lu(matrices: Array) -> Array:
    """Unlike a Cholesky factor, its pivots depend on the columns' units."""
    unit = 1 / np.sqrt(np.einsum("...ii->...i", matrices))
    scale = unit[..., :, None] * unit[..., None, :]
    return np.linalg.inv(matrices * scale) * scale


def _side_by_side(matrices: Array) -> None:
    """With the cells along the last axis, a few long calls beat one of LAPACK's for each matrix."""
    work = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    root = np.zeros_like(work)  # The inverse of the Cholesky factor, which gains a row in each turn.
    for k, line in enumerate(work):
        row = np.einsum("ijn,jn->in", root[:k, :k], line[:k])
        root[k, k] = 1 / np.sqrt(np.maximum(line[k] - np.einsum("in,in->n", row, row), _DAMPING * line[k]))
        np.einsum("in,ijn->jn", row * -root[k, k], root[:k, :k], out=root[k, :k])
    for k, line in enumerate(work):
        work[:k, k] = np.einsum("in,ijn->jn", root[k:, k], root[k:, : k + 1], out=line[: k + 1])[:k]
    matrices[:] = work.transpose(2, 0, 1)


def _one_by_one(matrices: Array) -> None:
    for matrix in matrices:
        factor, failed = lapack.dpotrf(matrix.T)
        if failed:
            matrix[:] = _by_lu(matrix)
        else:
            half = lapack.dpotri(factor, overwrite_c=True)[0]
            np.add(half, half.T, out=matrix)
            np.fill_diagonal(matrix, half.diagonal())
