"""The positive semidefinite matrices."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Cone
from cvxlap.functions.matrices import (
    composed,
    unpacked,
)


class SemidefiniteCone(Cone):
    is_spectral = True

    def project(self, s: Array) -> Array:
        values, vectors = np.linalg.eigh(unpacked(s))
        return composed(values.clip(min=0), vectors)

    @staticmethod
    def holds(s: Array, rows: Array) -> bool:
        return bool(np.linalg.eigvalsh(unpacked(s))[0] >= 0)
