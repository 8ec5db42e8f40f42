"""Records a solve's iterations, and gives its result."""

from collections.abc import Hashable

import numpy as np

from cvxlap.methods.base import Start
from cvxlap.results import History, Record, SolverStats
from cvxlap.solving.deadline import Deadline
from cvxlap.solving.display import Progress
from cvxlap.solving.options import Options
from cvxlap.solving.result import Deployment, Result
from cvxlap.termination import gate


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

    def end_set_up(self) -> None:
        self._ready = self.deadline.elapsed

    def is_at_limit(self) -> bool:
        """Whether the next record is the last that the user allows."""
        return not self.deadline.remaining or len(self._records) + 1 >= self.options.max_iters

    def record(self, objective: float, residual: float, algorithm: str) -> None:
        record = Record(len(self._records) + 1, objective, residual, self.deadline.elapsed, algorithm)
        self._records.append(record)
        self.algorithm = algorithm
        self.progress.iteration(record)
        if self.options.callback is not None:
            self.options.callback(record)

    def solved(
        self, status: str, value: float, end: Start, errors: gate.Errors | None, deployment: Deployment
    ) -> Result:
        return Result(status, float(value), end, self._history(), self._stats(deployment), errors)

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
