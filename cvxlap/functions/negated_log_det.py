"""`-log(det(U))`, of a symmetric matrix."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import SMALLEST_POSITIVE
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.eigenbasis import Shrunk
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.matrices import OfEigenvalues, bordered, identity, side_of, triangle, unpacked
from cvxlap.functions.roots import positive_root
from cvxlap.functions.semidefinite_cone import SemidefiniteCone


class NegatedLogDet(OfEigenvalues):
    def value(self, u: Array) -> Array:
        return -self.weight * np.log(np.maximum(self.eigenvalues(u), SMALLEST_POSITIVE)).sum(axis=1)

    def shrunk(self, values: Array, amount: Array) -> Shrunk:
        new = positive_root(values, amount)
        return Shrunk(new, new / (2 * new - values), 2 * new - values)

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
