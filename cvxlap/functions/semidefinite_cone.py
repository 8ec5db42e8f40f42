"""The positive semidefinite matrices."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import Cone
from cvxlap.functions.eigenbasis import Eigenbasis, Shrunk
from cvxlap.functions.matrices import packed, unpacked


class SemidefiniteCone(Cone):
    is_spectral = True

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self._basis = Eigenbasis()

    def project(self, s: Array) -> Array:
        return packed(self._basis.apply(unpacked(s), _clipped))

    @staticmethod
    def holds(s: Array, rows: Array) -> bool:
        return bool(np.linalg.eigvalsh(unpacked(s))[0] >= 0)


def _clipped(values: Array) -> Shrunk:
    return Shrunk(values.clip(min=0), 1.0 * (values > 0), np.abs(values))
