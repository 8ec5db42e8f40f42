"""The array form of a group of blocks, which most kernels read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, concatenated_ranges, entrywise_square, maxima
from cvxlap.functions.base import join_rows
from cvxlap.functions.sums import RowFunctions

CONTINUOUS, INTEGER, BOOLEAN = 0, 1, 2


class Selection(NamedTuple):
    columns: Array
    rows: Array
    entries: Array


@dataclass(frozen=True, eq=False)
class Composite:
    """`f(z) = sum(constant) + linear @ z + z @ quadratic @ z / 2 + sum(rows(matrix @ z + offset))`.

    The coupled entries are `x = entry_sign * z[entry_column]`; other columns are private. Each
    column, row and entry has an owner, which is a position in `nodes`, and nothing ties two owners.
    """

    nodes: Array
    constant: Array
    linear: Array
    quadratic: Sparse
    integrality: Array
    column_owner: Array
    matrix: Sparse
    rows: Array
    row_owner: Array
    entry_column: Array
    entry_sign: Array
    entry_owner: Array

    @cached_property
    def coupled(self) -> Array:
        """Which columns are entries of `x`."""
        return np.bincount(self.entry_column, self.entry_sign != 0, len(self.linear)) > 0

    @cached_property
    def functions(self) -> RowFunctions:
        return RowFunctions(self.rows)

    def value(self, z: Array) -> float:
        rows = self.functions.values(self.matrix @ z + self.functions.offset)
        return float(self.constant.sum() + z @ (self.linear + 0.5 * (self.quadratic @ z)) + rows.sum())

    def typical_curvature(self, z: Array | None = None) -> Array:
        """By column, a rough guess that scales as a second derivative does. `z` shows where it is flat."""
        matrix, functions = self.matrix, self.functions
        bend = functions.typical_curvature(None if z is None else matrix @ z + functions.offset)
        return self.quadratic.diagonal() + entrywise_square(matrix).T @ bend

    def count(self, owner: Array, amounts: Array | None = None) -> Array:
        """A total for each node."""
        return np.bincount(owner, amounts, len(self.nodes))

    def largest(self, owner: Array, amounts: Array) -> Array:
        """The largest magnitude for each node."""
        return maxima(owner, np.abs(amounts), len(self.nodes))

    @cached_property
    def _runs(self) -> list[tuple[Array, Array]]:
        counts = map(self.count, (self.column_owner, self.row_owner, self.entry_owner))
        return [(np.cumsum(count) - count, count) for count in counts]

    def select(self, owners: Array) -> Selection:
        """What belongs to these owners. This, like `take`, needs all three sorted by owner."""
        return Selection(*(concatenated_ranges(start[owners], count[owners]) for start, count in self._runs))

    def take(self, owners: Array) -> "Composite":
        columns, rows, entries = self.select(owners)
        column_owner, row_owner, entry_owner = (
            np.repeat(np.arange(len(owners)), count[owners]) for _, count in self._runs
        )
        starts, widths = (part[owners] for part in self._runs[0])
        shift = starts - (np.cumsum(widths) - widths)

        def narrowed(matrix: Sparse, owner: Array) -> Sparse:
            shifts = np.repeat(shift[owner].astype(matrix.indices.dtype), np.diff(matrix.indptr))
            return sp.csr_array(
                (matrix.data, matrix.indices - shifts, matrix.indptr), (len(owner), len(columns))
            )

        return Composite(
            nodes=self.nodes[owners],
            constant=self.constant[owners],
            linear=self.linear[columns],
            quadratic=narrowed(self.quadratic[columns], column_owner),
            integrality=self.integrality[columns],
            column_owner=column_owner,
            matrix=narrowed(self.matrix[rows], row_owner),
            rows=self.rows.take(rows),
            row_owner=row_owner,
            entry_column=self.entry_column[entries] - shift[entry_owner],
            entry_sign=self.entry_sign[entries],
            entry_owner=entry_owner,
        )

    def reordered(self, columns: Array, rows: Array) -> "Composite":
        position = np.empty(len(columns), self.matrix.indices.dtype)
        position[columns] = np.arange(len(columns))
        unmoved = np.array_equal(position, np.arange(len(columns)))

        def renumbered(matrix: Sparse) -> Sparse:
            if unmoved:
                return matrix
            return sp.csr_array((matrix.data, position[matrix.indices], matrix.indptr), matrix.shape)

        return replace(
            self,
            linear=self.linear[columns],
            quadratic=renumbered(self.quadratic[columns]),
            integrality=self.integrality[columns],
            column_owner=self.column_owner[columns],
            matrix=renumbered(self.matrix[rows]),
            rows=self.rows.take(rows),
            row_owner=self.row_owner[rows],
            entry_column=position[self.entry_column],
        )


def concatenate(models: Sequence[Composite]) -> Composite:
    if len(models) == 1:
        return models[0]
    first_owner = np.cumsum([0] + [len(model.nodes) for model in models])
    first_column = np.cumsum([0] + [len(model.linear) for model in models])

    def joined(field: str, shifts: Array | None = None) -> Array:
        pieces = [getattr(model, field) for model in models]
        whole = np.concatenate(pieces)
        return whole if shifts is None else whole + np.repeat(shifts[:-1], [len(piece) for piece in pieces])

    return Composite(
        nodes=joined("nodes"),
        constant=joined("constant"),
        linear=joined("linear"),
        quadratic=stack_rows([model.quadratic for model in models], first_column[:-1], first_column[-1]),
        integrality=joined("integrality"),
        column_owner=joined("column_owner", first_owner),
        matrix=stack_rows([model.matrix for model in models], first_column[:-1], first_column[-1]),
        rows=join_rows([model.rows for model in models]),
        row_owner=joined("row_owner", first_owner),
        entry_column=joined("entry_column", first_column),
        entry_sign=joined("entry_sign"),
        entry_owner=joined("entry_owner", first_owner),
    )


def widened(model: Composite, width: int) -> Composite:
    """A model of one node, with unused columns after its own."""
    padding = 0, width - len(model.linear)
    quadratic = model.quadratic
    return replace(
        model,
        linear=np.pad(model.linear, padding),
        quadratic=sp.csr_array(
            (quadratic.data, quadratic.indices, np.pad(quadratic.indptr, padding, "edge")), (width, width)
        ),
        integrality=np.pad(model.integrality, padding),
        column_owner=np.zeros(width, int),
        matrix=stack_rows([model.matrix], [0], width),
    )


def stack_rows(matrices: Sequence[Any], shifts: Sequence[int] | Array, width: int) -> Sparse:
    """One matrix above another, each moved right by its shift. SciPy's own is slow on many pieces."""
    if not matrices:
        return sp.csr_array((0, width))
    lengths = np.concatenate([[0], *(np.diff(matrix.indptr) for matrix in matrices)])
    pointers = np.cumsum(lengths)
    index = np.int32 if max(width, pointers[-1]) < 2**31 else np.int64
    indices = [
        m.indices + index(shift) if shift else m.indices for m, shift in zip(matrices, shifts, strict=True)
    ]
    data = np.concatenate([matrix.data for matrix in matrices])
    return sp.csr_array(
        (data, np.concatenate(indices, dtype=index), pointers.astype(index)), (len(lengths) - 1, width)
    )
