"""A positive definite matrix on the nodes' columns, as a band with a border.

With neighbouring nodes near one another, a graph term gives a band as wide as a node times the graph's own
bandwidth. Columns that belong to no single node form the border.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxlap.arrays import Array, Sparse

NO_NODE = -1
# Shares of the diagonal that are added to it, in turn, until rounding leaves the matrix definite.
_DAMPINGS = (1e-14, 1e-12, 1e-10, 1e-8)


class Band:
    def __init__(self, node: Array, ties: Sparse) -> None:
        """`node` has each column's. A row of `ties` has the columns that one term joins across nodes."""
        is_inside, count = node != NO_NODE, node.max() + 1
        self.size, self.border = int(is_inside.sum()), int((~is_inside).sum())
        ties = sp.csr_array(ties[:, is_inside]) if self.border else ties
        ties, inside = ties[np.diff(ties.indptr) > 0], node[is_inside]
        ends, firsts = inside[ties.indices], ties.indptr[:-1]
        graph = sp.csr_array(
            (np.ones(len(ends), bool), (ends[firsts].repeat(np.diff(ties.indptr)), ends)), (count, count)
        )

        def arranged(rank: Array) -> tuple[int, Array]:
            order = np.argsort(np.append(rank, count)[node], kind="stable")
            places = np.argsort(order)[is_inside][ties.indices]
            spans = np.maximum.reduceat(places, firsts) - np.minimum.reduceat(places, firsts)
            return int(spans.max(initial=np.bincount(inside).max() - 1)), order

        # A product graph comes in a good order, which that heuristic would make twice as wide.
        ranks = np.arange(count), np.argsort(reverse_cuthill_mckee(graph))
        self.width, self._order = min(map(arranged, ranks), key=lambda found: found[0])
        self._position = np.argsort(self._order)
        self._banded = self.size * (self.width + 1)
        self.cells = self._banded + self.border * len(node) + 1
        """The length of its storage. The last place is for padding."""

    @property
    def flops(self) -> float:
        return float(self.size) * (self.width + self.border) ** 2 + float(self.border) ** 3 / 3

    def places(self, first: Array, second: Array) -> Array:
        """In the storage, of the entries in these rows and columns."""
        first, second = self._position[first], self._position[second]
        low, high = np.minimum(first, second), np.maximum(first, second)
        places = low * self.width + high
        if self.border:
            beside = self._banded + (high - self.size) * len(self._order) + low
            return np.where(high < self.size, places, beside)
        return places

    def factor(self, storage: Array, diagonal: Array) -> bool:
        """`diagonal` is the size of what each column's entry was summed from."""
        every = np.arange(len(diagonal))
        places = self.places(every, every)
        own = storage[places]
        for damping in _DAMPINGS:
            storage[places] = own + damping * diagonal + (diagonal == 0)
            self._factor, failed = lapack.dpbtrf(storage[: self._banded].reshape(self.size, -1).T, lower=1)
            if not failed and self.border:
                rows = storage[self._banded : -1].reshape(self.border, -1)
                self._beside = lapack.dtbtrs(self._factor, rows[:, : self.size].T, uplo="L")[0]
                self._corner, failed = lapack.dpotrf(
                    rows[:, self.size :] - self._beside.T @ self._beside, lower=1
                )
            if not failed:
                return True
        return False

    def pivots(self) -> Array:
        """The curvature that each column has left once those before it may follow."""
        corner = self._corner.diagonal() if self.border else ()
        return np.append(self._factor[0], corner)[self._position] ** 2

    def solve(self, rhs: Array) -> Array:
        ordered = rhs[self._order]
        inside, border = ordered[: self.size], ordered[self.size :]
        inside = lapack.dtbtrs(self._factor, inside, uplo="L")[0]
        if self.border:
            border = lapack.dpotrs(self._corner, border - inside @ self._beside, lower=1)[0]
            inside -= self._beside @ border
        inside = lapack.dtbtrs(self._factor, inside, uplo="L", trans="T")[0]
        return np.concatenate([inside, border])[self._position]
