"""A part's share of the vector of all entries."""

import numpy as np

from cvxlap.arrays import Array, as_index


class Share:
    """Cuts one part's entries out of `v` and `alpha`."""

    def __init__(self, entries: Array) -> None:
        self.entries = entries
        self.index = as_index(entries)
        self._whole_and_cut: tuple[Array, Array] | None = None

    def moved_to(self, entries: Array) -> "Share":
        """A share of these entries, which is this one if they are the same."""
        return self if entries is self.entries or np.array_equal(entries, self.entries) else Share(entries)

    def of_alpha(self, alpha: Array) -> Array:
        """The same object for as long as `alpha` is, which tells a kernel to keep its factorization."""
        if self._whole_and_cut is None or self._whole_and_cut[0] is not alpha:
            self._whole_and_cut = alpha, alpha[self.index]
        return self._whole_and_cut[1]
