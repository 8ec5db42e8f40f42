"""Follows a run: records it, stops it at the user's limits, and reports how it ended."""

import time
from collections.abc import Callable, Hashable, Iterator
from typing import Any, Protocol

import numpy as np

from cvxlap.algorithms.base import Start
from cvxlap.arrays import Array
from cvxlap.errors import warn
from cvxlap.results import History, Record, SolverStats
from cvxlap.solving.display import Progress
from cvxlap.solving.options import Options
from cvxlap.solving.result import Result
from cvxlap.solving.sweeper import Sweeper


class Run(Protocol):
    """Its iterates have an `objective` and a `residual`."""

    @property
    def status(self) -> str | None: ...
    @property
    def algorithm(self) -> str: ...
    def __iter__(self) -> Iterator[Any]: ...
    def best_of(self, last: Any) -> Any: ...
    def return_to_best(self, last: Any) -> Any: ...
    def resumption(self, iterate: Any) -> Start: ...


class RunLog:
    def __init__(self, options: Options, progress: Progress) -> None:
        self._options, self._progress = options, progress
        self._began = self._ready = time.perf_counter()
        self._records: list[Record] = []
        self._last: Any = None

    def follow(self, run: Run) -> str:
        """Iterate until the run or one of the user's limits ends it, and give the status."""
        options, self._run, self._ready = self._options, run, time.perf_counter()
        for iterate in run:
            elapsed, count = time.perf_counter() - self._began, len(self._records) + 1
            late = options.time_limit is not None and elapsed >= options.time_limit
            is_last = late or count >= options.max_iters
            if is_last and run.status is None:
                iterate = run.return_to_best(iterate)
            record = Record(count, iterate.objective, iterate.residual, elapsed, run.algorithm)
            self._records.append(record)
            self._last = iterate
            self._progress.iteration(record)
            if options.callback is not None:
                options.callback(record)
            if is_last:
                break
        return run.status or "user_limit"

    @property
    def has_iterate(self) -> bool:
        return self._last is not None

    def interrupted(self, sweeper: Sweeper, to_user_axes: Callable[[Array], Array]) -> Result:
        """The result of a run that Ctrl-C ended, at its best iterate."""
        assert self._last is not None
        self._last = self._run.best_of(self._last)
        return self.solved("user_limit", sweeper, to_user_axes)

    def solved(self, status: str, sweeper: Sweeper, to_user_axes: Callable[[Array], Array]) -> Result:
        """The result of a run that ended at its last iterate."""
        assert self._last is not None
        end = self._run.resumption(self._last).mapped(to_user_axes)
        return Result(status, float(self._last.objective), end, self._history(), self._stats(sweeper, ()))

    def unsolvable(self, status: str, sweeper: Sweeper, failed_nodes: tuple[Hashable, ...]) -> Result:
        value = np.inf if status == "infeasible" else -np.inf
        return Result(status, value, None, self._history(), self._stats(sweeper, failed_nodes))

    def _history(self) -> History:
        records = self._records
        return History(np.array([r.residual for r in records]), np.array([r.objective for r in records]))

    def _stats(self, sweeper: Sweeper, failed_nodes: tuple[Hashable, ...]) -> SolverStats:
        kernels, executor, workers = sweeper.deployment()
        return SolverStats(
            num_iters=len(self._records),
            setup_time=self._ready - self._began,
            solve_time=time.perf_counter() - self._ready,
            kernels=kernels,
            algorithm=self._run.algorithm,
            executor=executor,
            workers=workers,
            failed_nodes=failed_nodes,
        )


def warn_of_outcome(result: Result, failed: str, options: Options, point: float | None) -> None:
    """`point` is the strength of a run that is one of several, which `solve()` would not resume."""
    if result.status == "user_limit":
        limit = "max_iters" if result.stats.num_iters >= options.max_iters else "time_limit"
        faster = "" if options.algorithm == "auto" else ", or use algorithm='auto'"
        remedy = "Call solve() again to go on, or raise" if point is None else "Raise"
        message = f"Stopped at {limit} before converging. {remedy} {limit}{faster}."
    elif result.status == "optimal_inaccurate":
        message = (
            "The solution may be inaccurate: the block solves limit it. Loosen eps_rel, or rescale the data."
        )
    elif result.status == "infeasible" and not result.stats.failed_nodes:
        message = f"{failed} cannot be met. Relax them, or any constraints of the blocks that they tie."
    elif result.status == "infeasible":
        message = f"{failed}: the block's constraints are infeasible. Relax them."
    elif result.stats.failed_nodes:
        message = f"{failed}: the block's objective is unbounded below. Bound its variables."
    else:
        return
    warn(message if point is None else f"{message} (At strength {point:g}.)")
