"""What each column and row of a cone program is measured against.

An interior point leaves noise in place of a zero, and that must not be its own measure.
"""

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, totals
from cvxlap.kernels.conic.program import ConeProgram
from cvxlap.stiffness import reciprocal

_OF_NEIGHBOURS = 0.1  # A small column counts as this share of its variable, and of what its rows tie it to.


class Sizes:
    """Of the programs that have this one's matrices."""

    def __init__(self, program: ConeProgram, variable: Array) -> None:
        """`variable` numbers the one that each column belongs to. A column of none has zero."""
        self.matrix = matrix = sp.csr_array(program.A)
        self.absolute = abs(matrix)
        self.absolute_transpose, self.first_cone = self.absolute.T, program.equalities + program.inequalities
        self._cone_sizes = np.array([cone.size for cone in program.cones], int)
        self._cone_starts = np.cumsum(self._cone_sizes) - self._cone_sizes
        self.row_norms, self._diagonal = self.absolute @ np.ones(matrix.shape[1]), program.P.diagonal()
        squares = totals(matrix.indices, matrix.data**2, matrix.shape[1])
        self._row_weight, self._column_weight = reciprocal(np.diff(matrix.indptr)), reciprocal(squares)
        self._column_norms = np.sqrt(squares + self._diagonal)
        self._variable, self._share = variable, reciprocal(np.bincount(variable))
        self._share[0] = 0

    def by_cone(self, reduce: np.ufunc, values: Array) -> Array:
        """In place, with one value for all the rows of a cone."""
        if len(self._cone_sizes):
            own = values[self.first_cone :]
            own[:] = reduce.reduceat(own, self._cone_starts).repeat(self._cone_sizes)
        return values

    def of_data(self, q: Array, b: Array) -> Array:
        """The lengths that the limits and the costs show."""
        lengths = np.abs(np.concatenate([b * reciprocal(self.row_norms), q * reciprocal(self._diagonal)]))
        return lengths[lengths > 0]

    def of_columns(self, z: Array, shortest: float) -> Array:
        """`shortest` is the least length that the data shows."""
        plain, weighted = (
            np.sqrt(self._share * np.bincount(self._variable, each**2))[self._variable]
            for each in (z, z * self._column_norms)
        )
        # The smaller of the two suits a variable whose entries differ in their units.
        spread = np.maximum(np.abs(z), np.fmin(plain, weighted / self._column_norms))
        for _ in range(2):  # The parts of `abs(u)` are two rows away from what `u` is tied to.
            terms = self._row_weight * (self.absolute @ spread)
            spread = np.maximum(spread, self._column_weight * (self.absolute_transpose @ terms))
        return np.maximum(np.abs(z), _OF_NEIGHBOURS * spread.clip(min=shortest))

    def of_rows(self, columns: Array, b: Array) -> Array:
        """The sum of a row's absolute terms. A cone has that of its largest row."""
        return self.by_cone(np.maximum, self.absolute @ columns + np.abs(b)) + 1e-300
