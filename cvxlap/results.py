"""What a solve reports."""

from collections.abc import Hashable
from dataclasses import dataclass

from cvxlap.algorithms.base import Start
from cvxlap.arrays import Array


@dataclass(frozen=True)
class Record:
    """One iteration, as a callback sees it."""

    iteration: int
    """Counts from 1."""
    objective: float
    residual: float
    """The norm of a subgradient of the whole objective at the iterate."""
    elapsed: float
    algorithm: str


@dataclass(frozen=True, eq=False)
class History:
    """One entry an iteration."""

    residual: Array
    objective: Array


@dataclass(frozen=True)
class SolverStats:
    num_iters: int
    setup_time: float
    solve_time: float
    kernels: dict[str, int]
    """How many nodes ran on each kernel."""
    algorithm: str
    """The one that ran last."""
    executor: str
    workers: int
    failed_nodes: tuple[Hashable, ...] = ()
    """The nodes that are infeasible, or unbounded on their own."""


@dataclass(frozen=True, eq=False)
class Result:
    status: str
    value: float
    end: Start | None
    """The last iterate, unless the problem has no solution."""
    history: History
    stats: SolverStats
