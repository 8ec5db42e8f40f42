"""Rests a quick method where it keeps failing, since each failure comes on top of the slow method's cost."""

import numpy as np

from cvxlap.arrays import Array

_LONGEST_REST = 31  # Turns. Failures then cost little, and a method that works again is soon noticed.


class Backoff:
    """One failure is forgiven. Each further one in a row doubles the rest that follows it."""

    def __init__(self, count: int = 1) -> None:
        self._rest, self._next_rest = np.zeros(count, int), np.zeros(count, int)
        self._has_failed = False

    def due(self) -> Array:
        """Begin a turn, and mark the items at which to try the method."""
        self._rest -= 1
        return self._rest < 0

    def record(self, worked: Array | bool) -> None:
        """End a turn. Only the items that were due count."""
        if not self._has_failed and np.all(worked):
            return
        self._has_failed, tried = True, self._rest < 0
        failed = tried & np.logical_not(worked)
        self._rest[failed] = self._next_rest[failed]
        self._next_rest[tried] = (failed * np.minimum(2 * self._next_rest + 1, _LONGEST_REST))[tried]
