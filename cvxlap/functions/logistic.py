"""`log(1 + exp(u))`."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.roots import increasing_root


class Logistic(Function):
    scalar = is_finite = is_smooth = True
    _last: Array | None = None

    def value(self, u: Array) -> Array:
        return self.weight * (np.maximum(u, 0) + np.log1p(np.exp(-np.abs(u))))

    def slope(self, u: Array) -> Array:
        return self.weight * _chance(u)

    def curvature(self, u: Array) -> Array:
        chance = _chance(u)
        return self.weight * chance * (1 - chance)

    def typical_curvature(self, offset: Array) -> Array:
        return self.weight

    def prox(self, v: Array, rho: Array) -> Array:
        reach = self.weight / rho

        def equation(u: Array) -> tuple[Array, Array]:
            chance = _chance(u)
            pushed = reach * chance
            return u - v + pushed, 1 + pushed * (1 - chance)

        self._last = increasing_root(equation, v - reach, v, self._last, scale=100.0)
        return self._last

    def to_cones(self, u: Form, cones: Cones) -> None:
        """It is at most `loss` if `exp(u - loss) + exp(-loss) <= 1`."""
        loss, shares = cones.new(), cones.new(2)
        cones.cost(loss * self.weight)
        cones.inside(ExponentialCone, stacked(stacked(u - loss, -loss), 1, shares))
        cones.nonnegative(-shares.sum() + 1)

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * np.logaddexp(0, u[0])


def _chance(u: Array) -> Array:
    odds = np.negative(u)
    np.exp(np.minimum(odds, 700, out=odds), out=odds)
    odds += 1
    return np.reciprocal(odds, out=odds)
