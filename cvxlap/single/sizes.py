"""The units in which a cone program is solved again, from an answer that has failed its check."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, totals
from cvxlap.kernels.conic.program import ConeProgram
from cvxlap.stiffness import reciprocal
from cvxlap.termination.kkt import OF_NEIGHBOURS, absolute
from cvxlap.termination.sizes import independent_parts


class Units(NamedTuple):
    columns: Array
    rows: Array


class Sizes:
    """Of the programs that have this one's matrices."""

    def __init__(self, program: ConeProgram) -> None:
        matrix, first = sp.csr_array(program.A), program.equalities + program.inequalities
        self._absolute = absolute(matrix)
        counts = np.append(np.ones(first, int), [cone.size for cone in program.cones]).astype(int)
        self._cone, self._firsts = np.arange(len(counts)).repeat(counts), np.cumsum(counts) - counts
        self._row_weight = reciprocal(np.diff(matrix.indptr))
        self._column_weight = reciprocal(totals(matrix.indices, matrix.data**2, matrix.shape[1]))
        self.column_part, self.row_part = independent_parts(matrix, self._cone, sp.csr_array(program.P))
        self.count = max(self.column_part.max(), self.row_part.max(initial=0)) + 1

    def units(self, z: Array, b: Array, known: Array) -> Units:
        """`known` has the sizes of the model's own columns. The others' follow from their rows."""
        spread = np.append(known / OF_NEIGHBOURS, np.abs(z[len(known) :]))
        for _ in range(2):
            tied = self._column_weight * ((self._row_weight * (self._absolute @ spread)) @ self._absolute)
            spread[len(known) :] = np.maximum(spread, tied)[len(known) :]
        columns = np.maximum(np.abs(z), OF_NEIGHBOURS * spread).clip(min=known.min())
        rows = self._absolute @ columns + np.abs(b)
        return Units(
            columns, np.maximum.reduceat(rows, self._firsts)[self._cone] + 1e-300 if len(b) else rows
        )
