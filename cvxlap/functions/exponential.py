"""`exp(u)`."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.roots import omega


class Exponential(Function):
    scalar = is_smooth = True

    def value(self, u: Array) -> Array:
        # The cap keeps a rejected trial step finite.
        return self.weight * np.exp(np.minimum(u, 300))

    slope = curvature = value

    def typical_curvature(self, offset: Array) -> Array:
        return self.weight

    def prox(self, v: Array, rho: Array) -> Array:
        shift = np.log(self.weight / rho)
        drop = omega(v + shift)
        return np.where(drop < 1, v - drop, np.log(np.maximum(drop, 1)) - shift)

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new()
        cones.cost(bound * self.weight)
        cones.inside(ExponentialCone, stacked(u, 1, bound))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * np.exp(u[0])
