"""A quadratic program with its inequalities as two-sided bounds on columns and rows."""

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, totals
from cvxlap.kernels.conic.program import Answer, ConeProgram


class Bounded:
    """Each inequality bounds one *slot*: a column or, after those, a row of `ranges`."""

    def __init__(self, program: ConeProgram, is_dropped: Array | bool = False) -> None:
        """An inequality that `is_dropped` bounds nothing, and gets a dual of zero."""
        matrix, self._width = sp.csr_array(program.A), program.A.shape[1]
        self.equalities = matrix[: program.equalities]
        lengths = np.diff(matrix.indptr)[program.equalities :] * np.logical_not(is_dropped)
        single, longer = (program.equalities + np.flatnonzero(each) for each in (lengths == 1, lengths > 1))
        # Rows that are equal up to their sign, as those of `abs(u) <= c` are, have one projection.
        projection = (matrix @ np.random.default_rng(0).uniform(1, 2, self._width))[longer]
        _, firsts, which = np.unique(np.abs(projection), return_index=True, return_inverse=True)
        order = np.argsort(firsts)
        self.ranges = matrix[longer[firsts[order]]]
        self._rows = np.concatenate([single, longer])
        self._slot = np.concatenate(
            [matrix.indices[matrix.indptr[single]], self._width + np.argsort(order)[which]]
        )
        signs = np.where(projection == projection[firsts][which], 1.0, -1.0)
        self._gain = np.concatenate([matrix.data[matrix.indptr[single]], signs])
        self._side = 2 * self._slot + (self._gain > 0)
        """A slot's lower bound is followed by its upper."""

    def bounds(self, b: Array) -> tuple[Array, Array, Array, Array]:
        """The lower and the upper ones of the columns, and then those of the ranges."""
        limits = b[self._rows] / np.abs(self._gain)
        tightest = np.full(2 * (self._width + self.ranges.shape[0]), np.inf)
        np.minimum.at(tightest, self._side, limits)
        is_tightest = limits == tightest[self._side]
        self._share = is_tightest / totals(self._side, is_tightest, len(tightest))[self._side]
        lower, upper, width = -tightest[::2], tightest[1::2].copy(), self._width
        return lower[:width], upper[:width], lower[width:], upper[width:]

    def duals(self, program: ConeProgram, on_equalities: Array, on_slots: Array) -> Array:
        """The program's, for the last `bounds`. A slot's dual is positive on its upper bound."""
        y = np.zeros(len(program.b))
        y[: program.equalities] = on_equalities
        y[self._rows] = self._share * np.maximum(on_slots[self._slot] / self._gain, 0)
        return y


def linear_answer(program: ConeProgram, z: Array, y: Array) -> Answer:
    """The answer of a QP solver, with its slack and dual moved into their cones."""
    slack = np.maximum(program.b - program.A @ z, 0)
    slack[: program.equalities] = 0
    y[program.equalities :] = np.maximum(y[program.equalities :], 0)
    return Answer("solved", z, y, slack)
