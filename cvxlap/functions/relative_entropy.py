"""`x * log(x / y)`, of the run `(x, y)`."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import SMALLEST_POSITIVE, Function
from cvxlap.functions.cone_forms import Cones, Form, joined
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.roots import increasing_root


class RelativeEntropy(Function):
    needs_positive = True
    _last: Array | None = None

    def value(self, u: Array) -> Array:
        x, y = np.maximum(u, SMALLEST_POSITIVE).T
        # An `x` that is only rounding beside the others must not meet the logarithm of nothing.
        return self.weight * x * np.log(x / np.maximum(y, 1e-16 * x))

    def prox(self, v: Array, rho: Array) -> Array:
        """In units of `weight / rho`, with `r = log(x / y)`: `x = a - r - 1` and `y = b + exp(r)`."""
        reach = self.weight / rho
        a, b = v.T / reach

        def equation(r: Array) -> tuple[Array, Array]:
            ratio = np.exp(r)
            return ratio * (b + ratio) + r + 1 - a, ratio * (b + 2 * ratio) + 1

        high = np.minimum(a - 1, np.log(np.abs(b) + np.sqrt(np.abs(a)) + 1))
        with np.errstate(divide="ignore"):
            low = np.maximum(np.log(np.maximum(-b, 0)), np.minimum(a - 3, -np.log1p(np.abs(b))))
        self._last = r = increasing_root(equation, np.minimum(low, high), high, self._last, scale=1.0)
        y = np.maximum(b + np.exp(r), 0)
        x = np.where(r < 0, y * np.exp(np.minimum(r, 0)), a - r - 1)
        return np.stack([x, y], axis=1) * (reach * (low < high))[:, None]

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new(1)
        cones.cost(bound * self.weight[:, None])
        cones.inside(ExponentialCone, joined(-bound, u))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        x, y = u
        return rows["weight"][0] * x * np.log(x / y) if min(u) > 0 else 0.0 if x == 0 <= y else np.inf
