"""`max(abs(u))`."""

import numpy as np

from cvxlap.arrays import Array, line_maxima
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form, joined
from cvxlap.functions.roots import weighted_level


class InfinityNorm(Function):
    is_finite = is_homogeneous = is_polyhedral = takes_uneven_rho = True
    _level: Array | None = None

    def value(self, u: Array) -> Array:
        return self.weight * line_maxima(np.abs(u))[:, 0]

    def prox(self, v: Array, rho: Array) -> Array:
        self._level = weighted_level(np.abs(v), rho, self.weight, self._level)
        level = self._level.clip(min=0)[:, None]
        return v.clip(-level, level)

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new(1)
        cones.cost(bound * self.weight[:, None])
        cones.nonnegative(bound - joined(u, -u))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * max(abs(u))
