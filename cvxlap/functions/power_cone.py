"""The cones `prod(s[:-1] ** exponents) >= abs(s[-1])`, whose exponents add up to one."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Cone
from cvxlap.functions.roots import increasing_root, positive_root


class GeneralPowerCone(Cone):
    """Each row but the last has its exponent as its parameter."""

    _odds: Array | None = None

    def project(self, s: Array) -> Array:
        base, top, powers = s[:, :-1], np.abs(s[:, -1]), self._powers(self.exponents)
        inside = np.all(base >= 0, axis=1) & (np.prod(base.clip(min=0) ** powers, axis=1) >= top)
        polar = np.all(base <= 0, axis=1) & (np.prod((np.abs(base) / powers) ** powers, axis=1) >= top)
        edge = ~(inside | polar) & (top > 0)

        def lifted(height: Array, drop: Array) -> Array:
            return positive_root(base, powers * (height * drop)[:, None])

        # The projection's last entry and its distance from `top` can each be tiny, so the unknown is the
        # logarithm of their ratio.
        def equation(odds: Array) -> tuple[Array, Array]:
            share, rest = 1 / (1 + np.exp(-odds)), 1 / (1 + np.exp(odds))
            entries = lifted(top * share, top * rest)
            value = np.log(top * share) - np.vecdot(powers, np.log(entries))
            growth = np.vecdot(powers, (entries - base) / (2 * entries - base))
            return np.where(edge, value, 0), np.where(edge, rest - growth * (rest - share), 1)

        reach = 200.0 * edge
        self._odds = odds = increasing_root(equation, -reach, reach, self._odds, scale=1.0)
        height, drop = edge * top / (1 + np.exp(-odds)), top / (1 + np.exp(odds))
        projected = np.column_stack([lifted(height, drop), np.sign(s[:, -1]) * height])
        return np.where(inside[:, None], s, projected)

    @staticmethod
    def _powers(exponents: Array) -> Array:
        return exponents[..., :-1]

    @classmethod
    def holds(cls, s: Array, rows: Array) -> bool:  # type: ignore[override]
        return bool(s[:-1].min() >= 0 and np.prod(s[:-1] ** cls._powers(rows["parameter"])) >= abs(s[-1]))


class PowerCone(GeneralPowerCone):
    """The one in three dimensions, which more solvers take. Each row's parameter is the first exponent."""

    @staticmethod
    def _powers(exponents: Array) -> Array:
        return np.stack([exponents[..., 0], 1 - exponents[..., 0]], axis=-1)
