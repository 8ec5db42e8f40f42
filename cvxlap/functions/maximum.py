"""`max(u)`. Its prox takes away a projection onto the simplex."""

import numpy as np

from cvxlap.arrays import Array, line_maxima
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form
from cvxlap.functions.roots import weighted_level


class Maximum(Function):
    is_finite = is_homogeneous = is_polyhedral = takes_uneven_rho = True
    _level: Array | None = None

    def value(self, u: Array) -> Array:
        return self.weight * line_maxima(u)[:, 0]

    def prox(self, v: Array, rho: Array) -> Array:
        self._level = weighted_level(v, rho, self.weight, self._level)
        return np.minimum(v, self._level[:, None])

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new(1)
        cones.cost(bound * self.weight[:, None])
        cones.nonnegative(bound - u)

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * max(u)
