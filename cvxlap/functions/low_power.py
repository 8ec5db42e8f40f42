"""`-u ** p` for a parameter `p` between zero and one, and `u ** p` for a negative one."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import SMALLEST_POSITIVE, Function
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.power_cone import PowerCone
from cvxlap.functions.roots import increasing_root


class LowPower(Function):
    scalar = is_smooth = needs_positive = has_power_cones = True
    _last: Array | None = None

    @staticmethod
    def variant(rows: Array) -> Array:
        return rows["parameter"] > 0

    def value(self, u: Array) -> Array:
        return -np.sign(self.parameter) * self._raised(u, 0)

    def slope(self, u: Array) -> Array:
        return -np.abs(self.parameter) * self._raised(u, 1)

    def curvature(self, u: Array) -> Array:
        return np.abs(self.parameter) * (1 - self.parameter) * self._raised(u, 2)

    def _raised(self, u: Array, order: int) -> Array:
        # The cap keeps a rejected trial step finite.
        logs = (self.parameter - order) * np.log(np.maximum(u, SMALLEST_POSITIVE))
        return self.weight * np.exp(np.minimum(logs, 500))

    def prox(self, v: Array, rho: Array) -> Array:
        power, reach = 1 - self.parameter, np.abs(self.parameter) * self.weight / rho

        def equation(u: Array) -> tuple[Array, Array]:
            pushed = reach / u**power
            return u - v - pushed, 1 + power * pushed / u

        at_zero = reach ** (1 / (1 + power))
        low = np.maximum(v, (reach / (at_zero - np.minimum(v, 0))) ** (1 / power))
        self._last = increasing_root(equation, low, at_zero + np.maximum(v, 0), self._last)
        return self._last

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound, power = cones.new(), self.parameter[:, None]
        cones.cost(bound * self.weight)
        if power[0] > 0:
            cones.inside(PowerCone, stacked(u, 1, -bound), power)
        else:
            cones.inside(PowerCone, stacked(bound, u, 1), 1 / (1 - power))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        weight, power = rows["weight"][0], rows["parameter"][0]
        return -np.sign(power) * weight * u[0] ** power if u[0] > 0 or (u[0] == 0 < power) else np.inf
