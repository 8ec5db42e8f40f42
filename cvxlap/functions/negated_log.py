"""`-log(u)`."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import SMALLEST_POSITIVE, Function
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.roots import positive_root


class NegatedLog(Function):
    scalar = is_smooth = needs_positive = True

    def value(self, u: Array) -> Array:
        return -self.weight * np.log(np.maximum(u, SMALLEST_POSITIVE))

    def slope(self, u: Array) -> Array:
        return -self.weight / np.maximum(u, SMALLEST_POSITIVE)

    def curvature(self, u: Array) -> Array:
        return self.weight / np.maximum(u, SMALLEST_POSITIVE) ** 2

    def prox(self, v: Array, rho: Array) -> Array:
        return positive_root(v, self.weight / rho)

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new()
        cones.cost(bound * self.weight)
        cones.inside(ExponentialCone, stacked(-bound, 1, u))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return -rows["weight"][0] * np.log(u[0]) if u[0] > 0 else np.inf
