"""How large a factor of a cone program's KKT matrix is, and so what a library takes to solve it.

Seconds here are those of one machine, as in `Recipe.cost`. They come from the pattern alone.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, entry_rows

_USUAL_STEPS = 22  # Of an interior-point method, with its set-up.
# What a step of PIQP takes for its calls, a row or a column, a nonzero, and a sparse or a dense flop.
_CALLS, _LINE, _NONZERO, _FLOP, _DENSE_FLOP = 1e-5, 1.4e-7, 5.5e-8, 7e-10, 4e-11
# Clarabel takes this many times as long for the first three. Its supernodal factor pays by the entry.
_CLARABEL, _ENTRY, _SUPERNODAL_FLOP = 2.5, 6e-8, 6e-11
_BYTES_A_NONZERO, _BYTES_AN_ENTRY = 400, 32  # In all the copies of the matrix, and of a factor.
_FEW_NONZEROS = 5000  # No factor of so few takes longer than its estimate would.
# Each round of the estimate merges more eagerly than a minimum-degree order, so its flops are discounted.
_EAGER, _DISCOUNT = 1.5, 0.85


class Work(NamedTuple):
    columns: int
    rows: int
    """Without the bounds."""
    nonzeros: int
    fill: float = 0.0
    """The entries of a factor."""
    flops: float = 0.0

    @property
    def _sparse_step(self) -> float:
        return _CALLS + _LINE * (self.columns + self.rows) + _NONZERO * self.nonzeros

    @property
    def _dense_factor(self) -> float:
        return _DENSE_FLOP * self.columns**2 * (self.columns / 3 + self.rows)

    @property
    def is_dense(self) -> bool:
        """Whether dense matrices serve PIQP better."""
        return self._dense_factor < _FLOP * self.flops

    @property
    def piqp_seconds(self) -> float:
        return _USUAL_STEPS * (self._sparse_step + min(_FLOP * self.flops, self._dense_factor))

    @property
    def clarabel_seconds(self) -> float:
        factor = min(_FLOP * self.flops, _ENTRY * self.fill + _SUPERNODAL_FLOP * self.flops)
        return _USUAL_STEPS * (_CLARABEL * self._sparse_step + factor)

    @property
    def memory(self) -> float:
        return _BYTES_A_NONZERO * (self.nonzeros + self.columns) + _BYTES_AN_ENTRY * self.fill


def estimate_work(quadratic: sp.csc_array, matrix: sp.csc_array, cones: Array, is_dense: Array) -> Work:
    """The last rows are in `cones` of these sizes. One that `is_dense` ties each two of its rows."""
    rows = sp.csr_array(matrix)
    is_kept = np.diff(rows.indptr) > 1
    is_kept[len(is_kept) - cones.sum() :] = True
    work = Work(matrix.shape[1], int(is_kept.sum()), matrix.nnz + quadratic.nnz)
    if work.nonzeros + np.sum(cones[is_dense] ** 2) <= _FEW_NONZEROS:
        return work

    # The vertices are the columns, the rows and the cones.
    rows, upper = rows[is_kept], sp.triu(quadratic, 1, format="coo")
    first_cone = work.columns + work.rows
    members = np.arange(first_cone - cones.sum(), first_cone)
    heads = np.concatenate([upper.row, rows.indices, members])
    tails = np.concatenate(
        [upper.col, work.columns + entry_rows(rows), first_cone + np.arange(len(cones)).repeat(cones)]
    )
    size = first_cone + len(cones)
    degree = np.bincount(heads, minlength=size) + np.bincount(tails, minlength=size)
    degree[first_cone:][is_dense] = 0
    # Each vertex starts a front, with the neighbours that a minimum-degree order would eliminate after it.
    earlier, every = np.where(degree[heads] > degree[tails], tails, heads), np.arange(size)
    places = np.concatenate([earlier, every]), np.concatenate([heads + tails - earlier, every])
    fill, flops = _eliminate(sp.csr_array((np.ones(len(places[0]), bool), places), (size, size)))
    return work._replace(fill=fill, flops=flops)


def _eliminate(fronts: Sparse) -> tuple[float, float]:
    """A multifrontal factor's entries and flops. A row is a front: vertices that are all adjacent."""
    rng, fill, flops, discount = np.random.default_rng(0), 0.0, 0.0, 1.0
    while True:
        # A vertex that is in one front alone is eliminated there.
        count = np.bincount(fronts.indices)
        stays = (count > 1)[fronts.indices]
        before = np.diff(fronts.indptr).astype(float)
        after = np.diff(np.append(0, np.cumsum(stays))[fronts.indptr])
        fill += np.sum(before**2 - after**2.0) / 2
        flops += discount * np.sum(before**3 - after**3.0) / 3
        if not stays.any():
            return float(fill), float(flops)
        sizes, vertices = after[after > 0], (np.cumsum(count > 1) - 1)[fronts.indices[stays]]
        count, pointers, numbers = count[count > 1], np.append(0, np.cumsum(sizes)), np.arange(len(sizes))

        # A front joins the largest one that holds its least shared vertex.
        rank = (count * 1024 + rng.integers(1024, size=len(count))) * len(count) + np.arange(len(count))
        pivot = np.minimum.reduceat(rank[vertices], pointers[:-1]) % len(count)
        largest = np.zeros(len(count), np.int64)
        np.maximum.at(largest, vertices, (sizes * len(sizes) + numbers).repeat(sizes))
        is_due = count[pivot] <= _EAGER * np.quantile(count[pivot], 0.25)
        target = np.where(is_due, largest[pivot] % len(sizes), numbers)
        merge = sp.csr_array((np.ones(len(sizes), bool), (target, numbers)), (len(sizes),) * 2)
        fronts = merge @ sp.csr_array((np.ones(len(vertices), bool), vertices, pointers))
        discount *= _DISCOUNT
