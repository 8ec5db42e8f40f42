"""Which columns of a model are bound together, and so which rows fit in a block."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array, entry_rows
from cvxlap.errors import LINKS
from cvxlap.functions.rows import ties
from cvxlap.model.composite import Composite

FREE, _SHARED = -1, -2
_WAVES = 3  # Enough to pass through a node's own slack variables and meet a variable that all nodes use.
_LONGEST_DIFFERENCE = 5  # Of fourth order.
_CANCELLED = 1e-12  # Of a row's coefficients.


class Owners(NamedTuple):
    """Nodes by position, or `LINKS`."""

    of_column: Array
    of_bundle: Array


class Pattern:
    """A *bundle* is a run, a limit with its terms, or a connected part of the Hessian. None is empty."""

    def __init__(self, model: Composite) -> None:
        self._matrix, self._quadratic, self.width = model.matrix, model.quadratic, len(model.linear)
        tie = ties(model.rows)
        self._first_rows = np.flatnonzero(np.diff(tie, prepend=-1))
        ends = model.matrix.indptr[np.append(self._first_rows, len(tie))]
        self._is_filled = np.diff(ends) > 0
        self.of_row = np.where(self._is_filled, np.cumsum(self._is_filled) - 1, -1)[tie]
        """Each row's bundle, or -1."""
        self.row_bundles = int(self._is_filled.sum())
        self.crossed, part = self._hessian_parts()
        """The columns in the Hessian's bundles, which come last."""
        self.columns = np.concatenate([model.matrix.indices, self.crossed], dtype=np.intp)
        self.lengths = np.concatenate([np.diff(ends)[self._is_filled], np.bincount(part)])
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.of_crossed = self.row_bundles + part

    def _hessian_parts(self) -> tuple[Array, Array]:
        quadratic = self._quadratic
        if np.array_equal(quadratic.indices, entry_rows(quadratic)):
            return np.zeros(0, int), np.zeros(0, int)
        label = connected_components(quadratic, directed=False)[1]
        crossed = np.flatnonzero(np.bincount(label)[label] > 1)
        crossed = crossed[np.argsort(label[crossed], kind="stable")]
        return crossed, np.unique(label[crossed], return_inverse=True)[1]

    def summed(self, values: Array) -> Array:
        """For each bundle, the total of a number for each of its places."""
        return np.add.reduceat(values, self.starts, dtype=float) if len(self.starts) else np.zeros(0)

    @cached_property
    def nonzeros(self) -> Array:
        hessian = np.bincount(self.of_crossed, np.diff(self._quadratic.indptr)[self.crossed])
        return np.concatenate([self.lengths[: self.row_bundles], hessian[self.row_bundles :]])

    @cached_property
    def is_difference(self) -> Array:
        """Each of its rows is short and sums to zero, or it is a Hessian that only attracts."""
        matrix, quadratic, ones = self._matrix, self._quadratic, np.ones(self.width)
        lengths = np.diff(matrix.indptr)
        is_other = lengths > _LONGEST_DIFFERENCE
        short = np.flatnonzero(~is_other & (lengths > 0))
        rows = matrix if len(short) == len(lengths) else matrix[short]
        is_other[short] = np.abs(rows @ ones) > _CANCELLED * (abs(rows) @ ones)
        repels = (quadratic.data > 0) & (quadratic.indices != entry_rows(quadratic))
        repelled = np.bincount(quadratic.indices[repels], minlength=self.width)[self.crossed] > 0
        others = np.concatenate([self.of_row[is_other], self.of_crossed[repelled]])
        return np.bincount(others, minlength=len(self.starts)) == 0

    def spread(self, seeds: Array) -> Owners:
        """From the owners of some columns. Any other goes to the node that it is bound to, if only one."""
        owner = seeds.astype(np.int32)
        low, high = self._extremes(owner)
        for wave in range(_WAVES + 1):
            is_open = (owner == FREE)[self.columns]
            if not is_open.any():
                break
            if wave == _WAVES:
                self._fill_pockets(owner, np.flatnonzero(is_open), low, high)
            else:
                who = np.where(low == high, high, FREE).repeat(self.lengths)
                reached = np.flatnonzero(is_open & (who >= 0))
                columns, who = self.columns[reached], who[reached]
                owner[columns] = who
                owner[columns[owner[columns] != who]] = _SHARED
            low, high = self._extremes(owner)
        fits = low == high
        if owner.min() < 0:
            # A block gets a copy of a shared column only for rows that would be costly as links.
            held = owner[self.columns]
            takes_copies = (self.summed(held >= 0) > 1) & (self.summed(held == FREE) == 0)
            takes_copies[self.row_bundles :] = False
            fits &= takes_copies | (self.summed(held < 0) == 0)
        return Owners(np.where(owner >= 0, owner, LINKS), np.where(fits, high, LINKS))

    def _extremes(self, owner: Array) -> tuple[Array, Array]:
        """Of each bundle's owners. With none, the first is the higher."""
        if not len(self.starts):
            return np.zeros(0, np.int32), np.zeros(0, np.int32)
        held = owner[self.columns]
        low = np.minimum.reduceat(held.view(np.uint32), self.starts).astype(np.int64)
        return low, np.maximum.reduceat(held, self.starts)

    def _fill_pockets(self, owner: Array, places: Array, low: Array, high: Array) -> None:
        """Give each connected set of free columns to its only neighbour."""
        bundle, columns = np.searchsorted(self.starts, places, side="right") - 1, self.columns[places]
        size = self.width + len(self.starts)
        graph = sp.csr_array((np.ones(len(places), bool), (columns, self.width + bundle)), (size, size))
        count, label = connected_components(graph, directed=False)
        pocket, lowest, highest = label[columns], np.full(count, np.iinfo(np.int64).max), np.full(count, FREE)
        np.minimum.at(lowest, pocket, low[bundle])
        np.maximum.at(highest, pocket, high[bundle])
        owner[columns] = np.where(lowest == highest, highest, FREE)[pocket]

    def incidence(self, label: Array, count: int) -> sp.csr_array:
        """A one for each bundle and each label, other than -1, that its columns have."""
        held = label[self.columns]
        is_new = np.ones(len(held), bool)
        is_new[1:] = held[1:] != held[:-1]
        is_new[self.starts] = True
        kept = np.flatnonzero(is_new & (held >= 0))
        pointers = np.searchsorted(kept, np.append(self.starts, len(held)))
        matrix = sp.csr_array((np.ones(len(kept)), held[kept], pointers), (len(self.starts), count))
        matrix.sum_duplicates()
        matrix.data[:] = 1
        return matrix
