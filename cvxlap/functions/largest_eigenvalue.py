"""The largest eigenvalue of a symmetric matrix."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.cone_forms import Cones, Form
from cvxlap.functions.eigenbasis import Shrunk
from cvxlap.functions.matrices import OfEigenvalues, identity, side_of, unpacked
from cvxlap.functions.roots import water_level
from cvxlap.functions.semidefinite_cone import SemidefiniteCone


class LargestEigenvalue(OfEigenvalues):
    is_finite = True

    def value(self, u: Array) -> Array:
        return self.weight * self.eigenvalues(u).max(axis=1)

    def shrunk(self, values: Array, amount: Array) -> Shrunk:
        level = water_level(values, amount)
        return Shrunk(np.minimum(values, level), 1.0 * (values < level), np.abs(values - level))

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new(1)
        cones.cost(bound * self.weight[:, None])
        cones.inside(SemidefiniteCone, bound * identity(side_of(u.shape[1])) - u)

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * max(np.linalg.eigvals(unpacked(u)).real)
