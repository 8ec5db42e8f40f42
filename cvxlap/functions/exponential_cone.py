"""The cone `y * exp(x / y) <= z`, with `y` positive, and its closure."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Cone
from cvxlap.functions.roots import increasing_root

_STEEPEST = 300.0  # A ratio beyond this is as good as infinite, and its exponential squared is finite.


class ExponentialCone(Cone):
    """A point outside it and its polar is `a * (r, 1, e**r) + b * (1, 1 - r, -e**-r)`, with `a, b > 0`.

    The first term is the projection. Henrik Friberg showed that one ratio `r` fits.
    """

    _ratio: Array | None = None

    def project(self, s: Array) -> Array:
        x, y, z = s.T
        with np.errstate(all="ignore"):
            inside = (y > 0) & (y * np.exp(x / y) <= z)
            polar = (x > 0) & (x * np.exp(y / x - 1) <= -z)
            corner = (x <= 0) & (y <= 0)
            low, high = np.where(x > 0, 1 - y / x, -np.inf), np.where(y > 0, x / y, np.inf)
        edge = ~(inside | polar | corner)
        low, high = (np.where(edge, end, 0).clip(-_STEEPEST, _STEEPEST) for end in (low, high))

        def equation(r: Array) -> tuple[Array, Array]:
            grown = np.exp(r)
            value = ((r - 1) * x + y) * grown - (x - r * y) / grown - (r * (r - 1) + 1) * z
            return value, (r * x + y) * grown + (x - (r - 1) * y) / grown - (2 * r - 1) * z

        self._ratio = ratio = increasing_root(equation, low, high, self._ratio, scale=1.0)
        ray = np.stack([ratio, np.ones(len(s)), np.exp(ratio)], axis=1)
        on_ray = ray * (np.vecdot(ray, s).clip(min=0) / np.vecdot(ray, ray))[:, None]
        # Where the ratio is out of range, the projection is on the cone's flat face or straight above.
        on_face = np.stack([x.clip(max=0), y.clip(min=0) * (x < 0), z.clip(min=0)], axis=1)
        is_flat = corner | (ratio <= -_STEEPEST * (1 - 1e-9)) | (ratio >= _STEEPEST * (1 - 1e-9))
        return np.where(inside[:, None], s, np.where(is_flat[:, None], on_face, on_ray) * ~polar[:, None])

    @staticmethod
    def holds(s: Array, rows: Array) -> bool:
        x, y, z = s
        return bool(z > 0 and x <= y * np.log(z / y) if y > 0 else y == 0 and x <= 0 <= z)
