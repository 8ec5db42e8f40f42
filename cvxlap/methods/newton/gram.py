"""Sums of outer products of sparse rows, by dense products on the groups of rows that share columns."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, concatenated_ranges, entry_rows
from cvxlap.methods.newton.band import Band

_BATCH_CELLS = 2e5  # What one product reads and writes should stay in the cache.


class _Batch(NamedTuple):
    shape: tuple[int, int, int]
    rows: Array
    """The row of each coefficient."""
    values: Array
    sources: Array
    """Their places in a dense array of that shape."""
    triangle: Array
    targets: Array
    """In the band's storage, of each product's triangle."""


class Gram:
    def __init__(self, matrix: Sparse, line: Array, group: Array, band: Band) -> None:
        """The rows of one `line` are added up before their product is taken. A `group` holds whole lines."""
        lengths = np.diff(matrix.indptr)
        count, row = group.max(initial=-1) + 1, entry_rows(matrix)
        members = sp.csr_array(
            (np.ones(len(group), bool), (group, np.arange(len(group)))), (count, len(group))
        )
        used = sp.csr_array(members @ matrix.astype(bool))
        used.sort_indices()
        widths = np.diff(used.indptr)
        used.data = np.arange(used.nnz) - used.indptr[:-1].repeat(widths)
        column = used[group[row], matrix.indices] if matrix.nnz else row
        order = np.argsort(group, kind="stable")
        sizes = np.bincount(group, minlength=count)
        starts, is_new = np.cumsum(sizes) - sizes, np.diff(line[order], prepend=-1) != 0
        rank = np.empty(len(group), np.intp)
        rank[order] = np.cumsum(is_new) - np.cumsum(is_new)[starts[group[order]]]
        heights = np.bincount(group[order[is_new]], minlength=count)
        self._batches = []
        for groups in _alike(heights, widths):
            height, width = int(heights[groups].max()), int(widths[groups].max())
            rows = order[concatenated_ranges(starts[groups], sizes[groups])]
            entries = concatenated_ranges(matrix.indptr[rows], lengths[rows])
            firsts = (np.arange(len(groups)).repeat(sizes[groups]) * height + rank[rows]) * width
            columns = used.indices.take(used.indptr[groups, None] + np.arange(width), mode="clip")
            low, high = np.triu_indices(width)
            targets = band.places(columns[:, low], columns[:, high])
            targets[high >= widths[groups, None]] = band.cells - 1
            sources = firsts.repeat(lengths[rows]) + column[entries]
            shape, triangle = (len(groups), height, width), low * width + high
            self._batches.append(
                _Batch(shape, row[entries], matrix.data[entries], sources, triangle, targets.ravel())
            )

    def add_to(self, storage: Array, scale: Array, combine: np.ufunc = np.add) -> None:
        """With each row multiplied by its scale."""
        for shape, rows, values, sources, triangle, targets in self._batches:
            dense = np.bincount(sources, values * scale[rows], np.prod(shape)).reshape(shape)
            products = dense.mT * dense if shape[1] == 1 else dense.mT @ dense
            combine.at(storage, targets, products.reshape(shape[0], -1).take(triangle, axis=1).ravel())


def _alike(heights: Array, widths: Array) -> Iterator[Array]:
    """Batches of groups whose shapes are so near that padding wastes little."""
    classes = np.ceil(2 * np.log2(np.stack([heights, widths]).clip(min=1))).astype(int)
    labels = np.where(widths > 0, classes[0] * 128 + classes[1], -1)
    for label in np.unique(labels[labels >= 0]):
        groups = np.flatnonzero(labels == label)
        cells = widths[groups] @ (heights[groups] + widths[groups]).astype(float)
        yield from np.array_split(groups, min(int(cells / _BATCH_CELLS) + 1, len(groups)))
