"""Safeguarded Anderson acceleration of a map that is nonexpansive in a diagonal metric."""

import numpy as np

from cvxlap.arrays import Array, norm

_MEMORY = 10
_REGULARIZATION = 1e-10
_GROWTH = 2.0


class Anderson:
    def __init__(self, metric: Array) -> None:
        self._root = np.sqrt(metric)
        # Each pair of differences is divided by the length of its residual's.
        self._images, self._residuals = np.empty((2, _MEMORY, len(metric)))
        self._gram, self._reach = np.zeros((_MEMORY, _MEMORY)), np.zeros(_MEMORY)
        self._projections = np.zeros(_MEMORY)
        self._stored = self._trusted = 0
        self._last: tuple[Array, Array, float] | None = None
        self._extrapolated = False
        self._regularization = _REGULARIZATION

    def propose(self, image: Array, step: Array) -> Array:
        """The next point to try, given the map's value at the last one and the step that it took."""
        residual = self._root * step
        size = norm(residual)
        if self._last is not None:
            last_image, last_residual, last_size = self._last
            # The allowances have a finite product, so the residual cannot run away.
            if self._extrapolated and not size <= last_size * (1 + _GROWTH / (1 + self._trusted / 10) ** 2):
                self._stored, self._extrapolated = 0, False
                self._regularization = min(100 * self._regularization, 1e-2)
                return last_image
            self._trusted += size > last_size
            self._regularization = max(self._regularization / 3, _REGULARIZATION)
            self._remember(image, last_image, residual, last_residual)
        self._last = image, residual, size
        count = min(self._stored, _MEMORY)
        self._extrapolated = count > 0
        if not count:
            return image
        # Penalizing the length of the move keeps it short where the residual hardly changes.
        system = self._gram[:count, :count] + np.diag(self._regularization * (1 + self._reach[:count]))
        return image - np.linalg.solve(system, self._projections[:count]) @ self._images[:count]

    def _remember(self, image: Array, last_image: Array, residual: Array, last_residual: Array) -> None:
        slot, count = self._stored % _MEMORY, min(self._stored + 1, _MEMORY)
        change, move = self._residuals[slot], self._images[slot]
        np.subtract(residual, last_residual, out=change)
        np.subtract(image, last_image, out=move)
        length, distance = norm(change), norm(self._root * move)
        if not length > 1e-12 * distance:
            self._stored = 0
            return
        change /= length
        move /= length
        overlap = self._residuals[:count] @ change
        self._gram[slot, :count] = self._gram[:count, slot] = overlap
        self._reach[slot] = (distance / length) ** 2
        # The residual moved by `length * change`, which updates its projections without another pass.
        self._projections[:count] += length * overlap
        self._projections[slot] = change @ residual
        self._stored += 1
