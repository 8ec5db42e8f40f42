"""The operator L, held as the smallest matrix that describes it."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, norm
from cvxlap.coupling.components import Components
from cvxlap.coupling.definite import Chains
from cvxlap.coupling.spectrum import largest_eigenvalue_bound

ROW_SUM_ROUNDING = 1e-14
"""A row whose sum is below this share of its entries was meant to sum to zero."""


def row_sums(matrix: Sparse | Array) -> Array:
    """Exactly zero where that was meant."""
    sums = matrix.sum(axis=1)
    return sums * (np.abs(sums) > ROW_SUM_ROUNDING * abs(matrix).sum(axis=1))


@dataclass(frozen=True, eq=False)
class Coupling:
    """L = kron(matrix, I_width), symmetric and positive semidefinite.

    Where `root` is known, matrix = root.T @ root. For a graph it is the weighted incidence matrix.
    """

    matrix: Sparse | Array
    width: int = 1
    root: Sparse | None = None

    @property
    def size(self) -> int:
        return self.matrix.shape[0] * self.width

    def to_stored(self) -> dict[str, Any]:
        """The arguments that make it again."""
        return {"matrix": self.matrix, "width": self.width, "root": self.root}

    def apply(self, x: Array) -> Array:
        """Lx."""
        return (self.matrix @ x.reshape(-1, self.width)).ravel()

    def apply_to_differences(self, x: Array) -> Array:
        """Lx, more slowly, but accurate where neighbours are large and nearly equal."""
        rows, weights = self.squares
        differences = rows @ x.reshape(-1, self.width)
        return (self._gather @ (differences if weights is None else weights * differences)).ravel()

    @cached_property
    def _gather(self) -> sp.csc_array:
        return self.squares[0].T

    def energy(self, x: Array) -> float:
        """x'Lx / 2, as accurate as `apply_to_differences`."""
        rows, weights = self.squares
        differences = rows @ x.reshape(-1, self.width)
        if weights is None:
            return 0.5 * float(np.vdot(differences, differences))
        if np.min(weights, initial=0) < 0:  # The squares cancel, as they do for higher differences.
            differences = differences.astype(np.longdouble)
        return max(0.5 * float(np.vdot(differences, weights * differences)), 0.0)

    @cached_property
    def squares(self) -> tuple[Sparse, Array | None]:
        """x'Lx as a weighted sum of squares: with no root, one for each pair and one for each row's sum."""
        if self.root is not None:
            return self.root, None
        matrix = sp.csr_array(self.matrix)
        upper, identity = sp.triu(matrix, k=1, format="coo"), sp.eye_array(matrix.shape[0], format="csr")
        sums = self.own_row_sums
        anchored = np.flatnonzero(sums)
        rows = sp.vstack([identity[upper.row] - identity[upper.col], identity[anchored]], format="csr")
        return rows, np.concatenate([-upper.data, sums[anchored]])[:, None]

    def diagonal(self) -> Array:
        return np.repeat(self.own_diagonal, self.width)

    @cached_property
    def own_diagonal(self) -> Array:
        return self.matrix.diagonal()

    @cached_property
    def own_row_sums(self) -> Array:
        return row_sums(self.matrix)

    def absolute_row_sums(self) -> Array:
        return np.repeat(self._absolute_row_sums, self.width)

    @cached_property
    def _absolute_row_sums(self) -> Array:
        return abs(self.matrix).sum(axis=1)

    def largest_eigenvalue(self) -> float:
        """An upper bound, at most about 3% too high."""
        return self._eigenvalue_bound

    def frobenius_gap(self, alpha: Array, strength: float) -> float:
        """The Frobenius norm of diag(alpha) - strength * L."""
        return math.hypot(norm(alpha - strength * self.diagonal()), strength * self._off_diagonal_norm)

    def doubled(self) -> "Coupling":
        """The operator for complex entries, stored as interleaved real and imaginary parts."""
        return Coupling(self.matrix, 2 * self.width, self.root)

    def with_width(self, width: int) -> "Coupling":
        """The same operator, held as a larger matrix. `width` must divide the present one."""
        if width == self.width:
            return self
        identity = sp.eye_array(self.width // width)
        root = None if self.root is None else sp.kron(self.root, identity, format="csr")
        return Coupling(sp.kron(sp.csr_array(self.matrix), identity, format="csr"), width, root)

    def plus(self, other: "Coupling", scale: float = 1.0) -> "Coupling":
        """self + scale * other, for a nonnegative scale."""
        if scale == 0:
            return self
        width = math.gcd(self.width, other.width)
        first, second = self.with_width(width), other.with_width(width)
        root = None
        if first.root is not None and second.root is not None:
            root = sp.vstack([first.root, math.sqrt(scale) * second.root], format="csr")
        return Coupling(first.matrix + scale * second.matrix, width, root)

    def embedded(self, entries: Array, size: int) -> "Coupling":
        """This operator acting on `x[entries]`, for a vector x of length `size`."""
        entries = np.asarray(entries).ravel()
        if size == self.size and np.array_equal(entries, np.arange(size)):
            return self
        width = math.gcd(self.width, size)
        runs = entries.reshape(-1, width)
        if (runs[:, 0] % width).any() or (np.diff(runs, axis=1) != 1).any():
            width = 1
        source, rows = self.with_width(width), entries[::width] // width
        select = sp.csr_array(
            (np.ones(len(rows)), rows, np.arange(len(rows) + 1)), shape=(len(rows), size // width)
        )
        matrix = sp.csr_array(select.T @ sp.csr_array(source.matrix) @ select)
        return Coupling(matrix, width, None if source.root is None else source.root @ select)

    @cached_property
    def components(self) -> Components:
        return Components(self.matrix, self.width)

    @cached_property
    def floating(self) -> Sparse:
        """One indicator row for each component on which `matrix` sends constants to zero."""
        indicators = self.components.indicators
        return indicators[np.flatnonzero(indicators @ (row_sums(self.matrix) != 0) == 0)]

    @cached_property
    def chains(self) -> Chains | None:
        return Chains.of(sp.csr_array(self.matrix))

    @cached_property
    def _eigenvalue_bound(self) -> float:
        return largest_eigenvalue_bound(self.matrix)

    @cached_property
    def _off_diagonal_norm(self) -> float:
        return math.sqrt(2 * self.width) * norm(sp.triu(self.matrix, k=1).data)
