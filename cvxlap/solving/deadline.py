"""The time limit, as it applies before the first sweep."""

import time
from collections.abc import Callable

import numpy as np

from cvxlap.executors import Executor
from cvxlap.results import History, SolverStats
from cvxlap.solving.result import Result

SET_UP_GRACE = 0.4
"""Seconds by which set-up may overrun. One so short is worth finishing, since it gives an iterate."""


class OutOfTimeError(Exception):
    """Set-up has overrun the time limit."""


class Deadline:
    def __init__(self, time_limit: float | None) -> None:
        self._began = time.perf_counter()
        self._allowed = np.inf if time_limit is None else time_limit + SET_UP_GRACE

    @property
    def checkpoint(self) -> Callable[[], None] | None:
        """What set-up calls wherever it could stop and later go on, if there is a limit."""
        return self._check if self._allowed < np.inf else None

    @property
    def remaining(self) -> float:
        return self._allowed - (time.perf_counter() - self._began)

    def _check(self) -> None:
        if self.remaining < 0:
            raise OutOfTimeError

    def result(self, algorithm: str, executor: Executor) -> Result:
        """That of a run which ended before its first sweep."""
        stats = SolverStats(
            num_iters=0,
            setup_time=time.perf_counter() - self._began,
            solve_time=0.0,
            kernels={},
            algorithm=algorithm,
            executor=executor.name,
            workers=executor.workers,
        )
        return Result("user_limit", np.nan, None, History(np.zeros(0), np.zeros(0)), stats)
