"""`log(sum(exp(u)))`."""

import numpy as np

from cvxlap.arrays import Array, line_maxima
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.roots import increasing_root, omega

# Newton's method is safe for moves up to the first, and after one of the second only rounding is left.
_SAFE_STEP, _LAST_STEP = 1.0, 1e-7
_MOST_STEPS = 8


class LogSumExp(Function):
    is_finite = is_smooth = takes_uneven_rho = True
    _last: Array | None = None

    def value(self, u: Array) -> Array:
        top = line_maxima(u)
        return self.weight * (top[:, 0] + np.log(_sums(np.exp(u - top))[:, 0]))

    def slope(self, u: Array) -> Array:
        return self.weight[:, None] * _chances(u)

    curvature = slope
    """A run's Hessian is the diagonal of these, less their outer product over the weight."""

    def typical_curvature(self, offset: Array) -> Array:
        return self.weight

    def prox(self, v: Array, rho: Array) -> Array:
        reach = self.weight[:, None] / rho
        u = None if self._last is None else _by_newton(self._last, v, reach)
        self._last = _by_level(v, reach) if u is None else u
        return self._last

    def to_cones(self, u: Form, cones: Cones) -> None:
        """It is at most `loss` if `sum(exp(u - loss)) <= 1`."""
        loss, shares = cones.new(), cones.new(u.shape[1])
        cones.cost(loss * self.weight)
        cones.inside(ExponentialCone, stacked(u - loss[:, None], 1, shares))
        cones.nonnegative(-shares.sum() + 1)

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * np.logaddexp.reduce(u)


def _sums(lines: Array) -> Array:
    return lines @ np.ones((lines.shape[1], 1))


def _chances(u: Array) -> Array:
    terms = np.exp(u - line_maxima(u))
    return terms / _sums(terms)


def _by_newton(u: Array, v: Array, reach: Array) -> Array | None:
    """From a nearby answer, if that gets there."""
    for _ in range(_MOST_STEPS):
        chances = _chances(u)
        pushed = reach * chances
        step, spread = (v - u - pushed) / (1 + pushed), chances / (1 + pushed)
        step += reach * spread * (_sums(chances * step) / _sums(spread))
        longest = np.abs(step).max()
        u = u + (step if longest <= _SAFE_STEP else step.clip(-_SAFE_STEP, _SAFE_STEP))
        if longest <= _LAST_STEP:
            return u
    return None


def _by_level(v: Array, reach: Array) -> Array:
    """Given the function's value, each entry has a closed form."""
    top = v.max(axis=1, keepdims=True)
    raised = v - top + np.log(reach)

    def equation(level: Array) -> tuple[Array, Array]:
        drops = omega(raised - level)
        return 1 - _sums(drops / reach), _sums(drops / (1 + drops) / reach)

    level = increasing_root(equation, -line_maxima(reach), 0 * top + np.log(v.shape[1]), scale=1.0)
    return v - omega(raised - level)
