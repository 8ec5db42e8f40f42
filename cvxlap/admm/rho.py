"""How far a step size follows what a secant asks of it."""

import numpy as np

from cvxlap.arrays import Array

_LARGEST_CHANGE = 30.0  # A secant across a kink can ask for anything.
_STEADY = 4.0  # Two requests in a row for more than this, both the same way, are a trend.
# A row that changes sides takes as many steps to get over its old rho as the band is wide. So the band starts
# narrow, and widens while the row stays put. The steps then become those of an active-set method.
WIDEST_BAND = 300
_BANDS = np.geomspace(5, WIDEST_BAND, 10)
_EXTREME = 1e3  # A secant this far from the middle shows a kink or a flat.
NOISE = 1e-13  # A relative change that rounding could have made.


def damped(change: Array, last: Array) -> Array:
    """Half of a change, on a log scale, since secants overshoot. A trend is followed in full."""
    is_trend = (np.minimum(change, last) > _STEADY) | (np.maximum(change, last) < 1 / _STEADY)
    change = np.clip(change, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return np.where(is_trend, change, np.sqrt(change))


class Bands:
    """By what factor each of many step sizes may differ from its middle."""

    def __init__(self, count: int) -> None:
        self._streak = np.zeros(count, int)
        """For how many changes in a row each has been on a kink or, if negative, on a flat."""

    def widths(self, secant: Array, middle: Array) -> Array:
        side = (secant > _EXTREME * middle).astype(int) - (secant < middle / _EXTREME)
        self._streak = np.where(side * self._streak > 0, self._streak + side, side)
        return _BANDS.take(np.abs(self._streak) - 1, mode="clip")
