"""What MM and the splitting work on, and what an iteration of either gives."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from cvxlap.admm.step import Sums, Update
from cvxlap.arrays import Array, norm, norm_of
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.termination.gate import Residuals
from cvxlap.ties.base import Ties
from cvxlap.ties.laplacian import Laplacian

ROUNDING = 1e-14
TIGHTEST = 1e-12
"""The most accuracy that a block solve is asked for."""
SMALL = 2000
"""With no more rows than this, a step costs only NumPy's calls, and any factor is cheap."""

Found = TypeVar("Found")
Sweeps: TypeAlias = Generator[None, None, Found]
"""It yields before each sweep that it makes, so that the driver can count those, and stop."""


class Sweep(NamedTuple):
    x: Array
    objective: float
    error: float
    """A bound on the norm of the dual residual that the blocks leave."""


class Blocks(Protocol):
    def prox(self, v: Array, alpha: Array, tolerance: float, is_brief: bool = False) -> Sweep:
        """Minimize `sum_i f_i(x_i) + sum(alpha * (x - v)**2) / 2`.

        If it `is_brief`, blocks that share steps report a large error sooner than work long.
        """

    def advance(
        self,
        v: Array,
        alpha: Array,
        tolerance: float,
        update: Update | None,
        retunes: bool,
        wants_value: bool,
    ) -> tuple[Sweep, list[Sums]]:
        """`prox`, but those blocks take one step of their own splitting."""

    def map(self, work: Callable[[int], Any], count: int) -> list[Any]:
        """`work` on each of so many chunks of the ties, on the blocks' threads if they have any."""

    def shares_steps(self) -> bool:
        """Whether any block iterates in a way that `advance` can share."""

    def steps_an_update(self) -> float:
        """Roughly how many shared steps cost as much as solving the blocks without them."""

    def check_bounded(self) -> None:
        """Raise `NoSolutionError` if a block is unbounded on its own. It costs as much as a sweep."""

    def curvature(self) -> Array:
        """A rough guess at each entry's curvature, or zero. It shows entries that differ in units."""

    def largest_by_node(self, weights: Array) -> Array:
        """Raised, in place, to one value a node for the blocks that need that."""

    def mean_by_node(self, rho: Array) -> Array:
        """The same, but to the node's geometric mean."""

    def is_polyhedral(self) -> bool:
        """Whether every block is known to be a linear program."""

    def keep(self) -> None:
        """Save the last sweep's private variables and duals, since the next ones only probe."""

    def release(self) -> None:
        """Forget what `keep` saved."""

    def details(self) -> list[Any]:
        """Those that are kept, or else the last sweep's."""


@dataclass(frozen=True, eq=False)
class Iterate:
    u: Array
    """The split variable: `x` as the blocks have it, and then the rows as the ties' functions do."""
    y: Array
    """A subgradient there."""
    z: Array
    """The ties' columns. Where the ties are majorized, it is `u` itself."""
    step: Array
    """The fixed-point residual. The duals `y + rho * step` are stationary at `z`."""
    rho: Array
    answer: Array
    """`z`, moved to where the blocks are."""
    rows: Array
    """`K @ answer + b`."""
    blocks_objective: float
    ties_objective: float
    residual: float
    """What `history` shows."""
    size: float
    """The step's length over the state's, in the metric of `rho`."""
    error: float
    """The blocks' `Sweep.error`."""
    is_exact: bool = True
    """The blocks have been solved to the end, and have not just taken a step."""

    @staticmethod
    def of_graph(
        graph: Laplacian,
        sweep: Sweep,
        y: Array,
        gradient: Array,
        z: Array,
        step: Array,
        rho: Array,
        size: float,
    ) -> "Iterate":
        """`gradient` is the graph's at `x`."""
        x, objective, error = sweep
        energy, residual = graph.energy(x, gradient), norm_of(np.add, y, gradient)
        return Iterate(x, y, z, step, rho, x, x, objective, energy, residual, size, error)

    @property
    def objective(self) -> float:
        return self.blocks_objective + self.ties_objective

    @property
    def is_small(self) -> bool:
        return len(self.u) <= SMALL

    @property
    def is_feasible(self) -> bool:
        """Its objective then bounds the optimum from above."""
        return self.is_exact and self.answer is self.u

    @property
    def primal_residual(self) -> Array:
        """`K @ z + b - u`."""
        return np.zeros(len(self.u)) if self.z is self.u else self.step

    @property
    def correction(self) -> Array:
        """What `y` lacks of being stationary."""
        return self.rho * self.step

    @property
    def gradient(self) -> Array:
        """Of the graph's term, at `z`."""
        return -(self.y + self.correction)

    @property
    def magnitude(self) -> float:
        """The size of the objective's two parts, which may cancel. A block may not know its value."""
        return abs(self.ties_objective) + (
            0.0 if math.isnan(self.blocks_objective) else abs(self.blocks_objective)
        )

    @cached_property
    def dual_norm(self) -> float:
        """That of `correction`."""
        return norm_of(np.multiply, self.rho, self.step)

    @cached_property
    def length(self) -> float:
        return norm(self.u)

    @cached_property
    def proximal_norm(self) -> float:
        """That of the proximal term's gradient at zero."""
        return norm_of(np.multiply, self.rho, self.u)

    @property
    def relative_error(self) -> float:
        return self.error and self.error / max(self.proximal_norm, 1e-300)

    @property
    def noise(self) -> float:
        """The relative change in `x` that rounding and inexact block solves can cause."""
        return 10 * (ROUNDING + self.relative_error)


class Checks(Protocol):
    """The gate's, on the model as it was read."""

    constant: float
    """The objective's. The blocks leave it out."""

    def of_iterate(self, iterate: Iterate) -> tuple[Residuals, Array]:
        """Also gives the blocks' true subgradient. They must still hold its details, or have kept them."""

    def of_details(self, x: Array, value: float, details: Sequence[Any]) -> Residuals: ...


class Proofs(Protocol):
    """Each returns only if the gate is not convinced."""

    def claim_unbounded(self) -> None:
        """The last sweep lies on a ray."""

    def claim_infeasible(self, iterate: Iterate) -> None:
        """Its primal residual cannot be closed."""


@dataclass(frozen=True, eq=False)
class Model:
    """Minimize `sum_i f_i(x_i)` plus the ties."""

    blocks: Blocks
    ties: Ties
    checks: Checks
    proofs: Proofs
    is_convex: bool
    has_duals: bool

    @property
    def graph(self) -> Laplacian | None:
        """The ties, unless there are links."""
        return self.ties if isinstance(self.ties, Laplacian) else None

    def probe(self, v: Array, weights: Array, is_brief: bool = False) -> Sweeps[Sweep | None]:
        """A sweep that leaves the details of the last iterate. None if the blocks cannot tell."""
        yield
        self.blocks.keep()
        try:
            return self.blocks.prox(v, weights, TIGHTEST, is_brief)
        except (NoSolutionError, BlockError):
            return None
