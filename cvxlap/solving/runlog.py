"""Follows a run: records it, stops it at the user's limits, and gives its result."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any, Protocol

import numpy as np

from cvxlap.interruption import OutOfTimeError, remaining, time_limit
from cvxlap.methods.base import Start
from cvxlap.results import History, Record, SolverStats
from cvxlap.solving.deadline import Deadline
from cvxlap.solving.display import Progress
from cvxlap.solving.options import Options
from cvxlap.solving.result import Deployment, Result
from cvxlap.termination import gate


class Run(Protocol):
    """Its iterates have an `objective` and a `residual`."""

    @property
    def status(self) -> str | None: ...
    @property
    def algorithm(self) -> str: ...
    @property
    def errors(self) -> gate.Errors | None: ...
    @property
    def constant(self) -> float: ...
    def __iter__(self) -> Iterator[Any]: ...
    def best_of(self, last: Any) -> Any: ...
    def return_to_best(self, last: Any) -> Any: ...
    def resumption(self, iterate: Any) -> Start: ...
    def details(self) -> Any: ...


class RunLog:
    """Of one solve, from its set-up on."""

    def __init__(self, options: Options, is_part: bool = False) -> None:
        """If it `is_part` of a model, that has split already."""
        self.is_part, self.expects_no_solution = is_part, False
        """The second is set once the presolved model has been shown to have none."""
        self.options, self.progress = options, Progress(options.verbose)
        self.deadline, self.algorithm = Deadline(options.time_limit), options.algorithm
        self._ready: float | None = None
        self._records: list[Record] = []
        self._last: Any = None

    def end_set_up(self) -> None:
        self._ready = self.deadline.elapsed

    def follow(self, run: Run) -> str:
        """Iterate until the run or one of the user's limits ends it, and give the status."""
        options, deadline, self._run = self.options, self.deadline, run
        self.algorithm, self._last = run.algorithm, None
        with time_limit(deadline.remaining + deadline.grace):
            for iterate in run:
                count, status, self.algorithm = len(self._records) + 1, run.status, run.algorithm
                if not remaining() and run.algorithm not in ("newton", "single"):
                    status = None  # The kernels have cut their work short, so it has shown nothing.
                is_last = not deadline.remaining or count >= options.max_iters
                if is_last and status is None:
                    self._last = iterate
                    with time_limit(deadline.grace):
                        iterate = run.return_to_best(iterate)
                    self.algorithm = run.algorithm
                self._record(iterate)
                if is_last:
                    return status or gate.USER_LIMIT
        return run.status or gate.USER_LIMIT

    def _record(self, iterate: Any) -> None:
        count, elapsed = len(self._records) + 1, self.deadline.elapsed
        record = Record(
            count, iterate.objective + self._run.constant, iterate.residual, elapsed, self.algorithm
        )
        self._records.append(record)
        self._last = iterate
        self.progress.iteration(record)
        if self.options.callback is not None:
            self.options.callback(record)

    @property
    def has_iterate(self) -> bool:
        return self._last is not None

    def interrupted(self, deployment: Deployment, seconds: float) -> Result:
        """The result of a run that was stopped within a sweep, at the best point that these seconds give."""
        with suppress(OutOfTimeError), time_limit(seconds):
            self._last = self._run.best_of(self._last)
        return self.solved(gate.USER_LIMIT, deployment)

    def solved(self, status: str, deployment: Deployment) -> Result:
        """The result of a run that ended at its last iterate."""
        run, last = self._run, self._last
        value, end = float(last.objective + run.constant), run.resumption(last)
        return Result(status, value, end, self._history(), self._stats(deployment), run.errors)

    def unsolved(
        self, status: str, deployment: Deployment, failed_nodes: tuple[Hashable, ...] = ()
    ) -> Result:
        """That of a model with no solution, or of a time limit before any iterate."""
        value = {gate.INFEASIBLE: np.inf, gate.UNBOUNDED: -np.inf}.get(status, np.nan)
        return Result(status, value, None, self._history(), self._stats(deployment, failed_nodes))

    def _history(self) -> History:
        records = self._records
        return History(np.array([r.residual for r in records]), np.array([r.objective for r in records]))

    def _stats(self, deployment: Deployment, failed_nodes: tuple[Hashable, ...] = ()) -> SolverStats:
        elapsed = self.deadline.elapsed
        ready = elapsed if self._ready is None else self._ready
        return SolverStats(
            num_iters=len(self._records),
            setup_time=ready,
            solve_time=elapsed - ready,
            algorithm=self.algorithm,
            failed_nodes=failed_nodes,
            **deployment._asdict(),
        )
