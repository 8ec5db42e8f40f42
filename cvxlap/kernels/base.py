"""What every kernel is: plain data that starts a resident proximal operator."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Literal

from cvxlap.arrays import Array


@dataclass(frozen=True)
class Outcome:
    """One evaluation of a proximal operator."""

    x: Array
    objective: float
    """The sum of the blocks' own objectives at `x`, without the proximal term."""
    error: float = 0.0
    """A bound on the norm of the optimality condition that `x` leaves unmet."""
    status: Literal["optimal", "infeasible", "unbounded"] = "optimal"
    nodes: tuple[int, ...] = ()
    """The nodes that are infeasible or unbounded."""


class Kernel(ABC):
    """The proximal operator of a group of blocks, with its factorizations and warm starts."""

    @abstractmethod
    def prox(self, v: Array, alpha: Array, tolerance: float) -> Outcome:
        """Minimize `f(x) + sum(alpha * (x - v)**2) / 2`, to the given relative accuracy.

        `alpha` is the same object for as long as it keeps its values. A kernel changes neither
        argument, and raises `BlockError` if no solver finds the answer. An `alpha` of all zeros only
        asks whether `f` is unbounded; a kernel that cannot tell says "optimal".
        """

    def details(self) -> Any:
        """Whatever else the last `prox` found, such as private variables and duals. It pickles."""
        return None


class Recipe(ABC):
    """A picklable description of a group of blocks."""

    name: str
    """The kernel's name in `solver_stats`."""
    runs_user_code: bool = False
    """It holds a user's function, which may not be thread-safe and may close over changing data."""
    overlaps: bool = False
    """It spends long stretches outside the GIL, so threads are likely to pay."""
    needs_level_alpha: bool = False
    """Its nodes have one size, and `alpha` must be the same on all entries of each."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """A rough guess at the seconds that one `prox` takes."""

    def curvature(self) -> Array | float:
        """A rough guess for each entry that scales as a second derivative does, or zero for none."""
        return 0.0

    @abstractmethod
    def start(self, previous: Kernel | None = None) -> Kernel:
        """Build the kernel. `previous` ran the same blocks on older data, and can lend a warm start."""


@dataclass(frozen=True, eq=False)
class Part:
    """A recipe, and its place in the problem."""

    key: Hashable
    """Stays the same when only the recipe's data changes."""
    recipe: Recipe
    nodes: Array
    entries: Array
    """Where the kernel's `x` lies in the vector of all blocks' entries."""
