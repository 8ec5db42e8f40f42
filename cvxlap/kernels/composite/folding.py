"""Folds rows that touch one column into that column's curvature, bounds and kinks."""

import numpy as np

from cvxlap.arrays import Array, totals
from cvxlap.functions.piecewise import is_kinked, is_square
from cvxlap.functions.sums import RowFunctions
from cvxlap.kernels.composite.model import Composite

# Every column of a batch pays for as many kinks as the one with the most, so more than this stay rows.
_MOST_KINKS = 8


def foldable(model: Composite) -> Array:
    rows, matrix = model.rows, model.matrix
    single = (np.diff(matrix.indptr) == 1) & ~rows["limited"]
    kinks = np.flatnonzero(single & is_kinked(rows) & np.isfinite(rows["upper"] - rows["lower"]))
    column = matrix.indices[matrix.indptr[kinks]]
    single[kinks[np.bincount(column)[column] > _MOST_KINKS]] = False
    return single & (is_kinked(rows) | is_square(rows))


class Folded:
    """The separable part of a model: `curvature @ z**2 / 2 + linear @ z`, bounds and kinks."""

    def __init__(self, model: Composite) -> None:
        self.mask = foldable(model)
        rows, first = model.rows.compress(self.mask), model.matrix.indptr[:-1][self.mask]
        self._column, self._gain = model.matrix.indices[first], model.matrix.data[first]
        width, squares = len(model.linear), is_square(rows)
        stiffness = self._gain[squares] / rows["delta"][squares]
        self.curvature = totals(self._column[squares], stiffness * self._gain[squares], width)
        self.linear = totals(self._column[squares], stiffness * rows["offset"][squares], width)
        # Expanding a square that is far from zero would cancel, so only centred ones are merged.
        centred = squares & (rows["offset"] == 0)
        self._centred = totals(
            self._column[centred], self._gain[centred] ** 2 / rows["delta"][centred], width
        )
        self._costs = [
            (self._column[members].astype(np.intp), self._gain[members], RowFunctions(rows.compress(members)))
            for members in (squares & ~centred, np.isfinite(rows["upper"] - rows["lower"]))
            if members.any()
        ]

        self._kinked = ~squares
        column, gain, rows = self._column[~squares], self._gain[~squares], rows.compress(~squares)
        ends = gain * rows["lower"], gain * rows["upper"]
        knot, left, right = 0.0 - rows["offset"] / gain, np.minimum(*ends), np.maximum(*ends)
        self._steps = column, knot, left, right
        self.lower, self.upper = np.full(width, -np.inf), np.full(width, np.inf)
        np.maximum.at(self.lower, column[np.isinf(left)], knot[np.isinf(left)])
        np.minimum.at(self.upper, column[np.isinf(right)], knot[np.isinf(right)])
        # Bounds that cross only by rounding, such as x >= 0.1 + 0.2 and x <= 0.3, fix the column.
        self.contradictory = self.lower - self.upper > 1e-12 * np.abs(self.lower)
        finite = np.isfinite(right - left)
        self.kinks = column[finite], knot[finite], left[finite], right[finite]

    def value(self, z: Array) -> float:
        value = self._centred @ (z * z) / 2
        for column, gain, functions in self._costs:
            value += functions.values(gain * z[column] + functions.offset).sum()
        return float(value)

    def duals(self, z: Array, force: Array) -> Array:
        """Share each column's subgradient among its rows. Only a row on its knot has any choice."""
        column, knot, left, right = self._steps
        on_knot = z[column] == knot
        share = np.where(on_knot, np.clip(0, left, right), np.where(z[column] > knot, right, left))
        share[np.isinf(share)] = 0
        remainder = force - totals(column, share, len(z))
        # Kinks take their share before constraints do, so a needless bound gets a zero dual.
        waiting = np.flatnonzero(on_knot)
        waiting = waiting[np.argsort(np.isinf(right - left)[waiting], kind="stable")]
        while len(waiting):
            _, first = np.unique(column[waiting], return_index=True)
            turn, waiting = waiting[first], np.delete(waiting, first)
            taken = np.clip(share[turn] + remainder[column[turn]], left[turn], right[turn])
            remainder[column[turn]] -= taken - share[turn]
            share[turn] = taken
        duals = np.zeros(len(self._column))
        duals[self._kinked] = share / self._gain[self._kinked]
        return duals
