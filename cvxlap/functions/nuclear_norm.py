"""The sum of a matrix's singular values."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.cone_forms import Cones, Form, joined
from cvxlap.functions.matrices import OfSingularValues, bordered, identity
from cvxlap.functions.semidefinite_cone import SemidefiniteCone


class NuclearNorm(OfSingularValues):
    is_finite = True

    def value(self, u: Array) -> Array:
        return self.weight * self.singular_values(u).sum(axis=1)

    def shrunk(self, values: Array, amount: Array) -> tuple[Array, Array, Array]:
        return np.maximum(values - amount, 0), 1.0 * (values > amount), amount

    def to_cones(self, u: Form, cones: Cones) -> None:
        first, second = (cones.new(len(identity(side))) for side in (self.width, self.height))
        traces = joined(first * identity(self.width), second * identity(self.height))
        cones.cost(traces * (self.weight[:, None] / 2))
        cones.inside(SemidefiniteCone, bordered(first, u, second))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * np.linalg.norm(u.reshape(int(rows["parameter"][0]), -1), "nuc")
