"""The cone `norm(s[1:]) <= s[0]`."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Cone


class SecondOrderCone(Cone):
    def project(self, s: Array) -> Array:
        head, length = s[:, 0], np.sqrt(np.einsum("ij,ij->i", s[:, 1:], s[:, 1:]))
        level = np.maximum((head + length) / 2, 0)
        projected = s * np.minimum(level / (length + 1e-300), 1)[:, None]
        projected[:, 0] = np.maximum(level, head)
        return projected

    @staticmethod
    def holds(s: Array, rows: Array) -> bool:
        return bool(np.linalg.norm(s[1:]) <= s[0])
