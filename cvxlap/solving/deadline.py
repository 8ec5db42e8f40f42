"""The user's time limit, and how far each stage of a solve may overrun it."""

import math
import time
from collections.abc import Callable

from cvxlap.interruption import OutOfTimeError

SET_UP_GRACE = 0.4
"""Seconds by which set-up may overrun. One so short is worth finishing, since it gives an iterate."""
SWEEP_GRACE, _OF_LIMIT = 0.4, 0.05
"""The same for the sweep under way, and again for the last one. A share of the limit is added."""


class Deadline:
    def __init__(self, time_limit: float | None) -> None:
        self._began, self._limit = time.perf_counter(), math.inf if time_limit is None else time_limit
        self.grace = SWEEP_GRACE + _OF_LIMIT * self._limit

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def remaining(self) -> float:
        return max(self._limit - self.elapsed, 0.0)

    @property
    def checkpoint(self) -> Callable[[], None] | None:
        """What set-up calls wherever it could stop and later go on, if there is a limit."""
        return self._check if self._limit < math.inf else None

    def _check(self) -> None:
        if self.elapsed > self._limit + SET_UP_GRACE:
            raise OutOfTimeError
