"""The rule for `rho`. The best one for a function is its curvature, which the secant `|dy| / |du|` shows.

At a kink that is infinite, and beside one it is zero. So a group of functions has a level, which follows
their pooled secant, and each function's `rho` follows its own within a band around that.
"""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from cvxlap.arrays import Array, SegmentSums

_LARGEST_CHANGE = 30.0  # A secant across a kink can ask for anything.
_STEADY = 4.0  # Two requests in a row for more than this, both up or both down, are a trend.
# A row that changes sides takes as many steps to get over its old rho as the band is wide. So the band starts
# narrow, and widens while the row stays put. The steps then become those of an active-set method.
_BANDS = np.geomspace(5, 300, 10)
_EXTREME = 1e3  # A secant this far from the middle of its band shows a kink or a flat.
_NOISE = 1e-13  # A relative change that rounding could have made.
# A new rho costs factors and Anderson's history. So it must differ by this factor, and comes ever less often.
_WORTHWHILE_CHANGE, _WINDOW_GROWTH, _LONGEST_WINDOW = 1.5, 1.15, 20
RANGE = 1e3
"""On a flat a level would fall without end, and on a kink rise until the duals were lost in rounding."""


class Schedule:
    """The iterations after which `rho` may change."""

    def __init__(self) -> None:
        self._wait, self._window = 1, 1.0

    def is_due(self) -> bool:
        """Call it once an iteration."""
        self._wait -= 1
        if self._wait:
            return False
        self._wait, self._window = round(self._window), min(self._window * _WINDOW_GROWTH, _LONGEST_WINDOW)
        return True


class Rho(ABC):
    """The rows of a *run* share one value. Subclasses give the units, and the range of the levels."""

    EQUALITY: ClassVar[float] = 1.0
    """An equality is infinitely curved for good, and gets this multiple of its level."""
    value: Array
    """One a row. It is a new object after each change."""

    def __init__(
        self,
        run: Array,
        unit: Array,
        group: Array,
        count: int,
        is_equality: Array,
        is_fixed: Array | bool = False,
    ) -> None:
        """`run` has each row's, and the other arrays an entry for each run. There are `count` groups."""
        self._lengths, self._unit, self._group = np.bincount(run), unit, group
        self._by_run, self._by_group = SegmentSums(run, len(unit)), SegmentSums(group, count)
        self._is_equality, self._has_secant = is_equality, ~(is_equality | is_fixed)
        self.level, self._change = np.ones((2, count))
        """For each group, its curvature in multiples of its units."""
        self.boldness = 1.0
        """The power to which each change is taken."""
        self._streak = np.zeros(len(unit), np.int16)
        """For how many updates in a row each run has been on a kink or, if negative, on a flat."""
        self._marker: tuple[Array, Array] | None = None
        self._has_followed = False
        self._take(self._allowed(self._banded(unit, unit, 1.0)))

    @abstractmethod
    def _within_range(self, level: Array, sizes: Array, duals: Array) -> Array:
        """The last two are each run's sums of the squares of `u` and of `y`."""

    def _allowed(self, wanted: Array) -> Array:
        """The nearest values that the kernels can take."""
        return wanted

    def _distance(self, squares: Array) -> float:
        """From the squares of the logarithms of each run's change."""
        return float(np.sqrt(squares.mean()))

    def _on_rows(self, by_run: Array) -> Array:
        return by_run.repeat(self._lengths)

    def _take(self, rho: Array) -> None:
        self._rho, self.value = rho, self._on_rows(rho)

    @property
    def middle(self) -> Array:
        """Of each row's band."""
        return self._on_rows(self.level[self._group] * self._unit)

    @property
    def saved(self) -> tuple[Array, Array]:
        return self.level, self._rho

    def retreat(self, saved: tuple[Array, Array]) -> None:
        """Go back to earlier values, and change them half as much from now on, on a log scale."""
        self.level, self._marker, self.boldness = saved[0], None, self.boldness / 2
        self._take(self._allowed(self._banded(saved[1], self.level[self._group] * self._unit, _BANDS[-1])))

    def update(self, u: Array, y: Array, error: float = 0.0) -> bool:
        """From the split variable, its duals, and their relative error. Says if it has changed."""
        marker, self._marker = self._marker, (u, y)
        if marker is None or not len(u):
            return False
        unit, rho, by_group = self._unit, self._rho, self._by_group
        du, dy, sizes, duals = (self._by_run(each * each) for each in (u - marker[0], y - marker[1], u, y))
        is_known = rho**2 * du + dy > (_NOISE + 10 * error) ** 2 * (rho**2 * sizes + duals)
        is_known &= self._has_secant
        du, dy = du * is_known, dy * is_known
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            change = np.nan_to_num(np.sqrt(by_group(dy / unit) / by_group(du * unit)) / self.level, nan=1)
            level = self.level * _damped(change, self._change) ** self.boldness
            self.level = self._within_range(level, sizes, duals)
            middle, secant = self.level[self._group] * unit, np.where(is_known, np.sqrt(dy / du), rho)
        wanted = self._banded(secant, middle, self._widths(secant, middle))
        if self._has_followed:
            wanted = np.where(self._lengths > 1, np.sqrt(rho * wanted), wanted)
        wanted, self._has_followed, self._change = self._allowed(wanted), True, change
        if not self._distance(np.log(wanted / rho) ** 2) > np.log(_WORTHWHILE_CHANGE):
            return False
        self._take(wanted)
        return True

    def _widths(self, secant: Array, middle: Array) -> Array:
        side = (secant > _EXTREME * middle).astype(np.int16) - (secant < middle / _EXTREME)
        self._streak = np.where(side * self._streak > 0, self._streak + side, side)
        return _BANDS.take(np.abs(self._streak) - 1, mode="clip")

    def _banded(self, rho: Array, middle: Array, width: Array | float) -> Array:
        width = width**self.boldness
        return np.where(self._is_equality, middle * self.EQUALITY, rho.clip(middle / width, middle * width))


def _damped(change: Array, last: Array) -> Array:
    """Half of a change, on a log scale, since secants overshoot. A trend is followed in full."""
    is_trend = (np.minimum(change, last) > _STEADY) | (np.maximum(change, last) < 1 / _STEADY)
    change = np.clip(change, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return np.where(is_trend, change, np.sqrt(change))
