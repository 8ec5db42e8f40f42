"""Array types and small index helpers that every layer shares."""

import math
from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.csr_array

_PIECE = 2**15  # A temporary array of so many numbers stays in the cache, and needs no new memory.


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
    if len(entries) and entries[-1] - entries[0] == len(entries) - 1 and np.all(entries[1:] > entries[:-1]):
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


def line_sums(lines: Array) -> Array:
    """A product is several times faster on short lines than a reduction is."""
    return lines @ np.ones(lines.shape[1])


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


def is_uniform(values: Array) -> bool:
    """Whether a vector has entries, and all are equal."""
    return len(values) > 0 and (
        not values.strides[0] or bool(values[0] == values[-1] and (values == values[0]).all())
    )


def repeated(value: float, count: int) -> Array:
    """A vector that cannot be changed, and takes no memory."""
    return np.ndarray(count, float, np.float64(value), strides=(0,))


def group_largest(group: Array, values: Array) -> Array:
    """For each value, the largest magnitude in its group."""
    return maxima(group, np.abs(values), group.max(initial=0) + 1)[group]


def group_mean(group: Array, values: Array) -> Array:
    """For each value, that of its group."""
    return (np.bincount(group, values) / np.bincount(group).clip(min=1))[group]


def group_median(group: Array, values: Array) -> Array:
    """For each value, the lower one of its group."""
    if is_uniform(group):
        return np.full(len(values), np.partition(values, middle := (len(values) - 1) // 2)[middle])
    counts = np.bincount(group)
    return values[np.lexsort((values, group))[(np.cumsum(counts) - counts // 2 - 1)[group]]]


def group_rms(group: Array, values: Array) -> Array:
    return np.sqrt(group_mean(group, values**2))


def components(heads: Array, tails: Array, count: int) -> Array:
    """For each of so many vertices, the number of the connected part that these edges put it in."""
    graph = sp.coo_array((np.ones(len(heads)), (heads, tails)), (count, count))
    graph.has_canonical_format = True  # Repeated edges do no harm, and merging them would take a sort.
    return connected_components(graph, directed=False)[1]


def where(mask: Array) -> slice | Array:
    """As an index."""
    return slice(len(mask)) if mask.all() else as_index(np.flatnonzero(mask))


def weighted_square(weights: Array, vector: Array) -> float:
    return sum(float(x @ (w * x)) for w, x in _pieces(weights, vector))


def absolute_dot(first: Array, second: Array) -> float:
    return sum(float(np.abs(one) @ np.abs(other)) for one, other in _pieces(first, second))


def norm_of(combine: np.ufunc, first: Array, second: Array) -> float:
    """That of `combine(first, second)`."""
    return math.hypot(*(norm(combine(*pieces)) for pieces in _pieces(first, second)))


def _pieces(*vectors: Array) -> Iterator[list[Array]]:
    return ([each[start : start + _PIECE] for each in vectors] for start in range(0, len(vectors[0]), _PIECE))


class SegmentSums:
    """Totals by an index that is constant over stretches, which are far quicker to add up."""

    def __init__(self, index: Array, size: int) -> None:
        self._starts, self._size = np.flatnonzero(np.diff(index, prepend=-1)), size
        self._index = index[self._starts]
        is_even = len(self._index) == size and np.array_equal(self._index, np.arange(size))
        is_even = is_even and is_uniform(np.diff(self._starts, append=len(index)))
        self._length = len(index) // size if is_even and (size > 1 or len(index) == 1) else 0

    def __call__(self, values: Array) -> Array:
        if self._length:
            return values if self._length == 1 else line_sums(values.reshape(-1, self._length))
        return totals(self._index, np.add.reduceat(values, self._starts), self._size)


def even_spans(size: int, longest: int, multiple: int = 1) -> list[slice]:
    """An even number of them shares out better over workers. Each begins at a `multiple`."""
    count = -(-size // longest)
    cuts = np.unique(np.linspace(0, size // multiple, count + (count > 1 and count % 2) + 1).astype(int))
    return list(map(slice, (cuts[:-1] * multiple).tolist(), (cuts[1:] * multiple).tolist()))
