"""`-log(det(U))`, of a symmetric matrix."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import SMALLEST_POSITIVE, Function
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.matrices import (
    bordered,
    composed,
    identity,
    side_of,
    triangle,
    unpacked,
)
from cvxlap.functions.roots import positive_root
from cvxlap.functions.semidefinite_cone import SemidefiniteCone


class NegatedLogDet(Function):
    is_spectral = True
    _last: tuple[Array, Array] | None = None

    def value(self, u: Array) -> Array:
        is_known = self._last is not None and np.array_equal(u, self._last[0])
        values = self._last[1] if self._last and is_known else np.linalg.eigvalsh(unpacked(u))
        return -self.weight * np.log(np.maximum(values, SMALLEST_POSITIVE)).sum(axis=1)

    def prox(self, v: Array, rho: Array) -> Array:
        values, vectors = np.linalg.eigh(unpacked(v))
        values = positive_root(values, (self.weight / rho)[:, None])
        self._last = composed(values, vectors), values
        return self._last[0]

    def to_cones(self, u: Form, cones: Cones) -> None:
        """With a triangular `Z` and its diagonal `D`, `U` lies above `Z @ inv(D) @ Z.T`."""
        side = side_of(u.shape[1])
        factor, logs, place = cones.new(u.shape[1]), cones.new(side), triangle(side)[2]
        cones.cost(logs * -self.weight[:, None])
        cones.inside(ExponentialCone, stacked(logs, 1, factor[:, place.diagonal()]))
        corner = factor[:, place.ravel()] * np.tri(side).ravel()
        cones.inside(SemidefiniteCone, bordered(factor * identity(side), corner, u))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        matrix = unpacked(u)
        is_definite = np.linalg.eigvalsh(matrix)[0] > 0
        return -rows["weight"][0] * np.linalg.slogdet(matrix)[1] if is_definite else np.inf
