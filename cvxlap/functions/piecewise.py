"""The largest `y * u - delta * y**2 / 2` over `lower <= y <= upper`.

That one formula gives squares, Huber, absolute values, hinges, equalities and inequalities, and `y` is the
row's dual. If one end is infinite, the other is infinite or zero.
"""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Function
from cvxlap.functions.cone_forms import Cones, Form
from cvxlap.functions.rows import by_record, own


class Piecewise(Function):
    scalar = is_finite = True

    def __init__(self, rows: Array) -> None:
        first = rows[0]
        self._is_curved = bool(first["delta"] > 0)
        self._is_open = bool(np.isinf(first["lower"])), bool(np.isinf(first["upper"]))
        self._is_square = self._is_curved and all(self._is_open)
        self.lower, self.upper, self.delta = (own(rows[name]) for name in ("lower", "upper", "delta"))

    @staticmethod
    def variant(rows: Array) -> Array:
        ends = np.isinf(rows["lower"]).view(np.int8) + 2 * np.isinf(rows["upper"]).view(np.int8)
        return ends + 4 * (rows["delta"] > 0).view(np.int8)

    def value(self, u: Array) -> Array:
        if self._is_square:
            return 0.5 * u * u / self.delta
        if self._is_curved:
            slope = self.slope(u)
            return slope * (u - 0.5 * self.delta * slope)
        return np.zeros(len(u)) if any(self._is_open) else np.maximum(self.lower * u, self.upper * u)

    def slope(self, u: Array) -> Array:
        """This and `curvature` are for rows with a positive `delta`."""
        return u / self.delta if self._is_square else self._clipped(u / self.delta)

    def curvature(self, u: Array) -> Array:
        return 1 / self.delta if self._is_square else (self.slope(u) == u / self.delta) / self.delta

    def _clipped(self, y: Array) -> Array:
        return np.minimum(np.maximum(y, self.lower), self.upper)

    def prox(self, v: Array, rho: Array) -> Array:
        if self._is_square:
            return v - v / (self.delta * rho + 1)
        if self._is_curved:
            return v - self._clipped(v / (self.delta + 1 / rho)) / rho
        return shrunk(v, self.lower, self.upper, rho)

    def typical_curvature(self, offset: Array) -> Array | float:
        if self._is_curved:
            return 1 / self.delta
        if any(self._is_open) or not offset.any():
            return 0.0
        # Many kinks at unlike places add up to a curve, as wide as their offsets.
        return (offset != 0) * (self.upper - self.lower) / np.abs(offset[offset != 0]).mean()

    def to_cones(self, u: Form, cones: Cones) -> None:
        """Split `u` into a squared part, and parts above and below zero that cost a slope each."""
        if self._is_square:
            return cones.square(u, 1 / self.delta)
        if not self._is_curved and self._is_open == (False, True) and not self.lower.any():
            return cones.nonnegative(-u)
        if self._is_curved:
            curved = cones.new()
            cones.square(curved, 1 / self.delta)
            u = u - curved
        for slope, sign, is_open in zip((self.lower, self.upper), (-1, 1), self._is_open, strict=True):
            if not is_open:
                excess = cones.new()
                cones.nonnegative(excess)
                cones.cost(excess * (sign * slope))
                u = u - excess * sign
        return cones.zero(u)

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        lower, upper, delta = (float(rows[name][0]) for name in ("lower", "upper", "delta"))
        if not u[0]:
            return 0.0
        y = np.clip(u[0] / delta, lower, upper) if delta else upper if u[0] > 0 else lower
        return y * u[0] - (delta * y**2 / 2 if delta else 0)


def shrunk(v: Array, lower: Array, upper: Array, rho: Array) -> Array:
    """The prox of a kink at zero with these slopes."""
    reach = lower / rho
    np.maximum(v, reach, out=reach)
    return v - np.minimum(reach, upper / rho, out=reach)


@by_record
def is_kinked(rows: Array) -> Array:
    """Piecewise linear rows, linear constraints included."""
    return (rows["kind"] == Piecewise.kind) & (rows["delta"] == 0)


@by_record
def is_square(rows: Array) -> Array:
    return (rows["delta"] > 0) & np.isinf(rows["lower"]) & np.isinf(rows["upper"])


@by_record
def is_constraint(rows: Array) -> Array:
    """A linear one."""
    return is_kinked(rows) & np.isinf(rows["upper"] - rows["lower"])


@by_record
def is_inequality(rows: Array) -> Array:
    """`matrix @ z + offset <= 0`, outside any limit."""
    return is_constraint(rows) & (rows["lower"] == 0) & ~rows["limited"]


@by_record
def is_hinge(rows: Array) -> Array:
    """Piecewise linear costs that are least at zero, absolute values included."""
    return is_kinked(rows) & ~is_constraint(rows) & (rows["lower"] <= 0) & (rows["upper"] >= 0)
