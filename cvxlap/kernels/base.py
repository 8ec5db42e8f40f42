"""What every kernel is: plain data that starts a resident proximal operator."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

from cvxlap.admm.step import Sums, Update
from cvxlap.arrays import Array
from cvxlap.errors import NoSolutionError


class SolverChoice(NamedTuple):
    """The solver that the user forces, if any."""

    name: str | None = None
    options: dict[str, object] | None = None


class Verdict(NamedTuple):
    """These nodes are "infeasible" or "unbounded"."""

    status: str
    nodes: tuple[int, ...]


class Order(NamedTuple):
    """What a kernel that shares its steps with the outer loop needs for one."""

    update: Update | None = None
    """Of the last step. None to go on from its own last answer."""
    retunes: bool = False
    wants_value: bool = False
    is_brief_prox: bool = False
    """It takes a few steps towards `prox` instead, and reports an infinite error if they fall short."""


@dataclass(frozen=True)
class Outcome:
    """One evaluation of a proximal operator."""

    x: Array
    objective: float
    """The sum of the blocks' own objectives at `x`, without the proximal term."""
    error: float = 0.0
    """A bound on the norm of the dual residual that `x` leaves."""
    verdict: Verdict | None = None
    """If set, the other fields mean nothing."""
    sums: Sums | None = None
    """Of a shared step."""


class Kernel(ABC):
    """The proximal operator of a group of blocks, with its factorizations and warm starts."""

    @abstractmethod
    def prox(self, v: Array, alpha: Array, tolerance: float) -> Outcome:
        """Minimize `f(x) + sum(alpha * (x - v)**2) / 2`, to the given relative accuracy.

        `alpha` is positive, and the same object for as long as it keeps its values. A kernel changes
        neither argument, and raises `BlockError` if no solver finds the answer.
        """

    def advance(self, v: Array, alpha: Array, tolerance: float, order: Order) -> Outcome:
        """One step towards `prox`, for a kernel that shares its steps. Any other may skip its checks."""
        return self.prox(v, alpha, tolerance)

    def run(self, v: Array, alpha: Array, tolerance: float, order: Order | None) -> Outcome:
        return self.prox(v, alpha, tolerance) if order is None else self.advance(v, alpha, tolerance, order)

    def check_bounded(self) -> None:  # noqa: B027
        """Raise `NoSolutionError` if a node's `f` is unbounded below. A kernel that cannot tell passes."""

    def details(self) -> Any:
        """Whatever else the last `prox` found, such as private variables and duals. It pickles."""
        return None

    def solution(self) -> tuple[Any, Array, Array] | None:
        """If its blocks were read as rows: their `Composite`, and the last `prox`'s columns and duals."""
        return None


def verdict_on_boundedness(kernel: Kernel) -> Verdict | None:
    """As a value, so that an executor hears from every kernel and can name all the nodes."""
    try:
        kernel.check_bounded()
    except NoSolutionError as error:
        return Verdict(error.status, error.nodes)
    return None


class Recipe(ABC):
    """A picklable description of a group of blocks."""

    name: str
    """The kernel's name in `solver_stats`."""
    runs_user_code: bool = False
    """It holds a user's function, which may not be thread-safe and may close over changing data."""
    overlaps: bool = False
    """It spends long stretches outside the GIL, so threads are likely to pay."""
    shares_steps: bool = False
    """Its kernel has `advance`."""
    needs_level_alpha: bool = False
    """Its nodes have one size, and `alpha` must be the same on all entries of each."""
    needs_level_rho: bool = False
    """ADMM must leave `alpha` as level as the majorizer is, and not adapt it to each entry's curvature."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """A rough guess at the seconds that one `prox` takes."""

    @property
    def exact_cost(self) -> float:
        """The same, for a kernel that shares its steps and has to do without them."""
        return self.cost

    @property
    def is_polyhedral(self) -> bool:
        """Whether its blocks are known to be linear programs."""
        return False

    def curvature(self) -> Array | float:
        """A rough guess for each entry that scales as a second derivative does, or zero for none."""
        return 0.0

    def entry_owners(self) -> Array | int:
        """The position of each entry's node among its own. Links need that."""
        return 0

    def stiffness(self) -> Array | float:
        """`curvature`, where an entry with none takes its units from those that its rows tie it to."""
        return self.curvature()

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
