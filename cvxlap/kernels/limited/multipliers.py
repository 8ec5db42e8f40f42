"""A safeguarded secant search for each node's multiplier."""

from collections.abc import Callable

import numpy as np

from cvxlap.arrays import Array

_TRIALS, _TRUSTED_TRIALS, _FASTEST_GROWTH = 50, 8, 30


class MultiplierSearch:
    """Keeps the multipliers, and how the excess changed with them, from one search to the next."""

    def __init__(self, count: int) -> None:
        self.values, self._slopes = np.zeros(count), np.full(count, np.nan)

    def run(self, excess_at: Callable[[Array], Array], scale: Callable[[], Array], tolerance: float) -> float:
        """Make each excess zero, or else negative at a multiplier of zero. Gives the largest miss.

        The excess never rises with the multiplier. The last call to `excess_at` is for the answer.
        """
        values, slopes = self.values, self._slopes
        low, high = np.full(len(values), -1.0), np.full(len(values), np.inf)
        excess = excess_at(values)
        for trial in range(_TRIALS):
            miss = np.where(values > 0, np.abs(excess), np.maximum(excess, 0))
            if miss.max() <= tolerance:
                self.values, self._slopes = values, slopes
                break
            low, high = np.where(excess > 0, values, low), np.where(excess > 0, high, values)
            with np.errstate(all="ignore"):
                guess = np.maximum(values - excess / slopes, 0)
                ceiling = np.where(np.isinf(high) & (values > 0), _FASTEST_GROWTH * values, high)
                trusted = (guess > low) & (guess < ceiling) & (trial < _TRUSTED_TRIALS or trial % 2 == 0)
                if not trusted[miss > tolerance].all():
                    guess = np.where(trusted, guess, _between(low, high, scale()))
                guess = np.where(miss <= tolerance, values, guess)
            new = excess_at(guess)
            with np.errstate(all="ignore"):
                secants = (new - excess) / (guess - values)
            slopes = np.where(guess == values, slopes, np.where(secants < 0, secants, np.nan))
            values, excess = guess, new
        return float(miss.max())


def _between(low: Array, high: Array, scale: Array) -> Array:
    """A negative `low` means that zero is yet to be tried."""
    above = np.where(low > 0, _FASTEST_GROWTH * low, scale)
    return np.select([low < 0, np.isinf(high), low == 0], [0, above, high / 8], np.sqrt(low * high))
