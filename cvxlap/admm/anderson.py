"""Safeguarded Anderson acceleration of a map that is nonexpansive in a diagonal metric."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cvxlap.arrays import Array, norm

_SMALL, _LARGE, _HUGE = 3000, 8000, 2_000_000


class _Accepted(NamedTuple):
    image: Array
    residual: Array
    size: float
    step_length: float


class Anderson:
    def __init__(self, size: int, metric: Array | None = None) -> None:
        # A long, exact memory helps small nonsmooth problems. On large ones its traffic costs more.
        large = size > _LARGE
        self._memory = memory = 4 if size > _HUGE else 6 if large else 10 if size > _SMALL else 20
        self._type = np.dtype("float32" if large else "float64")
        self._regularization = self._least_regularization = 1e-8 if large else 1e-10
        self._root: Array | float = 1.0 if metric is None else np.sqrt(metric)
        self._moves, self._changes = np.empty((2, memory, size), self._type)
        """Differences of successive images, and of successive residuals."""
        self._gram = np.zeros((memory, memory))
        self._reach, self._projections = np.zeros((2, memory))
        self._stored = 0
        self._last: _Accepted | None = None
        self._extrapolated = False

    def propose(self, image: Array, step: Array) -> Array:
        """The next point to try, given the map's value at the last one and the step that it took."""
        last = self._last
        if last is None:
            self._root /= norm(self._root * step) or 1.0
        with np.errstate(over="ignore", invalid="ignore"):
            residual = np.multiply(self._root, step, out=np.empty(len(step), self._type), casting="same_kind")
            new = _Accepted(image, residual, norm(residual), norm(step))
            if last is not None:
                # A plain step never lengthens the next one, so a guess that does is dropped.
                if self._extrapolated and not new.size <= last.size * (1 + 1e-5):
                    self._stored, self._extrapolated = 0, False
                    self._regularization = min(100 * self._regularization, 1e-2)
                    return last.image
                self._regularization = max(self._regularization / 3, self._least_regularization)
                self._remember(last, new)
        self._last = new
        count = min(self._stored, self._memory)
        self._extrapolated = count > 0
        if not count:
            return image
        gram = self._gram[:count, :count]
        unit = np.sqrt(gram.diagonal())
        # Penalizing the length of the move keeps it short where the residual hardly changes.
        system = gram / np.outer(unit, unit) + np.diag(self._regularization * (1 + self._reach[:count]))
        weights = _solution(system, self._projections[:count] / unit) / unit
        return image - weights.astype(self._type) @ self._moves[:count]

    def make_room(self) -> None:
        """Forget a huge history. Its new pages take no memory until they are written."""
        if self._moves.shape[1] > _HUGE:
            self._stored, shape = 0, (2, *self._moves.shape)
            del self._moves, self._changes
            self._moves, self._changes = np.empty(shape, self._type)

    def _remember(self, last: _Accepted, new: _Accepted) -> None:
        newest, count = self._stored % self._memory, min(self._stored + 1, self._memory)
        move = np.subtract(new.image, last.image, out=self._moves[newest], casting="same_kind")
        change = np.subtract(new.residual, last.residual, out=self._changes[newest])
        overlap = (self._changes[:count] @ change).astype(float)
        moved = last.size * norm(move) / (last.step_length or 1.0)
        if not (1e-24 * moved**2 + 1e-34 < overlap[newest] < np.inf):
            self._stored = 0
            return
        self._gram[newest, :count] = self._gram[:count, newest] = overlap
        self._reach[newest] = moved**2 / overlap[newest]
        self._projections[:count] = self._changes[:count] @ new.residual
        self._stored += 1


def _solution(system: Array, rhs: Array) -> Array:
    """Rounding can leave the matrix short of definite."""
    _, solution, failed = lapack.dposv(system, rhs)
    return np.linalg.lstsq(system, rhs, rcond=0)[0] if failed else solution
