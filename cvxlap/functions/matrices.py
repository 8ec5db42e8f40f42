"""Matrices as runs of rows, and what the functions of their spectra share."""

from abc import abstractmethod
from functools import lru_cache

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Form, joined
from cvxlap.functions.eigenbasis import Eigenbasis, Shrunk

# Singular values found from a Gram matrix are accurate down to about this share of the largest.
_FROM_GRAM = 1e-3


def side_of(length: int) -> int:
    """Of the symmetric matrix whose triangle has this many entries."""
    return int(np.sqrt(2 * length))


@lru_cache(maxsize=32)
def triangle(side: int) -> tuple[Array, Array, Array]:
    """A symmetric matrix's run is its lower triangle by rows, scaled to keep its Frobenius norm.

    Gives each one's place in the flat matrix, its scale, and each matrix entry's place in the run.
    """
    rows, columns = np.tril_indices(side)
    place = np.empty((side, side), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows * side + columns, np.where(rows == columns, 1, np.sqrt(2)), place


def unpacked(runs: Array) -> Array:
    _, scale, place = triangle(side_of(runs.shape[-1]))
    return (runs / scale).take(place, axis=-1)


def packed(matrices: Array) -> Array:
    entries, scale, _ = triangle(matrices.shape[-1])
    return matrices.reshape(len(matrices), -1).take(entries, axis=1) * scale


def bordered(first: Form, corner: Form, second: Form) -> Form:
    """The run of `[[first, corner.T], [corner, second]]`, from two runs and a flat matrix."""
    top, bottom = side_of(first.shape[1]), side_of(second.shape[1])
    place = np.zeros((top + bottom,) * 2, int)
    place[:top, :top] = triangle(top)[2]
    place[top:, :top] = first.shape[1] + np.arange(bottom * top).reshape(bottom, top)
    place[top:, top:] = first.shape[1] + bottom * top + triangle(bottom)[2]
    return joined(first, corner * np.sqrt(2), second)[:, place[np.tril_indices(top + bottom)]]


def identity(side: int) -> Array:
    return packed(np.eye(side)[None])[0]


class OfEigenvalues(Function, abstract=True):
    """A function of a symmetric matrix, whose prox keeps the eigenvectors."""

    is_spectral = True

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self._basis, self._last = Eigenbasis(), np.zeros(0)

    @abstractmethod
    def shrunk(self, values: Array, amount: Array) -> Shrunk:
        """The prox of the eigenvalues. `amount` is `weight / rho`, as a column."""

    def eigenvalues(self, u: Array) -> Array:
        """In no order."""
        return self._basis.values if np.array_equal(u, self._last) else np.linalg.eigvalsh(unpacked(u))

    def prox(self, v: Array, rho: Array) -> Array:
        amount = (self.weight / rho)[:, None]
        self._last = packed(self._basis.apply(unpacked(v), lambda values: self.shrunk(values, amount)))
        return self._last


class OfSingularValues(Function, abstract=True):
    """A function of a matrix that is flattened by rows. The parameter is their number."""

    is_spectral = True

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self.height = int(self.parameter[0])
        self.width = rows.shape[1] // self.height
        self._basis = Eigenbasis()
        self._last: Array = np.zeros(0)
        self._values: Array

    @staticmethod
    def variant(rows: Array) -> Array:
        return rows["parameter"]

    @abstractmethod
    def shrunk(self, values: Array, amount: Array) -> tuple[Array, Array, Array]:
        """The prox of the singular values, their slopes, and as a column the value at which those jump."""

    def singular_values(self, u: Array) -> Array:
        if np.array_equal(u, self._last):
            return self._values
        return np.linalg.svd(u.reshape(-1, self.height, self.width), compute_uv=False)

    def prox(self, v: Array, rho: Array) -> Array:
        """It multiplies the matrix by a function of its Gram matrix."""
        matrices, is_wide = v.reshape(-1, self.height, self.width), self.width > self.height
        tall, amount = matrices.mT if is_wide else matrices, (self.weight / rho)[:, None]
        rough = np.zeros(len(v), bool)

        def shares(squares: Array) -> Shrunk:
            values = np.sqrt(squares.clip(min=1e-200))
            new, slopes, threshold = self.shrunk(values, amount)
            self._values = new
            rough[:] = np.maximum(threshold[:, 0], values.min(axis=1)) < _FROM_GRAM * values.max(axis=1)
            return Shrunk(
                new / values, (slopes - new / values) / (2 * values**2), np.abs(squares - threshold**2)
            )

        found = tall @ self._basis.apply(tall.mT @ tall, shares)
        if rough.any():
            left, values, right = np.linalg.svd(tall[rough], full_matrices=False)
            self._values[rough] = new = self.shrunk(values, amount[rough])[0]
            found[rough] = (left * new[:, None, :]) @ right
        self._last = (found.mT if is_wide else found).reshape(len(v), -1)
        return self._last
