"""The array form of a group of blocks, which most kernels read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import (
    Array,
    Sparse,
    as_index,
    concatenated_ranges,
    entrywise_square,
    index_type,
    maxima,
    where,
)
from cvxlap.errors import LINKS
from cvxlap.functions.rows import Rows, join_rows, make_rows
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
    rows: Rows
    row_owner: Array
    entry_column: Array
    entry_sign: Array
    entry_owner: Array

    @cached_property
    def coupled(self) -> Array:
        """Which columns are entries of `x`."""
        is_entry = np.zeros(len(self.linear), bool)
        is_entry[self.entry_column[where(self.entry_sign != 0)]] = True
        return is_entry

    @cached_property
    def functions(self) -> RowFunctions:
        return RowFunctions(self.rows)

    @property
    def is_finite(self) -> bool:
        table = self.rows.table
        numbers = self.matrix.data, self.quadratic.data, self.rows.offset, table["weight"], table["delta"]
        return bool(np.isfinite(sum(each.sum() for each in numbers)) and not np.isnan(table["upper"]).any())

    def value(self, z: Array) -> float:
        rows = self.functions.values(self.matrix @ z + self.functions.offset)
        return float(self.constant.sum() + z @ (self.linear + 0.5 * (self.quadratic @ z)) + rows.sum())

    def typical_curvature(self, z: Array | None = None) -> Array:
        """By column, a rough guess that scales as a second derivative does. `z` shows where it is flat."""
        matrix, functions = self.matrix, RowFunctions(self.rows) if z is None else self.functions
        second_derivative = functions.typical_curvature(None if z is None else matrix @ z + functions.offset)
        return self.quadratic.diagonal() + entrywise_square(matrix).T @ second_derivative

    def without_quadratic(self) -> "Composite":
        return replace(self, quadratic=sp.csr_array(self.quadratic.shape))

    def count(self, owner: Array, amounts: Array | None = None) -> Array:
        """A total for each node."""
        return np.bincount(owner, amounts, len(self.nodes))

    def largest(self, owner: Array, amounts: Array) -> Array:
        """The largest magnitude for each node."""
        return maxima(owner, np.abs(amounts), len(self.nodes))

    @cached_property
    def _runs(self) -> list[tuple[Array, Array]]:
        """The first and the count of each node's columns, rows and entries."""
        owners, nodes = (self.column_owner, self.row_owner, self.entry_owner), np.arange(len(self.nodes) + 1)
        bounds = (owner.searchsorted(nodes.astype(owner.dtype)) for owner in owners)
        return [(each[:-1], np.diff(each)) for each in bounds]

    def nonzeros(self) -> Array:
        """In each node's rows, which must be sorted by owner."""
        return np.diff(self.matrix.indptr[np.append(self._runs[1][0], len(self.rows))]).astype(np.intp)

    def spans(self, owners: Array) -> tuple[Array | slice, ...]:
        """`select`, as slices if the owners are consecutive."""
        if not isinstance(as_index(owners), slice):
            return self.select(owners)
        first, last = owners[0], owners[-1]
        return tuple(slice(int(start[first]), int(start[last] + count[last])) for start, count in self._runs)

    def select(self, owners: Array) -> Selection:
        """What belongs to these owners. This, like `take`, needs all three sorted by owner."""
        return Selection(*(concatenated_ranges(start[owners], count[owners]) for start, count in self._runs))

    def take(self, owners: Array, may_share: bool = False) -> "Composite":
        """If it `may_share` this model's arrays, it keeps all of them alive."""
        columns, rows, entries = self.spans(owners) if may_share else self.select(owners)
        numbers, (widths, heights, sizes) = np.arange(len(owners)), (count[owners] for _, count in self._runs)
        column_owner, row_owner = numbers.repeat(widths), numbers.astype(np.int32).repeat(heights)
        entry_owner = column_owner if np.array_equal(widths, sizes) else numbers.repeat(sizes)
        shift, width = self._runs[0][0][owners] - (np.cumsum(widths) - widths), len(column_owner)

        def narrowed(matrix: Sparse, lines: Array | slice, owner: Array) -> Sparse:
            if isinstance(lines, slice):
                return _block(matrix, lines, int(shift[0]), width)
            matrix = matrix[lines]
            matrix.indices -= np.repeat(shift[owner].astype(matrix.indices.dtype), np.diff(matrix.indptr))
            return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (len(owner), width))

        return Composite(
            nodes=self.nodes[owners],
            constant=self.constant[owners],
            linear=self.linear[columns],
            quadratic=narrowed(self.quadratic, columns, column_owner),
            integrality=self.integrality[columns],
            column_owner=column_owner,
            matrix=narrowed(self.matrix, rows, row_owner),
            rows=self.rows[rows],
            row_owner=row_owner,
            entry_column=self.entry_column[entries] - shift.repeat(sizes),
            entry_sign=self.entry_sign[entries],
            entry_owner=entry_owner,
        )

    def sharing(self, other: "Composite") -> "Composite":
        """The same, on the other's index arrays wherever those begin alike, as they do for like nodes."""

        def shared(own: Array, others: Array) -> Array:
            is_same = own.dtype == others.dtype and np.array_equal(own, others[: len(own)])
            return others[: len(own)] if is_same else own

        for own, others in ((self.matrix, other.matrix), (self.quadratic, other.quadratic)):
            if own.has_sorted_indices and others.has_sorted_indices:  # Or SciPy may sort them in place.
                own.indices, own.indptr = (
                    shared(own.indices, others.indices),
                    shared(own.indptr, others.indptr),
                )
        names = "column_owner", "row_owner", "entry_column", "entry_owner"
        fields: dict[str, Any] = {name: shared(getattr(self, name), getattr(other, name)) for name in names}
        return replace(self, **fields)

    def reordered(self, columns: Array | None, rows: Array | None) -> "Composite":
        """Each is an order, or None to leave them as they are."""
        model = self
        if rows is not None:
            model = replace(
                model, matrix=self.matrix[rows], rows=self.rows[rows], row_owner=self.row_owner[rows]
            )
        if columns is None:
            return model
        position = np.empty(len(columns), self.matrix.indices.dtype)
        position[columns] = np.arange(len(columns))

        def renumbered(matrix: Sparse) -> Sparse:
            return sp.csr_array((matrix.data.copy(), position[matrix.indices], matrix.indptr), matrix.shape)

        return replace(
            model,
            linear=self.linear[columns],
            quadratic=renumbered(self.quadratic[columns]),
            integrality=self.integrality[columns],
            column_owner=self.column_owner[columns],
            matrix=renumbered(model.matrix),
            entry_column=position[self.entry_column],
        )


def _block(matrix: Sparse, lines: slice, first_column: int, width: int) -> Sparse:
    """It shares the matrix's values, which SciPy's constructor would copy."""
    pointers, block = (
        matrix.indptr[lines.start : lines.stop + 1],
        sp.csr_array((lines.stop - lines.start, width)),
    )
    entries = slice(pointers[0], pointers[-1])
    block.data, block.indptr = matrix.data[entries], pointers - pointers[0]
    block.indices = matrix.indices[entries] - first_column
    return block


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


def links_alone(size: int) -> Composite:
    """With no rows yet, and a column for each entry."""
    return Composite(
        nodes=np.array([LINKS]),
        constant=np.zeros(1),
        linear=np.zeros(size),
        quadratic=sp.csr_array((size, size)),
        integrality=np.zeros(size, np.int8),
        column_owner=np.zeros(size, int),
        matrix=sp.csr_array((0, size)),
        rows=make_rows(np.zeros(0)),
        row_owner=np.zeros(0, int),
        entry_column=np.arange(size),
        entry_sign=np.ones(size),
        entry_owner=np.zeros(size, int),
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
    height, count = sum(len(m.indptr) - 1 for m in matrices), sum(len(m.data) for m in matrices)
    index = index_type(max(width, count))
    pointers, indices, row, entry = np.zeros(height + 1, index), np.empty(count, index), 1, 0
    for matrix, shift in zip(matrices, shifts, strict=True):
        rows, entries = slice(row, row + len(matrix.indptr) - 1), slice(entry, entry + len(matrix.data))
        np.add(matrix.indptr[1:], index(entry), out=pointers[rows], casting="same_kind")
        np.add(matrix.indices, index(shift), out=indices[entries], casting="same_kind")
        row, entry = rows.stop, entries.stop
    return sp.csr_array((np.concatenate([m.data for m in matrices]), indices, pointers), (height, width))
