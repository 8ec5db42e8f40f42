"""Safeguarded Anderson acceleration (type II). The chunks hold the history, and this its Gram matrix."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from cvxlap.admm.step import Sums, Update
from cvxlap.arrays import Array

# A long, exact memory helps small nonsmooth problems. On large ones its traffic costs more.
_SMALL, _LARGE, HUGE = 3000, 8000, 2_000_000


class Anderson:
    _stored: int
    _regularization: float

    def __init__(self, relaxation: float) -> None:
        self._relaxation = relaxation
        self.length = 1.0
        """Of the state."""
        self.residual = math.inf
        """Of the last step, relative to that."""

    def update(self, sums: Sequence[Sums]) -> Update:
        """A chunk that has been reset ends the history of all."""
        square = sum(each.residual for each in sums)
        self.length = math.sqrt(sum(each.state for each in sums)) or 1.0
        self.residual, is_rejected = math.sqrt(square) / self.length, False
        products = [each.products for each in sums if each.products is not None]
        if len(products) < len(sums):
            self._restart(sum(each.size for each in sums))
        elif self._stored and not square <= self._accepted * (1 + 2e-5):
            # A plain step never lengthens the next one, so a correction that does is dropped.
            self._stored, self._regularization, is_rejected = 0, min(100 * self._regularization, 1e-2), True
        else:
            self._regularization = max(self._regularization / 3, self._least_regularization)
            self._remember(sum(products[1:], products[0]))
        self._accepted: float = self._accepted if is_rejected else square
        slot, unit = self._stored % self._memory, math.sqrt(square) or 1.0
        return Update(self._relaxation, self._weights(), is_rejected, slot, self._memory, unit)

    def _restart(self, size: int) -> None:
        is_large = size > _LARGE
        self._memory = memory = 4 if size > HUGE else 6 if is_large else 10 if size > _SMALL else 20
        self._type = np.float32 if is_large else np.float64
        self._regularization = self._least_regularization = 1e-8 if is_large else 1e-10
        self._gram, self._stored = np.zeros((memory, memory)), 0
        self._reach, self._projections = np.zeros((2, memory))

    def _remember(self, products: Array) -> None:
        newest, count = self._stored % self._memory, min(self._stored + 1, self._memory)
        move, overlap = self._relaxation**2 * products[0], products[2:]
        if not 1e-24 * move < overlap[newest] < np.inf:
            self._stored = 0
            return
        self._gram[newest, :count] = self._gram[:count, newest] = overlap
        # Those of the changes on the residual, which has moved by the newest.
        self._projections[:count] += overlap
        self._reach[newest], self._projections[newest] = move / overlap[newest], products[1]
        self._stored += 1

    def _weights(self) -> Array:
        """They minimize the next residual, by a linear model."""
        count = min(self._stored, self._memory)
        if not count:
            return np.zeros(0, self._type)
        gram = self._gram[:count, :count]
        unit = np.sqrt(gram.diagonal())
        # Penalizing the length of the move keeps it short where the residual hardly changes.
        system = gram / np.outer(unit, unit) + np.diag(self._regularization * (1 + self._reach[:count]))
        _, weights, failed = lapack.dposv(system, self._projections[:count] / unit)
        if failed:  # Rounding can leave the matrix short of definite.
            weights = np.linalg.lstsq(system, self._projections[:count] / unit, rcond=0)[0]
        return (weights / unit).astype(self._type)
