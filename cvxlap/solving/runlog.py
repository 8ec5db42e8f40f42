"""Follows a run: records it, stops it at the user's limits, and reports how it ended."""

import time
from collections import Counter
from typing import Any

import numpy as np

from cvxlap.algorithms.base import Iterate, Start
from cvxlap.algorithms.driver import Run
from cvxlap.arrays import Array, Sparse
from cvxlap.executors import Executor
from cvxlap.kernels.base import Part
from cvxlap.options import Options
from cvxlap.results import History, Record, Result, SolverStats
from cvxlap.solving.display import Progress, warn


class RunLog:
    def __init__(self, options: Options) -> None:
        self._options, self.progress = options, Progress(options.verbose)
        self._began = self._ready = time.perf_counter()
        self._records: list[Record] = []
        self.last: Iterate | None = None
        self.axes: Array | Sparse | None = None
        """The axes along which the iterates are given, if they are not the user's."""

    def follow(self, run: Run) -> str:
        options, self._ready = self._options, time.perf_counter()
        for iterate in run:
            elapsed = time.perf_counter() - self._began
            record = Record(
                len(self._records) + 1, iterate.objective, iterate.residual, elapsed, run.method.name
            )
            self._records.append(record)
            self.last = iterate
            self.progress.iteration(record)
            if options.callback is not None:
                options.callback(record)
            late = options.time_limit is not None and elapsed >= options.time_limit
            if late or record.iteration >= options.max_iters:
                break
        return run.status or "user_limit"

    def result(
        self, status: str, run: Run, parts: list[Part], executor: Executor, failed: tuple[Any, ...]
    ) -> Result:
        kernels: Counter[str] = Counter()
        for part in parts:
            kernels[part.recipe.name] += len(part.nodes)
        stats = SolverStats(
            num_iters=len(self._records),
            setup_time=self._ready - self._began,
            solve_time=time.perf_counter() - self._ready,
            kernels=dict(kernels),
            algorithm=run.method.name,
            executor=executor.name,
            workers=executor.workers,
            failed_nodes=failed,
        )
        history = History(
            *(np.array([getattr(r, name) for r in self._records]) for name in ("residual", "objective"))
        )
        if self.last is None:
            return Result(status, np.inf if status == "infeasible" else -np.inf, None, history, stats)
        end = Start(self.last.x, self.last.force, run.method.base_rho)
        end = end if self.axes is None else end.times(self.axes.T)
        return Result(status, float(self.last.objective), end, history, stats)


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
    elif result.status == "infeasible":
        message = f"{failed}: the block's constraints are infeasible. Relax them."
    elif result.stats.failed_nodes:
        message = f"{failed}: the block's objective is unbounded below. Bound its variables."
    else:
        return
    warn(message if point is None else f"{message} (At strength {point:g}.)")
