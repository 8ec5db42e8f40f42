"""Array types and small index helpers that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.csr_array


def norm(vector: Array) -> float:
    flat = vector.ravel()
    return float(np.sqrt(flat @ flat))


def totals(index: Array, amounts: Array, size: int) -> Array:
    """The sum of the amounts at each index. Unlike `bincount`, it gives floats for no input too."""
    return np.bincount(index, amounts, size).astype(float, copy=False)


def maxima(index: Array, amounts: Array, size: int) -> Array:
    """The largest of the amounts at each index, and at least zero."""
    largest = np.zeros(size)
    np.maximum.at(largest, index, amounts)
    return largest


def entrywise_square(matrix: Sparse) -> Sparse:
    """Unlike `power`, it shares the matrix's indices."""
    return sp.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)


def concatenated_ranges(starts: Array, lengths: Array) -> Array:
    """The ranges `starts[i], ..., starts[i] + lengths[i] - 1`, one after another."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1] if len(ends) else 0)


def as_index(entries: Array) -> slice | Array:
    """A slice where the entries are consecutive, since that takes a view and not a copy."""
    if len(entries) and np.all(np.diff(entries) == 1):
        return slice(int(entries[0]), int(entries[-1]) + 1)
    return entries


def is_expression(value: object) -> bool:
    """Whether it is one of CVXPY's, which some layers may not import."""
    return hasattr(value, "is_dcp")


def line_maxima(lines: Array) -> Array:
    """As a column. NumPy is slow to reduce short lines, so those are turned first."""
    if lines.shape[1] > 32:
        return lines.max(axis=1, keepdims=True)
    return np.ascontiguousarray(lines.T).max(axis=0)[:, None]


def entry_rows(matrix: Sparse) -> Array:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def index_type(largest: int) -> Any:
    return np.int32 if largest < 2**31 - 1 else np.int64


def with_narrow_indices(matrix: Any) -> Sparse:
    """SciPy keeps the type of the indices that it is given, and products are faster with short ones."""
    matrix = sp.csr_array(matrix)
    index = index_type(max(matrix.nnz, *matrix.shape))
    indices, pointers = (each.astype(index, copy=False) for each in (matrix.indices, matrix.indptr))
    return sp.csr_array((matrix.data, indices, pointers), matrix.shape)
