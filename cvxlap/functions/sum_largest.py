"""The sum of the `k` largest entries. The parameter `k` may be a fraction, and is below their number."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form, joined
from cvxlap.functions.roots import increasing_root


class SumLargest(Function):
    is_finite = is_homogeneous = is_polyhedral = takes_uneven_rho = True
    _level: Array | None = None

    def value(self, u: Array) -> Array:
        shares = (self.parameter[:, None] - np.arange(u.shape[1])[::-1]).clip(0, 1)
        return self.weight * np.vecdot(shares, np.sort(u, axis=1))

    def prox(self, v: Array, rho: Array) -> Array:
        reach, total = self.weight[:, None] / rho, self.parameter * self.weight

        def equation(level: Array) -> tuple[Array, Array]:
            above = v - level[:, None]
            drops = above.clip(0, reach)
            missing = total - np.vecdot(rho, drops)
            return missing * (np.abs(missing) > 1e-14 * total), np.vecdot(rho, drops == above)

        low, high = (v - reach).min(axis=1), v.max(axis=1)
        self._level = increasing_root(equation, low, high, self._level, scale=1e-3 * reach.min(axis=1))
        return v - (v - self._level[:, None]).clip(0, reach)

    def to_cones(self, u: Form, cones: Cones) -> None:
        level, excess = cones.new(1), cones.new(u.shape[1])
        cones.cost(joined(level * self.parameter[:, None], excess) * self.weight[:, None])
        cones.nonnegative(joined(excess, excess + level - u))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        k, ranked = rows["parameter"][0], sorted(u, reverse=True)
        return rows["weight"][0] * (sum(ranked[: int(k)]) + (k - int(k)) * ranked[int(k)])
