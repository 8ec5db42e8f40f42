"""The set where a sum of other functions, plus an affine *head*, is at most zero.

That gives every ball and every epigraph. Its rows are the head, and then the terms' rows, marked `limited`.
"""

from collections.abc import Callable

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form

_MOST_TRIALS = 100
# A search ends at this share of its first excess, which is about as large as the change since the last one,
# and at this share of what the terms use.
_PROGRESS, _OF_USED = 1e-3, 1e-4
_ROUNDING = 1e-14
_GROWTH = 8
_NOTHING = 1e-60  # Stands for a multiplier of zero, under which the terms keep only their domains.


class Limit(Function):
    """The heads. Alone they are inequalities, which is all that is left once the terms are cones."""

    scalar = is_polyhedral = True

    def __init__(self, rows: Array) -> None:
        self.multiplier, self._slope = np.zeros(len(rows)), np.zeros(len(rows))
        self._last_positive = np.ones(len(rows))

    def value(self, u: Array) -> Array:
        return np.zeros(len(u))

    def prox(self, v: Array, rho: Array) -> Array:
        return np.minimum(v, 0)

    def to_cones(self, u: Form, cones: Cones) -> None:
        cones.nonnegative(-u)

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return 0.0 if u[0] <= 0 else np.inf

    def project(self, v: Array, rho: Array, terms: Callable[[Array], Array]) -> Array:
        """The heads of the projection. `terms` takes the terms' prox at multipliers, and gives their sums.

        It is last called at the right ones, which a secant search finds from those of the last projection.
        """
        multiplier, slope = self.multiplier, self._slope
        low, high = np.full(len(v), -1.0), np.full(len(v), np.inf)
        last: tuple[Array, Array] | None = None
        last_width = high
        for trial in range(_MOST_TRIALS):
            used, head = terms(multiplier + _NOTHING), v - multiplier / rho
            excess = used + head
            size, is_over = np.abs(excess), excess > 0
            if last is None:
                allowed = np.minimum(_PROGRESS * size, _OF_USED * np.abs(used))
            else:
                moved = multiplier - last[0]
                slope = np.fmax(np.divide(last[1] - excess, moved, out=slope.copy(), where=moved != 0), 0)
            low, high = np.where(is_over, multiplier, low), np.where(is_over, high, multiplier)
            done = ~(size > allowed + _ROUNDING * (np.abs(used) + np.abs(v))) | (high == 0)
            done |= high - low <= _ROUNDING * multiplier
            if done.all():
                break
            last, candidate = (multiplier, excess), multiplier + excess / np.maximum(slope, 1e-200)
            is_fit = (candidate > np.maximum(low, 0)) & (candidate < high) & (slope > 0)
            if trial % 3 == 2:  # Secants can creep up on a root from one side.
                is_fit &= (trial == 2) | (high - low < last_width / 2)
                last_width = high - low
            # The usual case, with fewer calls.
            if (done | (is_fit & (candidate < _GROWTH * multiplier))).all():
                multiplier = np.where(done, multiplier, candidate)
                continue
            # Until the bracket is closed, the steps grow.
            stride = _GROWTH ** (1.0 + trial // 2)
            upward = np.where(multiplier > 0, stride * multiplier, self._last_positive)
            between = np.where(
                low > 0, np.sqrt(np.abs(low) * np.minimum(high, 1e200)), high / stride * (low == 0)
            )
            candidate = np.where(
                high == np.inf, np.minimum(candidate, upward), np.where(is_fit, candidate, between)
            )
            multiplier = np.where(done, multiplier, np.minimum(candidate, 1e100))
        self.multiplier, self._slope = multiplier, slope
        self._last_positive = np.where(multiplier > 0, multiplier, self._last_positive)
        # What is left of the excess goes to the head, where it shows as a residual.
        return np.where(multiplier > 0, -used, head)
