"""A batch's columns and rows, arranged with one line for each node."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, is_uniform
from cvxlap.functions.rows import Rows
from cvxlap.functions.sums import RowFunctions
from cvxlap.model.composite import Composite

_CALL_IN_CELLS = 400  # A dense product calls BLAS once a node, which costs about as much as so many cells.


class Lines:
    """Moves flat items, sorted by owner, into one zero-padded line for each owner, and back."""

    def __init__(self, owner: Array, count: int) -> None:
        self.owner, self._sizes = owner, np.bincount(owner, minlength=count)
        self.shape = count, int(self._sizes.max())
        self.is_full = len(owner) == count * self.shape[1]

    @property
    def starts(self) -> Array:
        return np.cumsum(self._sizes) - self._sizes

    @property
    def rank(self) -> Array:
        return np.arange(len(self.owner)) - self.starts.repeat(self._sizes)

    @cached_property
    def place(self) -> Array:
        return self.rank + (np.arange(self.shape[0]) * self.shape[1]).repeat(self._sizes)

    def padded(self, flat: Array) -> Array:
        if self.is_full:
            return flat.reshape(self.shape)
        lines = np.zeros(self.shape)
        lines.ravel()[self.place] = flat
        return lines

    def flat(self, lines: Array) -> Array:
        return lines.ravel() if self.is_full else lines.ravel()[self.place]


class RowSet:
    """Some of a model's rows, whose coefficients multiply as sparse or as dense, whichever is faster."""

    def __init__(self, model: Composite, members: Array, columns: Lines) -> None:
        self._model, self._members, self.columns = model, members, columns
        self._count, (nodes, depth) = len(self.lines.owner), self.lines.shape
        nonzeros = np.diff(model.matrix.indptr) @ members.astype(np.int64)
        self._is_dense = nodes * (depth * columns.shape[1] + _CALL_IN_CELLS) < 2.5 * nonzeros

    def __len__(self) -> int:
        return self._count

    @cached_property
    def lines(self) -> Lines:
        return Lines(self._model.row_owner[self._members], len(self._model.nodes))

    @cached_property
    def rows(self) -> Rows:
        return self._model.rows[self._members]

    @cached_property
    def functions(self) -> RowFunctions:
        return RowFunctions(self.rows)

    @cached_property
    def matrix(self) -> Sparse:
        return self._model.matrix[self._members]

    @cached_property
    def _transpose(self) -> Sparse:
        return self.matrix.T

    def forget(self) -> None:
        """Free its copies of the data. They are made again if they are needed."""
        for name in ("matrix", "dense", "_transpose", "_common", "lines", "rows", "functions"):
            vars(self).pop(name, None)
        self._is_dense = False  # For one product, the sparse form is the quicker to make.

    @cached_property
    def dense(self) -> Array:
        """Shaped (nodes, rows, columns). If every node has the same, they share their memory."""
        count, depth = self.lines.shape
        matrix = self._model.matrix[self._members] if self._is_dense else self.matrix
        if self.lines.is_full and self.columns.is_full and _repeats(matrix, count):
            first = matrix[:depth, : self.columns.shape[1]].toarray()
            return np.broadcast_to(first, (count, *first.shape))
        return densify(matrix, self.lines, self.columns)

    @cached_property
    def _common(self) -> Array | None:
        """The coefficients, if one matrix product serves all nodes."""
        return self.dense[0] if len(self.dense) == 1 or not self.dense.strides[0] else None

    def gram(self, weights: Array, nodes: Array | slice) -> Array:
        """For each of these nodes, the sum of its rows' outer products with these weights."""
        if self._is_dense or not (self.columns.is_full and isinstance(nodes, slice)):
            design = self.dense[nodes]
            return design.mT @ (self.lines.padded(weights)[nodes][:, :, None] * design)
        lines, is_even = local_rows(self.matrix, self.lines, self.columns), is_uniform(weights)
        sums = self._transpose @ (lines if is_even else weights[:, None] * lines)
        sums *= weights[0] if is_even else 1
        return sums.reshape(*self.columns.shape, -1)

    def forward(self, z: Array) -> Array:
        """From lines of columns to lines of rows."""
        return np.matvec(self.dense, z) if self._common is None else z @ self._common.T

    def backward(self, slopes: Array) -> Array:
        """From lines of rows to lines of columns."""
        return np.vecmat(slopes, self.dense) if self._common is None else slopes @ self._common

    def times(self, z: Array) -> Array:
        """From lines of columns to flat rows."""
        if self._is_dense:
            return self.lines.flat(self.forward(z))
        return self.matrix @ self.columns.flat(z)

    def gradient(self, slopes: Array) -> Array:
        """From flat rows to lines of columns."""
        if self._is_dense:
            return self.backward(self.lines.padded(slopes))
        return self.columns.padded(self._transpose @ slopes)


def _repeats(matrix: Sparse, count: int) -> bool:
    """Whether it has so many equal blocks along its diagonal."""
    if count == 1 or not matrix.nnz or matrix.nnz % count:
        return False
    data, lengths, indices = (
        each.reshape(count, -1) for each in (matrix.data, np.diff(matrix.indptr), matrix.indices)
    )
    if not (np.array_equal(data[0], data[-1]) and (data == data[0]).all() and (lengths == lengths[0]).all()):
        return False
    return bool((np.diff(indices, axis=0) == matrix.shape[1] // count).all())


def densify(matrix: Sparse, rows: Lines, columns: Lines) -> Array:
    """A new array, which its owner may change."""
    lines, width = local_rows(matrix, rows, columns), columns.shape[1]
    if rows.is_full and not np.may_share_memory(lines, matrix.data):
        return lines.reshape(*rows.shape, width)
    dense = np.zeros((rows.shape[0] * rows.shape[1], width))
    dense[rows.place] = lines
    return dense.reshape(*rows.shape, width)


def local_rows(matrix: Sparse, rows: Lines, columns: Lines) -> Array:
    """Each row, on its own node's columns. It may be a view of the matrix."""
    width, lengths = columns.shape[1], np.diff(matrix.indptr)
    if matrix.nnz == len(lengths) * width and matrix.has_sorted_indices:  # Every cell is there, in order.
        return matrix.data.reshape(-1, width)
    firsts = columns.starts.astype(matrix.indices.dtype)[rows.owner].repeat(lengths)
    local = np.subtract(matrix.indices, firsts, out=firsts)
    return sp.csr_array((matrix.data, local, matrix.indptr), (len(lengths), width)).toarray()
