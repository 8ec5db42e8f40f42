"""Preconditioned conjugate gradients, on many right-hand sides at once."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg

from cvxlap.arrays import Array


class ConjugateGradients:
    """Iterating over it improves `solution`, from zero, without end. Each column has its own step lengths."""

    def __init__(
        self, multiply: Callable[[Array], Array], precondition: Callable[[Array], Array], rhs: Array
    ) -> None:
        self._multiply, self._precondition = multiply, precondition
        self.solution = np.zeros_like(rhs)
        self.residual = rhs.copy()
        self.preconditioned = precondition(self.residual)
        self.energy = _column_dots(self.residual, self.preconditioned)
        """For each column, the product of those two."""
        self.met_nonpositive_curvature = False
        self._steps: list[Array] = []
        self._ratios: list[Array] = []

    def __iter__(self) -> Iterator[None]:
        direction = self.preconditioned.copy()
        while True:
            yield
            del self.preconditioned  # On a large system each array counts towards the peak.
            product = self._multiply(direction)
            curvature = _column_dots(direction, product)
            self.met_nonpositive_curvature |= bool((curvature <= 0).any())
            step = _quotient(self.energy, curvature)
            self.residual -= np.multiply(step, product, out=product)
            self.solution += np.multiply(step, direction, out=product)
            del product
            self.preconditioned = self._precondition(self.residual)
            previous, self.energy = self.energy, _column_dots(self.residual, self.preconditioned)
            ratio = _quotient(self.energy, previous)
            direction *= ratio
            direction += self.preconditioned
            self._steps.append(step)
            self._ratios.append(ratio)

    def smallest_ritz_value(self) -> float:
        """An estimate, from above, of the preconditioned matrix's smallest eigenvalue on any column."""
        smallest = 1.0
        for steps, ratios in zip(np.transpose(self._steps), np.transpose(self._ratios), strict=True):
            count = int(np.cumprod(steps > 0).sum())
            if count:
                diagonal = 1 / steps[:count]
                beside = np.sqrt(ratios[: count - 1]) * diagonal[:-1]
                diagonal[1:] += ratios[: count - 1] / steps[: count - 1]
                ritz = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside, select="i", select_range=(0, 0))
                smallest = min(smallest, float(ritz[0]))
        return smallest


def _column_dots(first: Array, second: Array) -> Array:
    if first.shape[1] == 1:
        return first[:, 0] @ second
    return np.einsum("ij,ij->j", first, second)


def _quotient(top: Array, bottom: Array) -> Array:
    """Zero for a column that is already solved."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=(top > 0) & (bottom > 0))
