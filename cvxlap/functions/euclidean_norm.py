"""`norm(u, 2)`."""

import numpy as np

from cvxlap.arrays import Array, line_sums
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form, joined
from cvxlap.functions.second_order_cone import SecondOrderCone


class EuclideanNorm(Function):
    is_finite = is_homogeneous = True

    def value(self, u: Array) -> Array:
        return self.weight * _lengths(u)

    def prox(self, v: Array, rho: Array) -> Array:
        reach = self.weight / rho
        kept = (1 - reach / np.maximum(_lengths(v), reach)).repeat(v.shape[1]).reshape(v.shape)
        return np.multiply(kept, v, out=kept)

    def typical_curvature(self, offset: Array) -> Array:
        """Its curvature is its weight over its size, which the offsets suggest."""
        size = _lengths(offset)
        return self.weight / np.where(size > 0, size, np.inf)

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new(1)
        cones.cost(bound * self.weight[:, None])
        cones.inside(SecondOrderCone, joined(bound, u))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * np.sqrt(sum(u**2))


def _lengths(u: Array) -> Array:
    return np.sqrt(line_sums(u * u))
