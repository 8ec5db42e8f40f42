"""Safeguarded Anderson acceleration of a map that is nonexpansive in a diagonal metric."""

import numpy as np

from cvxlap.arrays import Array, norm

_REGULARIZATION = 1e-10


class Anderson:
    def __init__(self, metric: Array) -> None:
        self._metric = metric
        # A long memory helps with small nonsmooth problems, and costs more than it saves on large ones.
        self._memory = memory = 20 if len(metric) < 3000 else 10 if len(metric) < 20_000 else 6
        self._moves, self._changes = np.empty((2, memory, len(metric)))
        """Differences of successive images, and of successive steps times the metric."""
        self._gram = np.zeros((memory, memory))
        self._reach, self._projections = np.zeros((2, memory))
        self._stored = 0
        self._last: tuple[Array, Array, float] | None = None
        self._extrapolated = False
        self._regularization = _REGULARIZATION

    def propose(self, image: Array, step: Array) -> Array:
        """The next point to try, given the map's value at the last one and the step that it took."""
        size = float(step @ (self._metric * step))
        if self._last is not None:
            last_image, last_step, last_size = self._last
            # A plain step never lengthens the next one, so a guess that does is dropped.
            if self._extrapolated and not size <= last_size * (1 + 1e-6):
                self._stored, self._extrapolated = 0, False
                self._regularization = min(100 * self._regularization, 1e-2)
                return last_image
            self._regularization = max(self._regularization / 3, _REGULARIZATION)
            self._remember(image, last_image, step, step - last_step)
        self._last = image, step, size
        count = min(self._stored, self._memory)
        self._extrapolated = count > 0
        if not count:
            return image
        gram = self._gram[:count, :count]
        unit = np.sqrt(gram.diagonal())
        # Penalizing the length of the move keeps it short where the step hardly changes.
        system = gram / np.outer(unit, unit) + np.diag(self._regularization * (1 + self._reach[:count]))
        proposal = (np.linalg.solve(system, -self._projections[:count] / unit) / unit) @ self._moves[:count]
        proposal += image
        return proposal

    def _remember(self, image: Array, last_image: Array, step: Array, change: Array) -> None:
        slot, count = self._stored % self._memory, min(self._stored + 1, self._memory)
        move = np.subtract(image, last_image, out=self._moves[slot])
        weighted = np.multiply(self._metric, change, out=self._changes[slot])
        overlap = self._changes[:count] @ change
        moved, changed = norm(move), norm(change)
        if not (changed > 1e-12 * moved and overlap[slot] > 1e-290):
            self._stored = 0
            return
        self._gram[slot, :count] = self._gram[:count, slot] = overlap
        self._reach[slot] = (moved / changed) ** 2
        # The step moved by `change`, which updates its projections without another pass.
        self._projections[:count] += overlap
        self._projections[slot] = weighted @ step
        self._stored += 1
