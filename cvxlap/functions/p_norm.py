"""`norm(u, p)`. The parameter is `p`, which is above one."""

import numpy as np

from cvxlap.arrays import Array, line_maxima
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form, stacked
from cvxlap.functions.high_power import shrunk_by_power
from cvxlap.functions.power_cone import PowerCone
from cvxlap.functions.roots import increasing_root

_SPAN = 40  # Of a logarithm. An answer that is this far below its argument is zero.


class PNorm(Function):
    is_finite = is_homogeneous = has_power_cones = True
    _log_norm: Array | None = None
    _shares: Array | None = None

    @staticmethod
    def variant(rows: Array) -> Array:
        return rows["parameter"]

    def value(self, u: Array) -> Array:
        return self.weight * _norms(np.abs(u), self.parameter[0])

    def prox(self, v: Array, rho: Array) -> Array:
        """Given the answer's norm, the entries over it are the prox of a power. They must have norm one."""
        p, size, reach = self.parameter[0], np.abs(v), (self.weight / rho)[:, None]
        is_left = _norms(size, p / (p - 1)) > reach[:, 0]
        size = np.where(is_left[:, None], size, 2 * reach)

        def shares_of(norm: Array) -> Array:
            return shrunk_by_power(size / norm, p - 1, reach / norm, self._shares)

        def equation(log_norm: Array) -> tuple[Array, Array]:
            norm = np.exp(log_norm)[:, None]
            self._shares = shares = shares_of(norm)
            raised, kept = shares**p, norm * shares
            falls = raised * kept / (kept + (p - 1) * (size - kept) + 1e-300)
            return -np.log(raised.sum(axis=1)) / p, falls.sum(axis=1) / raised.sum(axis=1)

        high = np.log(_norms(size, p))
        self._log_norm = increasing_root(equation, high - _SPAN, high, self._log_norm, scale=1.0)
        norm = np.exp(self._log_norm)[:, None]
        return np.sign(v) * is_left[:, None] * norm * shares_of(norm)

    def to_cones(self, u: Form, cones: Cones) -> None:
        """Each entry is below a weighted mean of the norm and of its own part in that."""
        parts = cones.new(u.shape[1])
        bound = cones.new(1)
        cones.cost(bound * self.weight[:, None])
        cones.zero(parts.sum()[:, None] - bound)
        cones.inside(PowerCone, stacked(parts, bound * np.ones(u.shape), u), 1 / self.parameter[0])

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * np.linalg.norm(u, rows["parameter"][0])


def _norms(sizes: Array, p: float) -> Array:
    top = line_maxima(sizes) + 1e-300
    return top[:, 0] * np.sum((sizes / top) ** p, axis=1) ** (1 / p)
