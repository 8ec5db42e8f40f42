"""`abs(u) ** p`. The parameter is `p`, which is above one."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.power_cone import PowerCone
from cvxlap.functions.roots import increasing_root, positive_root


class HighPower(Function):
    scalar = True
    _last: Array | None = None

    def value(self, u: Array) -> Array:
        return self.weight * np.abs(u) ** self.parameter

    def prox(self, v: Array, rho: Array) -> Array:
        power, reach, size = self.parameter - 1, self.parameter * self.weight / rho, np.abs(v)
        if np.all(power == 0.5):  # The two commonest powers have closed forms.
            return np.sign(v) * positive_root(-reach, size) ** 2
        if np.all(power == 2):
            return 2 * v / (1 + np.sqrt(1 + 4 * reach * size))

        def equation(u: Array) -> tuple[Array, Array]:
            pushed = reach * u**power
            return u + pushed - size, 1 + power * pushed / (u + 1e-300)

        with np.errstate(over="ignore"):  # One of the two terms is at least half of the size.
            low, high = (np.minimum(part, (part / reach) ** (1 / power)) for part in (size / 2, size))
        self._last = increasing_root(equation, low, high, self._last)
        return np.sign(v) * self._last

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new()
        cones.cost(bound * self.weight)
        cones.inside(PowerCone, stacked(bound, 1, u), 1 / self.parameter[:, None])

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * abs(u[0]) ** rows["parameter"][0]
