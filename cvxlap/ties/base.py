"""What the splitting needs of the ties: `q(z) + g(rows)`, where `K @ z + b` gives `x` and then those rows.

The defaults are for ties with no rows, whose columns `z` are `x` itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from cvxlap.arrays import Array

Map = Callable[[Callable[[int], Any], int], list[Any]]
"""It calls a function on each of so many chunks, perhaps in threads."""
CHUNK = 2**16
"""A step makes many passes over a chunk's arrays, which should stay in the cache."""
STIFFEST = 1e4
"""Times its `rho`, the curvature that stands for a kink's."""


def in_turn(work: Callable[[int], Any], count: int) -> list[Any]:
    return list(map(work, range(count)))


class Ties(ABC):
    size: int
    """Of `x`."""
    spans: list[slice]
    """The chunks of `K @ z + b`. Those of `x` come first."""
    entry_columns: Array | slice = slice(None)
    has_only_entries = True
    """Each column is in `x`."""
    bounded: Array = np.zeros(0, int)
    """The rows of `K` that cannot take every value."""

    # The step.

    @abstractmethod
    def start(self, z: Array, rho: Array) -> None:
        """`z` is a guess at what the next `solve` gives."""

    @abstractmethod
    def load(self, chunk: int, target: Array) -> None:
        """Take in that chunk of the target for `solve`. It may overwrite it."""

    @abstractmethod
    def solve(self, tolerance: float, each: Map) -> Array:
        """The `z` that minimizes `q(z) + sum(rho * (K @ z + b - target)**2) / 2`, to that relative error."""

    @abstractmethod
    def rows_of(self, chunk: int) -> Array:
        """That chunk of `K @ z + b`, for the last `solve`."""

    def prox(self, chunk: int, v: Array, rho: Array) -> Array:
        """Of `g`, on a chunk that is not one of `x`."""
        raise NotImplementedError

    # The stopping test.

    @property
    @abstractmethod
    def stiffness(self) -> Array:
        """For each column, a positive guess at the curvature that the blocks give it."""

    @abstractmethod
    def edge_weights(self) -> Array:
        """For each entry, the diagonal of the Hessian of `q`."""

    @abstractmethod
    def value(self, z: Array, u: Array) -> float:
        """With `g` at the rows of `u`. Constraints count as met."""

    @abstractmethod
    def dual_residual(self, z: Array, y: Array) -> Array:
        """The gradient of `q`, plus `K.T @ y`."""

    @abstractmethod
    def factorable(self, curvature: Array, rho: Array) -> Array:
        """Lowered where it is too high for `inverse`, as it is on a kink."""

    @abstractmethod
    def inverse(self, curvature: Array, allowed: Array) -> Callable[[Array], Array]:
        """Of the Hessian plus `K.T @ diag(curvature) @ K`. Its errors are far below `allowed`."""

    @abstractmethod
    def largest(self, values: Array) -> Array:
        """For each column, the largest value among those that the ties compare it with by differences."""

    @abstractmethod
    def mean(self, values: Array) -> Array:
        """Among the same."""

    @abstractmethod
    def sum_by_function(self, values: Array) -> Array:
        """For each row of `K`, the total over its block, or over the rows of its function."""

    @abstractmethod
    def typical(self, sizes: Array) -> Array | float:
        """The root mean square of the entries that each column may be compared with."""

    def by_run(self, weights: Array) -> Array:
        """Raised to one value on the rows of each function that needs that."""
        return weights

    def gathered(self, y: Array) -> Array:
        """`K.T @ y`."""
        return y

    def row_sizes(self, sizes: Array) -> Array:
        """The 2-norm of the terms in each row of `K`, for columns of these sizes."""
        return np.abs(sizes)

    def column_sizes(self, sizes: Array) -> Array:
        """The same for `K.T`, without its equalities."""
        return np.abs(sizes)

    def on_entries(self, dual_residual: Array, correction: Array) -> Array:
        """A change in the duals of `x` alone that cancels the residual, and is near `correction`."""
        return -dual_residual

    def on_columns(self, move: Array) -> Array:
        """The mean of a move of `x` over each column's copies."""
        return move

    def violation(self, u: Array, rows: Array, sizes: Array) -> float:
        """The most by which these rows miss `u` or a limit, relative to columns of these sizes."""
        return 0.0
