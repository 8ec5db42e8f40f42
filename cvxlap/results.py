"""What a solve reports."""

from collections.abc import Hashable
from dataclasses import dataclass

from cvxlap.arrays import Array
from cvxlap.stored import Stored

HISTORY, BY_NODE = "cvxlap_history", "cvxlap_solution"
"""Where a solved `cp.Problem` keeps those in `solution.attr`, for the plots. Its pickles hold these names."""


@dataclass(frozen=True)
class Record(Stored):
    """One iteration, as a callback sees it."""

    _stored_as = "record"

    iteration: int
    """Counts from 1."""
    objective: float
    residual: float
    """The norm of a subgradient of the whole objective at the iterate."""
    elapsed: float
    algorithm: str


@dataclass(frozen=True, eq=False)
class History(Stored):
    """One entry an iteration."""

    _stored_as = "history"

    residual: Array
    objective: Array


@dataclass(frozen=True)
class SolverStats(Stored):
    _stored_as = "statistics"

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
