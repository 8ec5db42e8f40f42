"""The linear algebra of a splitting: products with its rows, and solves with `Hessian + A' rho A`.

Columns fall into *cells* that no row joins, such as the classes of a multinomial regression. Cells of like
shape form a group, which is stored and solved in the way that suits it.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array, Sparse, as_index, totals
from cvxlap.kernels.splitting.cells import NARROW, Cells, DenseCells, LowRankCells, Members
from cvxlap.kernels.splitting.sparse_cells import SparseCells
from cvxlap.model.composite import stack_rows
from cvxlap.model.split_form import SplitForm

# A dense product runs over this many cells in the time that a sparse factor takes for one nonzero.
_CELLS_A_NONZERO = 12
_CELLS_A_GROUP = 2e4  # Multiplied in the time that NumPy takes for one more group's calls.


class System:
    def __init__(self, form: SplitForm) -> None:
        self._form, matrix = form, form.matrix
        lengths = np.diff(matrix.indptr)
        single = np.flatnonzero(lengths == 1)
        self.single = single, matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]
        """The rows with one entry, their columns and their gains."""
        height, width = matrix.shape
        self._thin = sp.csr_array(
            (self.single[2], self.single[1], np.append(0, np.cumsum(lengths == 1))), matrix.shape
        )
        self._thin_transpose = sp.csr_array(self._thin.T)
        self._is_identity = len(single) == height == width and _is_all(as_index(self.single[1]), width)
        self._is_identity &= bool(np.all(self.single[2] == 1))
        self._offset = form.offset if form.offset.any() else None
        self._groups = groups = list(_groups(form, np.flatnonzero(lengths > 1)))
        # One group often has every column, and perhaps every row. Its results then need no placing.
        self._whole = groups[0] if groups and _is_all(groups[0].columns, width) else None
        self._has_all_rows = self._whole is not None and _is_all(self._whole.rows, height)

    def forward(self, z: Array) -> Array:
        """`A @ z + offset`. It may be `z` itself."""
        if self._is_identity:
            return z if self._offset is None else z + self._offset
        if self._whole and self._has_all_rows:
            product = self._whole.forward(z)
        else:
            product = self._thin @ z
            for group in (each for each in self._groups if each.has_rows):
                product[group.rows] = group.forward(z)
        if self._offset is not None:
            product += self._offset
        return product

    def backward(self, y: Array) -> Array:
        """`A.T @ y`. It may be `y` itself."""
        if self._is_identity:
            return y
        if self._whole and self._has_all_rows:
            return self._whole.backward(y)
        gathered = self._thin_transpose @ y
        for group in (each for each in self._groups if each.has_rows):
            gathered[group.columns] += group.backward(y)
        return gathered

    def hessian_times(self, z: Array, diagonal: Array) -> Array:
        """With this in place of `SplitForm.diagonal`."""
        product = diagonal * z
        for group in self._groups:
            if (own := group.hessian_times(z)) is not None:
                product[group.columns] += own
        return product

    def factor(self, weight: Array, rho: Array) -> None:
        rows, columns, gains = self.single
        diagonal = self._form.diagonal + weight + totals(columns, rho[rows] * gains**2, len(weight))
        self._reciprocal = np.divide(1, diagonal, out=np.zeros(len(weight)), where=diagonal > 0)
        for group in self._groups:
            group.factor(diagonal, rho)
        self.error = max((group.error for group in self._groups), default=0.0)
        """Of a solve, relatively."""

    def solve(self, rhs: Array) -> Array:
        """Nearly, which is enough for a correction."""
        if self._whole:
            return self._whole.solve(rhs)
        solution = rhs * self._reciprocal
        for group in self._groups:
            solution[group.columns] = group.solve(rhs)
        return solution


def _is_all(index: Array | slice, size: int) -> bool:
    return isinstance(index, slice) and index == slice(0, size)


def _groups(form: SplitForm, wide: Array) -> Iterator[Cells]:
    rows = form.matrix[wide]
    squares = form.squares[np.diff(form.squares.indptr) > 0]
    crossed = np.flatnonzero(np.diff(form.cross.indptr))
    if not (len(wide) or squares.nnz or len(crossed)):
        return
    count, cell = _cells(stack_rows([rows, squares], [0, 0], rows.shape[1]), form.cross)
    row_cell, square_cell = (cell[matrix.indices[matrix.indptr[:-1]]] for matrix in (rows, squares))
    width, height, squared = (np.bincount(each, minlength=count) for each in (cell, row_cell, square_cell))
    crossings = totals(cell, np.diff(form.cross.indptr), count)
    nonzeros = totals(row_cell, np.diff(rows.indptr), count) + crossings
    nonzeros += totals(square_cell, np.diff(squares.indptr), count)

    depth = height + squared
    is_low_rank = (crossings == 0) & (2 * depth <= width) & (width > NARROW)
    cells = np.where(is_low_rank, 2 * depth * width, width * (height + width))
    is_dense = (cells <= _CELLS_A_NONZERO * (nonzeros + width)) | (width <= NARROW)
    sizes = np.ceil(
        3 * np.log2(np.stack([width, *np.stack([height, squared]) * (width > NARROW)]) + 1)
    ).astype(int)
    labels = np.ravel_multi_index((is_low_rank, *sizes), (2, 128, 128, 128)) * is_dense
    labels[nonzeros == 0] = -1
    _merge_small(labels, is_low_rank, width, np.where(is_low_rank, depth, height + width))
    for label in np.unique(labels[labels >= 0]):
        is_member = labels == label
        place = np.cumsum(is_member) - 1
        columns, own_rows, own_squares = (_sorted(each, is_member) for each in (cell, row_cell, square_cell))
        members = Members(
            columns,
            wide[own_rows],
            _part(rows, own_rows, columns),
            _part(squares, own_squares, columns),
            _part(form.cross, columns, columns),
            (place[cell[columns]], place[row_cell[own_rows]], place[square_cell[own_squares]]),
        )
        kind = SparseCells if not label else LowRankCells if is_low_rank[is_member][0] else DenseCells
        yield kind(members)


def _merge_small(labels: Array, is_low_rank: Array, width: Array, height: Array) -> None:
    """Join dense groups with neighbouring labels, where the padding costs less than the calls would."""
    last, group = 0, np.zeros(len(labels), bool)

    def cells(members: Array) -> int:
        return int(members.sum() * width[members].max() * height[members].max())

    for label in np.unique(labels[labels > 0]):
        own = labels == label
        is_alike = group.any() and is_low_rank[own][0] == is_low_rank[group][0]
        if is_alike and cells(own | group) - cells(own) - cells(group) < _CELLS_A_GROUP:
            labels[own], group = last, own | group
        else:
            last, group = label, own


def _cells(rows: Sparse, cross: Sparse) -> tuple[int, Array]:
    """How many there are, and each column's."""
    height, width = rows.shape
    graph = stack_rows([cross, rows], [0, 0], width + height)
    count, label = connected_components(graph, connection="weak")
    return count, label[:width]


def _sorted(cell: Array, is_member: Array) -> Array:
    """The items of the member cells, in the order of those."""
    items = np.flatnonzero(is_member[cell])
    return items[np.argsort(cell[items], kind="stable")]


def _part(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    """These rows, which have entries only in these columns."""
    part = matrix if np.array_equal(rows, np.arange(matrix.shape[0])) else matrix[rows]
    if np.array_equal(columns, np.arange(matrix.shape[1])):
        return part
    position = np.zeros(matrix.shape[1], part.indices.dtype)
    position[columns] = np.arange(len(columns))
    return sp.csr_array((part.data, position[part.indices], part.indptr), (len(rows), len(columns)))
