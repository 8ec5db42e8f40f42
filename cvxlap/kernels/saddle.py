"""A batch of nodes' optimality conditions, laid out as `0 in F(w) + stairs'(w)`.

`w` has a line of slots for each node: its columns, then the duals of its *dualized* rows, each
padded with slots fixed at zero. The other rows are smooth and enter `F` by their gradient.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, Sparse, totals
from cvxlap.kernels.composite import Composite
from cvxlap.kernels.folding import Folded
from cvxlap.kernels.rows import RowFunctions, is_kinked
from cvxlap.kernels.staircase import Staircase, build_ladder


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
        self.rows, self.matrix = model.rows.compress(members), model.matrix[members]
        self.lines, self._columns = Lines(model.row_owner[members], len(model.nodes)), columns
        self.functions = RowFunctions(self.rows)
        cells = self.lines.shape[0] * self.lines.shape[1] * columns.shape[1]
        self._transpose = None if 0 < cells < 2.5 * self.matrix.nnz else self.matrix.T

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def dense(self) -> Array:
        """Shaped (nodes, rows, columns)."""
        return densify(self.matrix, self.lines, self._columns)

    def times(self, z: Array) -> Array:
        """From lines of columns to flat rows."""
        if self._transpose is None:
            return self.lines.flat(np.matvec(self.dense, z))
        return self.matrix @ self._columns.flat(z)

    def gradient(self, slopes: Array) -> Array:
        """From flat rows to lines of columns."""
        if self._transpose is None:
            return np.vecmat(self.lines.padded(slopes), self.dense)
        return self._columns.padded(self._transpose @ slopes)


def densify(matrix: Sparse, rows: Lines, columns: Lines) -> Array:
    dense = np.zeros((*rows.shape, columns.shape[1]))
    places = np.repeat(rows.place * columns.shape[1], np.diff(matrix.indptr))
    places += columns.rank[matrix.indices]
    dense.ravel()[places] = matrix.data
    return dense


class Evaluation(NamedTuple):
    residual: Array
    """`F(w)` for the blocks alone, without the proximal term."""
    force: Array
    """By column, the size of the terms that make up its residual."""
    smooth_arguments: Array
    smooth_slopes: Array
    dualized_arguments: Array


class Saddle:
    def __init__(self, model: Composite, dualize_all: bool) -> None:
        self.folded = folded = Folded(model)
        self.columns = Lines(model.column_owner, len(model.nodes))
        self.is_dualized = ~folded.mask & (dualize_all | is_kinked(model.rows))
        self.dualized = RowSet(model, self.is_dualized, self.columns)
        self.smooth = RowSet(model, ~folded.mask & ~self.is_dualized, self.columns)
        self.width = self.columns.shape[1]
        self.shape = len(model.nodes), self.width + self.dualized.lines.shape[1]
        self.delta, self.offset = (
            self.dualized.lines.padded(self.dualized.rows[f].copy()) for f in ("delta", "offset")
        )
        self._separable = self.columns.padded(folded.curvature)
        self.curvature = self._separable + self.columns.padded(model.quadratic.diagonal())
        """The diagonal of the Hessian, without the smooth rows."""

        self.contradictory = model.count(model.column_owner, folded.contradictory) > 0
        lower = self.slots(folded.lower, self.dualized.rows["lower"])
        upper = self.slots(folded.upper, self.dualized.rows["upper"])
        column, knot, left, right = folded.kinks
        slot = model.column_owner[column] * self.shape[1] + self.columns.rank[column]
        ladder = build_ladder(lower.ravel(), upper.ravel(), (slot, knot, left, right))
        self.stairs = Staircase(ladder.reshape(-1, *self.shape))
        self._data_force = self.columns.padded(totals(column, right - left, len(model.linear)))
        if len(self.smooth):
            # Slopes that cancel in a sum still leave their rounding behind.
            functions = self.smooth.functions
            slopes = functions.derivative(
                functions.offset if functions.quadratic else functions.offset.clip(max=5), 1
            )
            self._data_force += 1e-3 * self.columns.padded(abs(self.smooth.matrix).T @ np.abs(slopes))
        self.reprice(model)

    def reprice(self, model: Composite) -> None:
        self.model = model
        self._linear = self.columns.padded(model.linear + self.folded.linear)
        self._fixed_force = self._data_force + np.abs(self._linear)

    def slots(self, columns: Array, duals: Array) -> Array:
        """`w` from flat values."""
        return np.concatenate([self.columns.padded(columns), self.dualized.lines.padded(duals)], axis=1)

    def evaluate(self, w: Array) -> Evaluation:
        z, y = w[:, : self.width], w[:, self.width :]
        terms, smooth, slopes, dualized = [], np.zeros(0), np.zeros(0), np.zeros(0)
        residual, force = np.empty(self.shape), self._fixed_force
        if self.model.quadratic.nnz:
            terms.append(self.columns.padded(self.model.quadratic @ self.columns.flat(z)))
        if len(self.smooth):
            smooth = self.smooth.times(z) + self.smooth.functions.offset
            slopes = self.smooth.functions.derivative(smooth, 1)
            terms.append(self.smooth.gradient(slopes))
        if y.size:
            dualized = self.dualized.times(z) + self.dualized.functions.offset
            terms.append(self.dualized.gradient(self.dualized.lines.flat(y)))
            residual[:, self.width :] = self.delta * y - self.dualized.lines.padded(dualized)
        gradient = self._linear + self._separable * z
        for term in terms:
            gradient += term
            force = force + np.abs(term)
        residual[:, : self.width] = gradient
        return Evaluation(residual, force, smooth, slopes, dualized)

    def value(self, z: Array, at: Evaluation) -> float:
        """`f` at flat columns."""
        model = self.model
        value = model.constant.sum() + z @ model.linear + self.folded.value(z)
        if model.quadratic.nnz:
            value += 0.5 * z @ (model.quadratic @ z)
        for rows, arguments in ((self.smooth, at.smooth_arguments), (self.dualized, at.dualized_arguments)):
            if len(rows):
                value += rows.functions.derivative(arguments, 0).sum()
        return float(value)


def line_maxima(lines: Array) -> Array:
    """As a column. NumPy is slow to reduce short lines, so those are turned first."""
    if lines.shape[1] > 32:
        return lines.max(axis=1, keepdims=True)
    return np.ascontiguousarray(lines.T).max(axis=0)[:, None]
