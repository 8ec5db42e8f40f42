"""What the iteration needs of the links, and what one step of it gives."""

from typing import NamedTuple, Protocol

from cvxlap.arrays import Array, Sparse


class Links(Protocol):
    """`quadratic(z) + g(rows)`. The *arguments* are `x` and then those rows: `matrix @ z + offset`."""

    size: int
    """Of `x`."""
    has_only_entries: bool
    """Each column is in `x`."""
    matrix: Sparse
    squared: Sparse
    """The matrix with each entry squared."""
    offset: Array
    run: Array
    """Arguments of one run share their `rho`."""
    firsts: Array
    """Where each run starts."""
    family: Array
    """A number that arguments of like functions share. It is zero for `x`."""
    is_equality: Array
    is_bounded: Array
    """The arguments that cannot take every value, and the copies of shared variables."""
    limit: Array
    """For each argument, its limit or -1."""
    heads: Array
    fixed: Array
    """The heads that are constants."""
    curvature: Array
    """The quadratic's diagonal."""
    usual_cost: float
    """Of a column, which is near one."""

    @property
    def groups(self) -> Array:
        """For each column, a number that it shares with those that it is compared with by differences."""

    def prox(self, v: Array, rho: Array) -> Array:
        """Of `g`."""

    def duals(self, v: Array, u: Array, rho: Array) -> Array:
        """The subgradient that the last `prox` has found."""

    def arguments(self, z: Array) -> Array: ...

    def unmet(self, z: Array, duals: Array) -> Array:
        """The quadratic's gradient plus `matrix.T @ duals`."""

    def factor(self, rho: Array) -> None: ...

    def solve(self, force: Array) -> Array:
        """With the Hessian plus `matrix.T @ diag(rho) @ matrix`."""

    def agreed(self, z: Array, x: Array, before: Array | None = None) -> Array:
        """`z` within its bounds, with each column that is one entry set to that.

        A copy that is zero, or has not moved since `before`, is on a kink and sets its column too.
        """

    def on_kinks(self, z: Array, chosen: Array) -> Array:
        """With the columns that the links' functions hold at a kink of their own put on it."""

    def value(self, z: Array, rows: Array) -> float:
        """Constraints count as met."""

    def limit_excess(self, arguments: Array) -> Array:
        """By how much each limit is broken, relative to its size."""


class Visit(NamedTuple):
    """Where a step has been."""

    chosen: Array
    """The arguments, as the blocks and the links' functions want them."""
    duals: Array
    """A subgradient there."""
    z: Array
    image: Array
    """The arguments at `z`, which equal the chosen ones at a solution."""
    rho: Array
    answer: Array
    """`z`, moved to where the blocks are."""
    reached: Array
    """The arguments there."""
    blocks_objective: float
    error: float
    """The blocks', relative to their proximal force."""
    objective: float
    residual: float
    """The norm of the force that keeps `duals` from balancing."""
