"""Matrices as runs of rows, and what the functions of their spectra share."""

from abc import abstractmethod
from functools import lru_cache

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Form, joined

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


def composed(values: Array, vectors: Array) -> Array:
    """The runs of the matrices with these eigenvalues and eigenvectors."""
    return packed((vectors * values[:, None, :]) @ vectors.mT)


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


class OfSingularValues(Function, abstract=True):
    """A function of a matrix that is flattened by rows. The parameter is their number."""

    is_spectral = True

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self.height = int(self.parameter[0])
        self.width = rows.shape[1] // self.height
        self._last: tuple[Array, Array] | None = None

    @staticmethod
    def variant(rows: Array) -> Array:
        return rows["parameter"]

    @abstractmethod
    def shrunk(self, values: Array, amount: Array) -> tuple[Array, Array]:
        """The prox of the singular values at `amount = weight / rho`, and below what they do not matter."""

    def singular_values(self, u: Array) -> Array:
        if self._last is not None and np.array_equal(u, self._last[0]):
            return self._last[1]
        return np.linalg.svd(u.reshape(-1, self.height, self.width), compute_uv=False)

    def prox(self, v: Array, rho: Array) -> Array:
        matrices, is_wide = v.reshape(-1, self.height, self.width), self.width > self.height
        tall = matrices.mT if is_wide else matrices
        squares, axes = np.linalg.eigh(tall.mT @ tall)
        values = np.sqrt(squares.clip(min=0))
        new, threshold = self.shrunk(values, self.weight / rho)
        rough = np.maximum(threshold, values[:, 0]) < _FROM_GRAM * values[:, -1]
        if rough.any():
            _, values[rough], right = np.linalg.svd(tall[rough], full_matrices=False)
            axes[rough] = right.mT
            new, _ = self.shrunk(values, self.weight / rho)
        shares = np.divide(new, values, out=np.ones_like(new), where=values > 0)
        tall = tall @ ((axes * shares[:, None, :]) @ axes.mT)
        u = (tall.mT if is_wide else tall).reshape(v.shape)
        self._last = u, new
        return u
