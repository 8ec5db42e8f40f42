"""A batch's columns and rows, arranged with one line for each node."""

from functools import cached_property

import numpy as np

from cvxlap.arrays import Array, Sparse
from cvxlap.functions.sums import RowFunctions
from cvxlap.kernels.composite.model import Composite


class Lines:
    """Moves flat items, sorted by owner, into one zero-padded line for each owner, and back."""

    def __init__(self, owner: Array, count: int) -> None:
        sizes = np.bincount(owner, minlength=count)
        self.owner, self.rank = owner, np.arange(len(owner)) - (np.cumsum(sizes) - sizes)[owner]
        self.shape = count, int(sizes.max())
        self.place = owner * self.shape[1] + self.rank
        self._full = len(owner) == count * self.shape[1]

    def padded(self, flat: Array) -> Array:
        if self._full:
            return flat.reshape(self.shape)
        lines = np.zeros(self.shape)
        lines.ravel()[self.place] = flat
        return lines

    def flat(self, lines: Array) -> Array:
        return lines.ravel() if self._full else lines.ravel()[self.place]


class RowSet:
    """Some of a model's rows, whose coefficients multiply as sparse or as dense, whichever is faster."""

    def __init__(self, model: Composite, members: Array, columns: Lines) -> None:
        self._model, self._members = model, members
        self.lines, self.columns = Lines(model.row_owner[members], len(model.nodes)), columns
        self.functions = RowFunctions(self.rows)
        cells = self.lines.shape[0] * self.lines.shape[1] * columns.shape[1]
        self._is_dense = cells < 2.5 * np.diff(model.matrix.indptr)[members].sum()

    def __len__(self) -> int:
        return len(self.lines.owner)

    @property
    def rows(self) -> Array:
        return self._model.rows.compress(self._members)

    @cached_property
    def matrix(self) -> Sparse:
        return self._model.matrix[self._members]

    @cached_property
    def _transpose(self) -> Sparse:
        return self.matrix.T

    def forget(self) -> None:
        """Free the copies of the coefficients. They are made again if they are needed."""
        for name in ("matrix", "dense", "_transpose", "_common"):
            vars(self).pop(name, None)

    @cached_property
    def dense(self) -> Array:
        """Shaped (nodes, rows, columns)."""
        return densify(self._model.matrix[self._members], self.lines, self.columns)

    @cached_property
    def _common(self) -> Array | None:
        """The coefficients, if every node has the same. One matrix product then serves them all."""
        dense = self.dense
        return dense[0] if np.array_equal(dense[0], dense[-1]) and (dense == dense[0]).all() else None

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


def densify(matrix: Sparse, rows: Lines, columns: Lines) -> Array:
    dense = np.zeros((*rows.shape, columns.shape[1]))
    places = np.repeat(rows.place * columns.shape[1], np.diff(matrix.indptr))
    places += columns.rank[matrix.indices]
    dense.ravel()[places] = matrix.data
    return dense
