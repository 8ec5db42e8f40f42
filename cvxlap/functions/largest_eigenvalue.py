"""The largest eigenvalue of a symmetric matrix."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form
from cvxlap.functions.matrices import (
    composed,
    identity,
    side_of,
    unpacked,
)
from cvxlap.functions.roots import water_level
from cvxlap.functions.semidefinite_cone import SemidefiniteCone


class LargestEigenvalue(Function):
    is_spectral = True

    def value(self, u: Array) -> Array:
        return self.weight * np.linalg.eigvalsh(unpacked(u))[:, -1]

    def prox(self, v: Array, rho: Array) -> Array:
        values, vectors = np.linalg.eigh(unpacked(v))
        return composed(np.minimum(values, water_level(values, self.weight / rho)[:, None]), vectors)

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new(1)
        cones.cost(bound * self.weight[:, None])
        cones.inside(SemidefiniteCone, bound * identity(side_of(u.shape[1])) - u)

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * max(np.linalg.eigvals(unpacked(u)).real)
