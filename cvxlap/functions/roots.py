"""Many equations in one unknown each, for the proximal operators that have no closed form."""

from collections.abc import Callable

import numpy as np

from cvxlap.arrays import Array, line_maxima

_MOST_STEPS = 200
_PLAIN_STEPS = 5  # From a warm start these usually do, at a third of the cost of guarded ones.
# After a Newton step of this relative length, what remains is lost in rounding.
_LAST_STEP = 1e-9


def increasing_root(
    equation: Callable[[Array], tuple[Array, Array]],
    low: Array,
    high: Array,
    start: Array | None = None,
    scale: Array | float = 0.0,
) -> Array:
    """Where each entry crosses zero, between finite ends. `equation` gives its values and its slopes.

    Newton's method, which bisects where it would leave the bracket or is slow. A root is found relative
    to its own size plus `scale`.
    """
    x = middle = (low + high) / 2
    before = last = np.full(x.shape, np.inf)
    with np.errstate(all="ignore"):
        if start is not None and start.shape == low.shape:
            x = np.minimum(np.maximum(start, low), high)
            for _ in range(_PLAIN_STEPS):
                value, slope = equation(x)
                step = np.where(value == 0, 0, value / slope)
                x = np.minimum(np.maximum(x - step, low), high)
                if np.all(np.abs(step) <= _LAST_STEP * (np.abs(x) + scale)) and slope.max() < np.inf:
                    return x
            x = np.where(np.isnan(x), middle, x)
        for _ in range(_MOST_STEPS):
            value, slope = equation(x)
            low, high = np.where(value <= 0, x, low), np.where(value >= 0, x, high)
            step, size = value / slope, np.abs(x) + scale
            candidate, length = x - step, np.abs(step)
            is_last = length <= _LAST_STEP * size
            is_good = (
                (candidate >= low)
                & (candidate <= high)
                & (is_last | (2 * length <= before))
                & (slope < np.inf)
            )
            candidate = np.where(is_good, candidate, (low + high) / 2)
            x, before, last = candidate, last, np.abs(candidate - x)
            if np.all(np.where(is_good, is_last, ~(high - low > 1e-15 * size))):
                break
    return x


def positive_root(b: Array, c: Array) -> Array:
    """Of `x**2 - b * x - c` for a positive `c`, in a form that does not cancel."""
    spread = np.abs(b) + np.sqrt(b * b + 4 * c) + 1e-300
    return np.where(b > 0, spread / 2, 2 * c / spread)


def omega(t: Array) -> Array:
    """The `w` with `w + log(w) = t`, several times faster than SciPy's. Each step squares the error."""
    t = np.maximum(t, -700)
    w = np.maximum(np.log1p(np.exp(np.minimum(t, 40))), t)
    w *= 1 - np.log1p(w) / (2 + w)  # Winitzki's guess is within two in a hundred.
    t += 1
    for _ in range(3):
        w *= (t - np.log(w)) / (1 + w)
    return w


def water_level(v: Array, total: Array) -> Array:
    """For each line, the level above which its entries add up to `total`. Both are columns."""
    sums = np.cumsum(-np.sort(-v, axis=1), axis=1)
    return line_maxima((sums - total) / np.arange(1, v.shape[1] + 1))


def weighted_level(v: Array, widths: Array, total: Array, start: Array | None) -> Array:
    """As a flat array, the same where each excess counts its width times. It is quick near `start`."""
    top = line_maxima(v)
    is_above = v >= np.fmin(-np.inf if start is None else start[:, None], top)
    level = np.full(len(v), -np.inf)
    while True:  # Newton's method on a convex function: after one step it only rises, and ends exactly.
        counted = widths * is_above
        found = (np.vecdot(counted, v) - total) / counted.sum(axis=1)
        if not np.any(found > level):
            return level
        level = np.fmax(level, found)
        is_above = v >= np.minimum(level[:, None], top)
