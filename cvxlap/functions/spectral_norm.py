"""A matrix's largest singular value."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.cone_forms import Cones, Form
from cvxlap.functions.matrices import OfSingularValues, bordered, identity
from cvxlap.functions.roots import water_level
from cvxlap.functions.semidefinite_cone import SemidefiniteCone


class SpectralNorm(OfSingularValues):
    is_finite = True

    def value(self, u: Array) -> Array:
        return self.weight * self.singular_values(u).max(axis=1)

    def shrunk(self, values: Array, amount: Array) -> tuple[Array, Array, Array]:
        level = water_level(values, amount).clip(min=0)
        return np.minimum(values, level), 1.0 * (values < level), level

    def to_cones(self, u: Form, cones: Cones) -> None:
        bound = cones.new(1)
        cones.cost(bound * self.weight[:, None])
        first, second = (bound * identity(side) for side in (self.width, self.height))
        cones.inside(SemidefiniteCone, bordered(first, u, second))

    @staticmethod
    def plain(u: Array, rows: Array) -> float:
        return rows["weight"][0] * np.linalg.norm(u.reshape(int(rows["parameter"][0]), -1), 2)
