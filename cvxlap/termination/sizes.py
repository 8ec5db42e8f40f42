"""The least size of each column, from the data and from the columns that are like it."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array, concatenated_ranges, entry_rows, entrywise_square, group_largest
from cvxlap.functions.base import has_exponent
from cvxlap.functions.negated_log import NegatedLog
from cvxlap.functions.negated_log_det import NegatedLogDet
from cvxlap.functions.piecewise import is_inequality
from cvxlap.functions.rows import ties
from cvxlap.model.composite import Composite
from cvxlap.stiffness import reciprocal
from cvxlap.termination.kkt import OF_NEIGHBOURS, absolute

_NOISE = 1e-10  # Of the longest length. Data that a solver has produced has such numbers for its zeros.


class Lengths:
    """Those that the offsets and the linear costs show, in models with this one's matrices."""

    def __init__(self, model: Composite, rows: Array | slice = slice(None)) -> None:
        """Only these `rows` are read."""
        matrix, self._rows = model.matrix if isinstance(rows, slice) else model.matrix[rows], rows
        self._by_row = reciprocal(absolute(matrix) @ np.ones(len(model.linear)))
        self._by_column, own = reciprocal(model.quadratic.diagonal()), model.rows[rows]
        self._of_exponents = self._by_row[has_exponent(own)]
        # A logarithm with a linear cost is least at its weight over that.
        logs = np.flatnonzero(own.spread(np.isin(own.table["kind"], (NegatedLog.kind, NegatedLogDet.kind))))
        counts = matrix.indptr[logs + 1] - matrix.indptr[logs]
        self._in_logs = matrix.indices[concatenated_ranges(matrix.indptr[logs], counts)]
        self._weights = own[logs]["weight"].repeat(counts)

    def shortest(self, q: Array, b: Array) -> float:
        """It is at most one. A solution of zero is measured against it."""
        of_rows, of_logs = np.abs(b[self._rows]) * self._by_row, reciprocal(np.abs(q[self._in_logs]))
        lengths = np.concatenate(
            [of_rows, np.abs(q) * self._by_column, self._of_exponents, self._weights * of_logs]
        ).clip(max=1)
        return lengths.min(initial=1, where=lengths > _NOISE * lengths.max(initial=0))


def shortest_of(models: list[Composite], stride: int) -> float:
    """By one in so many of the rows that have an offset."""
    lengths = ((Lengths(each, np.flatnonzero(each.rows.offset)[::stride]), each) for each in models)
    return min((own.shortest(each.linear, each.rows.offset) for own, each in lengths), default=1)


class NaturalSizes:
    """For each column, the value at which it would matter as much as the offsets of its rows."""

    def __init__(self, model: Composite) -> None:
        self._counts = ~is_inequality(model.rows)  # A bound may be far off.
        self._transpose = absolute(model.matrix).T
        self._weights = reciprocal(self._counts @ entrywise_square(model.matrix))

    def of(self, b: Array, group: Array) -> Array:
        """A column with no data of its own takes the least in its group."""
        own = self._weights * (self._transpose @ (self._counts * np.abs(b)))
        return np.where(own > 0, own, reciprocal(group_largest(group, reciprocal(own))))


def floors(typical: Array, shortest: float) -> Array:
    return OF_NEIGHBOURS * typical.clip(min=shortest)


def independent_parts(matrix: sp.csr_array, tie: Array, quadratic: sp.csr_array) -> tuple[Array, Array]:
    """A number for each column and for each row. Rows with one number in `tie` count as one."""
    width, count = matrix.shape[1], matrix.shape[1] + len(tie)
    heads = np.concatenate([matrix.indices, quadratic.indices])
    tails = np.concatenate([width + tie[entry_rows(matrix)], entry_rows(quadratic)])
    pointers = np.append(0, np.bincount(tails, minlength=count).cumsum())
    graph = sp.csr_array((np.ones(len(heads)), np.roll(heads, quadratic.nnz), pointers), (count, count))
    labels = connected_components(graph, directed=False)[1]
    return labels[:width], labels[width + tie]


def parts_of(model: Composite, quadratic: sp.csr_array) -> Array:
    return independent_parts(model.matrix, ties(model.rows), quadratic)[0]
