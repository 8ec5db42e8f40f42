"""`abs(u) ** p`. The parameter is `p`, which is above one."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.power_cone import PowerCone
from cvxlap.functions.roots import increasing_root, positive_root


class HighPower(Function):
    scalar = is_finite = has_power_cones = True
    _last: Array | None = None

    def value(self, u: Array) -> Array:
        return self.weight * np.abs(u) ** self.parameter

    def prox(self, v: Array, rho: Array) -> Array:
        self._last = shrunk_by_power(
            np.abs(v), self.parameter - 1, self.parameter * self.weight / rho, self._last
        )
        return np.sign(v) * self._last

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new()
        cones.cost(bound * self.weight)
        cones.inside(PowerCone, stacked(bound, 1, u), 1 / self.parameter[:, None])

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * abs(u[0]) ** rows["parameter"][0]


def shrunk_by_power(size: Array, power: Array, reach: Array, start: Array | None) -> Array:
    """The `u` with `u + reach * u**power = size`."""
    if np.all(power == 0.5):  # The two commonest have closed forms.
        return positive_root(-reach, size) ** 2
    if np.all(power == 2):
        return 2 * size / (1 + np.sqrt(1 + 4 * reach * size))

    def equation(u: Array) -> tuple[Array, Array]:
        pushed = reach * u**power
        return u + pushed - size, 1 + power * pushed / (u + 1e-300)

    with np.errstate(over="ignore"):  # One of the two terms is at least half of the size.
        low, high = (np.minimum(part, (part / reach) ** (1 / power)) for part in (size / 2, size))
    return increasing_root(equation, low, high, start)
