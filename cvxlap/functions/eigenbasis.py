"""A function of a batch of symmetric matrices' eigenvalues, again and again as the matrices settle.

In the last eigenvectors' basis a matrix is nearly diagonal, and a first-order formula (Daleckii and Krein's)
gives the function from four products. Only a matrix that has drifted too far for that is decomposed again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array

_SHARE = 0.02  # Of a matrix's recent moves, which is how far off the formula may be.
_TIED = 1e-8  # Of the largest eigenvalue. A quotient of closer ones would be mostly rounding.
_SMALLEST_SIDE = 8  # Below this the formula costs as much as a decomposition.


class Shrunk(NamedTuple):
    """What a function makes of eigenvalues. Each array has a line a matrix."""

    values: Array
    slopes: Array
    """Of each new value, by its old one."""
    room: Array
    """How far each old value is from where the slope changes much."""

    @property
    def clearance(self) -> Array:
        """For each matrix, the formula errs by its drift squared over this. An entry joins two values."""
        return np.sort(self.room, axis=1)[:, :2].sum(axis=1)


class Eigenbasis:
    _last: Shrunk

    def __init__(self) -> None:
        self._matrices: Array | None = None

    @property
    def values(self) -> Array:
        """The last result's eigenvalues."""
        return self._last.values

    def apply(self, matrices: Array, function: Callable[[Array], Shrunk]) -> Array:
        last, self._matrices = self._matrices, matrices
        if last is None or matrices.shape[-1] < _SMALLEST_SIDE:
            self._move = np.full(len(matrices), np.inf)
            return self._afresh(matrices, function)
        move = np.sqrt(_squares(matrices - last))
        allowed, self._move = _SHARE * np.minimum(move, self._move), move
        if not np.any(move**2 <= allowed * self._last.clearance):
            return self._afresh(matrices, function)
        turned = self._vectors.mT @ matrices @ self._vectors
        diagonal = np.einsum("nii->ni", turned)
        values, diagonal[:] = diagonal.copy(), 0
        self._last = function(values)
        stale = ~(_squares(turned) <= allowed * self._last.clearance)
        if stale.any():
            values[stale], self._vectors[stale] = np.linalg.eigh(matrices[stale])
            turned[stale], self._last = 0, function(values)
        new, gaps = self._last.values, values[:, :, None] - values[:, None, :]
        quotients = np.repeat(self._last.slopes[:, :, None], values.shape[1], axis=2)
        is_apart = np.abs(gaps) > _TIED * np.abs(values).max(axis=1)[:, None, None]
        turned *= np.divide(new[:, :, None] - new[:, None, :], gaps, out=quotients, where=is_apart)
        diagonal[:] = new
        return self._vectors @ turned @ self._vectors.mT

    def _afresh(self, matrices: Array, function: Callable[[Array], Shrunk]) -> Array:
        values, self._vectors = np.linalg.eigh(matrices)
        self._last = function(values)
        return (self._vectors * self._last.values[:, None, :]) @ self._vectors.mT


def _squares(matrices: Array) -> Array:
    flat = matrices.reshape(len(matrices), -1)
    return np.vecdot(flat, flat)
