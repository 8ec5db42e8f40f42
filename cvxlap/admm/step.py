"""ADMM's step, in Douglas-Rachford form. To minimize `F + G`, from the state `v`:

    u = prox_F(v),   w = prox_G(2u - v),   v += relaxation * (w - u - correction)

The correction is Anderson's. The state is cut into chunks, which share only a few sums in each step.
"""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, weighted_square
from cvxlap.stiffness import reciprocal


class Sums(NamedTuple):
    """What one chunk reports of a step. All are in the metric of `rho`."""

    size: int
    residual: float
    """The square of `w - u`."""
    state: float
    """The square of `v`, when it was last measured."""
    products: Array | None
    """For `Anderson`. None if the chunk has just been reset."""


class Update(NamedTuple):
    """What all chunks do next."""

    relaxation: float
    weights: Array
    """The correction is this combination of the stored moves. Its type is that of the history."""
    is_rejected: bool
    """The last correction is to be undone, and the step from it ignored."""
    slot: int
    """Where in the history the next step goes."""
    memory: int
    unit: float
    """The residual's length, which keeps a history in single precision within range."""


class Chunk:
    """A stretch of the state, with its share of Anderson's history."""

    _accepted: Array
    """The scaled residual of the last step that was not rejected."""
    _trial: Array
    _correction: Array
    _changes: Array
    """The differences of successive residuals."""
    _moves: Array
    """Those of the points that their plain steps lead to."""
    _gain: Array
    _slot = _count = 0

    def __init__(self) -> None:
        self._history = np.empty((0, 0))

    def reset(self, v: Array, rho: Array) -> None:
        """It changes `v` in place from now on. Where `rho` is zero, that stays as it is."""
        self.v, self._rho, self._unit = v, rho, 0.0
        self._state = np.nan

    def reflect(self, u: Array) -> Array:
        reflected = u - self.v
        reflected += u
        return reflected

    def record(self, residual: Array, measures: bool = False) -> Sums:
        """Take in `w - u`, which must not change before `move`."""
        if measures or not self._unit:
            self._state = weighted_square(self._rho, self.v)
        if not self._unit:
            self._first = residual
            return Sums(len(residual), weighted_square(self._rho, residual), self._state, None)
        new = np.multiply(residual, self._scale, out=self._trial, casting="same_kind")
        change = np.subtract(new, self._accepted, out=self._changes[self._slot])
        move = np.subtract(new, self._correction, out=self._moves[self._slot])
        overlaps = self._changes[: self._count] @ change
        products = np.concatenate([[new @ new, move @ move, change @ new], overlaps], dtype=float)
        products *= self._unit**2
        return Sums(len(new), products[0], self._state, products[1:])

    def move(self, update: Update) -> None:
        weights, count = update.weights, len(update.weights)
        if not self._unit:
            self._begin_history(update)
        if update.is_rejected:
            self.v += self._gain * self._correction
        else:
            self._accepted, self._trial = self._trial, self._accepted
        np.matmul(weights, self._moves[:count], out=self._correction)
        if not update.is_rejected:
            self.v += self._gain * np.subtract(self._accepted, self._correction, out=self._trial)
        self._slot, self._count = update.slot, min(count + 1, update.memory)

    def _begin_history(self, update: Update) -> None:
        shape, kind = (3 + 2 * update.memory, len(self.v)), update.weights.dtype
        if (self._history.shape, self._history.dtype) != (shape, kind):
            self._history = np.empty(shape, kind)
        self._accepted, self._trial, self._correction = self._history[:3]
        self._changes, self._moves = self._history[3:].reshape(2, update.memory, len(self.v))
        self._unit, self._scale = update.unit, np.sqrt(self._rho) / update.unit
        self._gain = update.relaxation * reciprocal(self._scale)
        np.multiply(self._first, self._scale, out=self._trial, casting="same_kind")
        del self._first
