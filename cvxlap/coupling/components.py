"""The sets of entries that the coupling joins, such as one coefficient across all nodes."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array, Sparse, as_index

# Smaller differences in curvature matter little, and one rho for all keeps the Laplacian solve cheap.
_ALIKE = 30


class Components:
    """Values by component are shaped (components of the matrix, width)."""

    def __init__(self, matrix: Sparse | Array, width: int) -> None:
        _, self._label = connected_components(sp.csr_array(matrix), directed=False)
        self._width, order = width, np.argsort(self._label, kind="stable")
        pointers = np.append(0, np.cumsum(np.bincount(self._label)))
        self.indicators = sp.csr_array((np.ones(len(self._label)), order, pointers))
        """A row for each component of the matrix."""
        self._starts, self.counts, self._order = pointers[:-1], np.diff(pointers)[:, None], as_index(order)
        self._is_coupled = (self.indicators @ matrix.diagonal() > 0)[:, None]

    def numbers(self) -> Array:
        """For each entry, its component's."""
        return (self._label[:, None].astype(np.intp) * self._width + np.arange(self._width)).ravel()

    def totals(self, values: Array) -> Array:
        """Entries on no edge count as zero."""
        return self._is_coupled * (self.indicators @ values.reshape(-1, self._width))

    def means(self, values: Array) -> Array:
        return self.indicators @ values.reshape(-1, self._width) / self.counts

    def maxima(self, values: Array) -> Array:
        return np.maximum.reduceat(values.reshape(-1, self._width)[self._order], self._starts)

    def summed(self, values: Array) -> Array:
        """For each entry, its component's total."""
        return self.spread(self.totals(values))

    def mean(self, values: Array) -> Array:
        """For each entry, its component's mean. An entry on no edge is its own."""
        return self.spread(self.means(values))

    def largest(self, values: Array) -> Array:
        """For each entry, the largest value in its component. An entry on no edge is its own."""
        return self.spread(self.maxima(values))

    def spread(self, by_component: Array) -> Array:
        return by_component.take(self._label, axis=0).ravel()

    def relative_curvature(self, curvature: Array) -> Array | float:
        """For each entry, how far its component's mean curvature is from the usual one, where that is far."""
        means = self.totals(curvature) / self.counts
        known = means > 1e-27 * means.max(initial=0)  # Less than that is rounding.
        if not known.any():
            return 1.0
        ratio = means / np.exp(np.median(np.log(means[known])))
        unlike = known & ((ratio > _ALIKE) | (ratio < 1 / _ALIKE))
        return self.spread(np.where(unlike, ratio, 1.0)) if unlike.any() else 1.0
