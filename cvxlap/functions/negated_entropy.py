"""`u * log(u)`."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import SMALLEST_POSITIVE, Function
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.roots import omega


class NegatedEntropy(Function):
    scalar = is_smooth = needs_positive = True

    def value(self, u: Array) -> Array:
        u = np.maximum(u, SMALLEST_POSITIVE)
        return self.weight * u * np.log(u)

    def slope(self, u: Array) -> Array:
        return self.weight * (np.log(np.maximum(u, SMALLEST_POSITIVE)) + 1)

    def curvature(self, u: Array) -> Array:
        return self.weight / np.maximum(u, SMALLEST_POSITIVE)

    def prox(self, v: Array, rho: Array) -> Array:
        reach = self.weight / rho
        return reach * omega(v / reach - 1 - np.log(reach))

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new()
        cones.cost(bound * self.weight)
        cones.inside(ExponentialCone, stacked(-bound, u, 1))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * u[0] * np.log(u[0]) if u[0] > 0 else 0.0 if u[0] == 0 else np.inf
