"""Sparse rows with no fixed width. SciPy's own cost more to make than a small block does to read."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, concatenated_ranges, index_type, repeated

_FULL = 0.9  # A matrix with this share of nonzeros is taken whole, which is quicker than finding its zeros.


class Coefficients(NamedTuple):
    """The arrays of a CSR matrix. A row may name a column twice, and the entries then add."""

    data: Array
    indices: Array
    indptr: Array

    @staticmethod
    def none(height: int) -> "Coefficients":
        return Coefficients(np.zeros(0), np.zeros(0, np.int32), np.zeros(height + 1, np.int32))

    @staticmethod
    def picking(columns: Array) -> "Coefficients":
        pointers = np.arange(len(columns) + 1, dtype=index_type(len(columns)))
        return Coefficients(repeated(1, len(columns)), columns, pointers)

    @staticmethod
    def of(constant: Any) -> "Coefficients":
        """A dense or sparse matrix."""
        if sp.issparse(constant) or np.count_nonzero(constant) < _FULL * constant.size:
            matrix = sp.csr_array(constant, dtype=float)
            return Coefficients(matrix.data, matrix.indices, matrix.indptr)
        height, width = constant.shape
        pointers = np.arange(height + 1, dtype=index_type(constant.size)) * width
        return Coefficients(
            constant.ravel(), np.tile(np.arange(width, dtype=pointers.dtype), height), pointers
        )

    @staticmethod
    def stacked(parts: Sequence["Coefficients"]) -> "Coefficients":
        data, indices = (np.concatenate([part[field] for part in parts]) for field in (0, 1))
        return Coefficients(data, indices, _pointers(np.concatenate([part.lengths for part in parts])))

    @property
    def height(self) -> int:
        return len(self.indptr) - 1

    @property
    def lengths(self) -> Array:
        return self.indptr[1:] - self.indptr[:-1]

    @property
    def is_selection(self) -> bool:
        """Each row has one entry."""
        return len(self.data) == self.height and bool(np.all(self.indptr[1:] > self.indptr[:-1]))

    @property
    def is_picking(self) -> bool:
        """It is still as `picking` made it, with ones that take no memory."""
        return (
            len(self.data) == self.height > 1
            and not self.data.strides[0]
            and self.data[0] == 1
            and self.is_selection
        )

    def take(self, rows: Array) -> "Coefficients":
        if self.is_picking:
            return Coefficients.picking(self.indices[rows])
        if self.is_selection:
            pointers = np.arange(len(rows) + 1, dtype=index_type(len(rows)))
            return Coefficients(self.data[rows], self.indices[rows], pointers)
        lengths = self.lengths[rows]
        entries = concatenated_ranges(self.indptr[rows], lengths)
        return Coefficients(self.data[entries], self.indices[entries], _pointers(lengths))

    def copies(self, count: int, shift: int) -> "Coefficients":
        """One above another, each `shift` columns right of the last."""
        indices = (self.indices + shift * np.arange(count)[:, None]).ravel()
        return Coefficients(np.tile(self.data, count), indices, _pointers(np.tile(self.lengths, count)))

    def plus(self, other: "Coefficients") -> "Coefficients":
        if not (len(self.data) and len(other.data)):
            return self if len(self.data) else other
        size = len(self.data) + len(other.data)
        data, indices = np.empty(size), np.empty(size, np.result_type(self.indices, other.indices))
        for part, before in ((self, other.indptr[:-1]), (other, self.indptr[1:])):
            places = np.arange(len(part.data)) + before.repeat(part.lengths)
            data[places], indices[places] = part.data, part.indices
        total = Coefficients(data, indices, np.add(self.indptr, other.indptr, dtype=index_type(size)))
        # A recursion such as `s = s + rate * s` would otherwise double the entries at every step.
        is_crowded = size > self.height * (int(indices.max()) - int(indices.min()) + 1)
        return total.merged() if is_crowded else total

    def merged(self) -> "Coefficients":
        matrix = self.to_sparse(int(self.indices.max(initial=0)) + 1).copy()
        matrix.sum_duplicates()
        return Coefficients(matrix.data, matrix.indices, matrix.indptr)

    def times(self, right: "Coefficients") -> "Coefficients":
        if right.is_selection:
            data = self.data if right.is_picking else self.data * right.data[self.indices]
            return Coefficients(data, right.indices.take(self.indices), self.indptr)
        used, compact = right.compact()
        product = self.to_sparse(right.height) @ compact
        return Coefficients(product.data, used[product.indices], product.indptr)

    def compact(self) -> tuple[Array, Sparse]:
        """The columns that it uses, and the matrix on those alone."""
        used, places = np.unique(self.indices, return_inverse=True)
        return used, self._replace(indices=places).to_sparse(len(used))

    def to_sparse(self, width: int) -> Sparse:
        return sp.csr_array(tuple(self), (self.height, width))


def _pointers(lengths: Array) -> Array:
    pointers = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=pointers[1:])
    return pointers
