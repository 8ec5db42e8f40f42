"""`-prod(u ** exponents)`. Each row's parameter is its exponent. They are positive, and add up to one."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import SMALLEST_POSITIVE, Function
from cvxlap.functions.cone_forms import Cones, Form, joined, stacked
from cvxlap.functions.power_cone import PowerCone
from cvxlap.functions.roots import increasing_root, positive_root

_SPAN = 200  # Of a logarithm. A mean that is this far below its bound is zero.


class NegatedGeometricMean(Function):
    needs_positive = has_power_cones = True
    _last: Array | None = None

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self.exponents = rows["parameter"].copy()

    def value(self, u: Array) -> Array:
        return -self.weight * np.exp(np.vecdot(self.exponents, np.log(np.maximum(u, SMALLEST_POSITIVE))))

    def prox(self, v: Array, rho: Array) -> Array:
        """Given the mean, each entry has a closed form. The unknown is its logarithm."""
        reach = self.weight / rho

        def entries(log_mean: Array) -> Array:
            return positive_root(v, self.exponents * (reach * np.exp(log_mean))[:, None])

        def equation(log_mean: Array) -> tuple[Array, Array]:
            u = entries(log_mean)
            return log_mean - np.vecdot(self.exponents, np.log(u)), np.vecdot(self.exponents, u / (2 * u - v))

        high = np.log(np.abs(v).max(axis=1) + reach)
        self._last = increasing_root(equation, high - _SPAN, high, self._last, scale=1.0)
        return entries(self._last)

    def to_cones(self, u: Form, cones: Cones) -> None:
        """A running mean takes in one entry at a time. Solvers are less sure on the cone for all at once."""
        means, shares = cones.new(u.shape[1] - 1), np.cumsum(self.exponents, axis=1)
        cones.cost(means[:, -1] * -self.weight)
        steps = stacked(joined(u[:, :1], means[:, :-1]), u[:, 1:], means)
        cones.inside(PowerCone, steps, (shares[:, :-1] / shares[:, 1:])[:, :, None])

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return -rows["weight"][0] * np.prod(u ** rows["parameter"]) if min(u) >= 0 else np.inf
