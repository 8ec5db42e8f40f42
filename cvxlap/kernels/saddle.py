"""A batch of nodes' optimality conditions, laid out as `0 in F(w) + stairs'(w)`.

`w` has a line of slots for each node: its columns, then the duals of its *dualized* rows, each
padded with slots fixed at zero. The other rows are smooth and enter `F` by their gradient.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse
from cvxlap.kernels.composite import Composite, entry_rows
from cvxlap.kernels.folding import Folded
from cvxlap.kernels.rows import RowFunctions, is_kinked
from cvxlap.kernels.staircase import Staircase, build_ladder


class Evaluation(NamedTuple):
    residual: Array
    """`F(w)` for the blocks alone, without the proximal term."""
    force: Array
    """The largest term of each node's gradient."""
    smooth_arguments: Array
    dualized_arguments: Array


class Saddle:
    def __init__(self, model: Composite, dualize_all: bool) -> None:
        self.model, self.folded = model, Folded(model)
        self.dualized = ~self.folded.mask & (dualize_all | is_kinked(model.rows))
        smooth = ~self.folded.mask & ~self.dualized
        self.row_owner, self.smooth_owner = model.row_owner[self.dualized], model.row_owner[smooth]
        self.column_rank, self.row_rank = ranks(model.column_owner), ranks(self.row_owner)
        self.width = int(self.column_rank.max()) + 1
        self.shape = len(model.nodes), self.width + int(self.row_rank.max(initial=-1)) + 1
        self.column_slot = model.column_owner * self.shape[1] + self.column_rank
        self.row_slot = self.row_owner * self.shape[1] + self.width + self.row_rank

        rows = model.rows[self.dualized]
        self.delta = rows["delta"].copy()
        self.matrix, self.functions = model.matrix[self.dualized], RowFunctions(rows)
        self.smooth_matrix, self.smooth = model.matrix[smooth], RowFunctions(model.rows[smooth])
        self._transposes = self.matrix.T, self.smooth_matrix.T
        self.linear = model.linear + self.folded.linear
        self.quadratic: Sparse = sp.csr_array(model.quadratic + sp.diags_array(self.folded.curvature))

        self.contradictory = model.count(model.column_owner, self.folded.lower > self.folded.upper) > 0
        lower, upper = (
            self.spread(self.folded.lower, rows["lower"]),
            self.spread(self.folded.upper, rows["upper"]),
        )
        column, *kinks = self.folded.kinks
        ladder = build_ladder(lower.ravel(), upper.ravel(), (self.column_slot[column], *kinks))
        self.stairs = Staircase(ladder.reshape(-1, *self.shape))
        self._steepest = np.maximum(
            model.largest(model.column_owner, self.linear),
            model.largest(model.column_owner[column], kinks[2] - kinks[1]),
        )

    def spread(self, columns: Array, rows: Array | float = 0.0) -> Array:
        """Flat values for columns and dualized rows, in their slots."""
        if len(columns) == self.shape[0] * self.shape[1]:
            return columns.reshape(self.shape).copy()
        slots = np.zeros(self.shape[0] * self.shape[1])
        slots[self.column_slot], slots[self.row_slot] = columns, rows
        return slots.reshape(self.shape)

    def columns(self, w: Array) -> Array:
        return w.ravel() if len(self.column_slot) == w.size else w.take(self.column_slot)

    def largest(self, columns: Array) -> Array:
        return np.maximum.reduceat(np.abs(columns), np.flatnonzero(self.column_rank == 0))

    def evaluate(self, w: Array) -> Evaluation:
        z, y = self.columns(w), w.take(self.row_slot)
        terms, smooth, dualized = [self.quadratic @ z], np.zeros(0), np.zeros(0)
        if len(self.smooth_owner):
            smooth = self.smooth_matrix @ z + self.smooth.offset
            terms.append(self._transposes[1] @ self.smooth.derivative(smooth, 1))
        if len(y):
            dualized = self.matrix @ z + self.functions.offset
            terms.append(self._transposes[0] @ y)
        force = np.maximum(self._steepest, self.largest(sum(map(np.abs, terms))))  # type: ignore[arg-type]
        return Evaluation(
            self.spread(sum(terms, self.linear), self.delta * y - dualized), force, smooth, dualized
        )

    def value(self, z: Array, at: Evaluation) -> float:
        model = self.model
        rows = self.smooth.derivative(at.smooth_arguments, 0).sum()
        rows += self.functions.derivative(at.dualized_arguments, 0).sum() + self.folded.value(z)
        return float(model.constant.sum() + z @ (model.linear + 0.5 * (model.quadratic @ z)) + rows)

    def padded(self, matrix: Sparse, owner: Array) -> Array:
        """Rows, sorted by owner, as a dense (nodes, rows, width) array."""
        rank = ranks(owner)
        depth = int(rank.max(initial=-1)) + 1
        dense = np.zeros((self.shape[0], depth, self.width))
        starts = (owner * depth + rank) * self.width
        dense.ravel()[starts[entry_rows(matrix)] + self.column_rank[matrix.indices]] = matrix.data
        return dense


def ranks(owner: Array) -> Array:
    """Each item's position among those of its owner, for sorted owners."""
    counts = np.bincount(owner)
    return np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
