"""How far a step size follows what a secant asks of it."""

import numpy as np

from cvxlap.arrays import Array

_LARGEST_CHANGE = 30.0  # A secant across a kink can ask for anything.
_STEADY = 4.0  # Two requests in a row for more than this, both the same way, are a trend.


def damped(change: Array, last: Array) -> Array:
    """Half of a change, on a log scale, since secants overshoot. A trend is followed in full."""
    is_trend = (np.minimum(change, last) > _STEADY) | (np.maximum(change, last) < 1 / _STEADY)
    change = np.clip(change, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    return np.where(is_trend, change, np.sqrt(change))
