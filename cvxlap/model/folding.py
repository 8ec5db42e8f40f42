"""Folds rows that touch one column into that column's curvature, bounds and kinks."""

import numpy as np

from cvxlap.arrays import Array, as_index, is_uniform, repeated, totals, where
from cvxlap.functions.piecewise import is_kinked, is_square
from cvxlap.functions.rows import Rows, by_record
from cvxlap.functions.sums import RowFunctions
from cvxlap.model.composite import Composite

# Every column of a batch pays for as many kinks as the one with the most, so more than this stay rows.
_MOST_KINKS = 8


def foldable(model: Composite) -> Array:
    rows, matrix = model.rows, model.matrix
    single = (np.diff(matrix.indptr) == 1) & _may_fold(rows)
    kinks = np.flatnonzero(single & _has_finite_slopes(rows))
    column = matrix.indices[matrix.indptr[kinks]]
    counts = np.bincount(column)
    if counts.max(initial=0) > _MOST_KINKS:
        single[kinks[counts[column] > _MOST_KINKS]] = False
    return single


@by_record
def _may_fold(rows: Array) -> Array:
    return (is_kinked(rows) | is_square(rows)) & ~rows["limited"]


@by_record
def _has_finite_slopes(rows: Array) -> Array:
    return np.isfinite(rows["upper"] - rows["lower"])


class FoldedCost:
    """The folded rows' value."""

    def __init__(self, rows: Rows, column: Array, gain: Array, width: int) -> None:
        # Expanding a square that is far from zero would cancel, so only centred ones are merged.
        squares = is_square(rows)
        centred = squares & (rows.offset == 0)
        self._centred = None
        if centred.any():
            self._centred = totals(column[centred], gain[centred] ** 2 / rows[centred]["delta"], width)
        self._others = []
        for members in (where(each) for each in (squares & ~centred, _has_finite_slopes(rows)) if each.any()):
            own, gains = rows[members], gain[members]
            own = own if own.offset.any() else own.changed(offset=repeated(0, len(own)))
            gains = gains[0] if is_uniform(gains) else gains
            self._others.append((as_index(column[members].astype(np.intp)), gains, RowFunctions(own)))

    def __call__(self, z: Array) -> float:
        value = 0 if self._centred is None else self._centred @ (z * z) / 2
        for column, gain, functions in self._others:
            value += functions.values(gain * z[column] + functions.offset).sum()
        return float(value)


class Folded:
    """The separable part of a model: `curvature @ z**2 / 2 + linear @ z`, bounds and kinks."""

    def __init__(self, model: Composite, but: Array | slice = slice(0)) -> None:
        self.mask = foldable(model)
        self.mask[but] = False
        members = np.flatnonzero(self.mask)
        rows, first = model.rows[members], model.matrix.indptr[members]
        column, gain, width = model.matrix.indices[first], model.matrix.data[first], len(model.linear)
        self.cost, self._kinked = FoldedCost(rows, column, gain, width), ~is_square(rows)
        squares, kinked = where(~self._kinked), where(self._kinked)
        stiffness = gain[squares] / rows[squares]["delta"]
        self.curvature = totals(column[squares], stiffness * gain[squares], width)
        self.linear = totals(column[squares], stiffness * rows.offset[squares], width)

        column, gain, rows = column[kinked], gain[kinked], rows[kinked]
        self._gain = gain
        ends = gain * rows["lower"], gain * rows["upper"]
        knot, left, right = 0.0 - rows["offset"] / gain, np.minimum(*ends), np.maximum(*ends)
        self._steps = column, knot, left, right
        self.lower, self.upper = np.full(width, -np.inf), np.full(width, np.inf)
        np.maximum.at(self.lower, column[np.isinf(left)], knot[np.isinf(left)])
        np.minimum.at(self.upper, column[np.isinf(right)], knot[np.isinf(right)])
        # Bounds that cross only by rounding, such as x >= 0.1 + 0.2 and x <= 0.3, fix the column.
        self.contradictory = self.lower - self.upper > 1e-12 * np.abs(self.lower)
        finite = where(np.isfinite(right - left))
        self.kinks = column[finite], knot[finite], left[finite], right[finite]

    def duals(self, z: Array, subgradient: Array) -> Array:
        """Share each column's subgradient among its rows. Only a row on its knot has any choice."""
        column, knot, left, right = self._steps
        on_knot = z[column] == knot
        share = np.where(on_knot, np.clip(0, left, right), np.where(z[column] > knot, right, left))
        share[np.isinf(share)] = 0
        remainder = subgradient - totals(column, share, len(z))
        # Kinks take their share before constraints do, so a needless bound gets a zero dual.
        waiting = np.flatnonzero(on_knot)
        waiting = waiting[np.argsort(np.isinf(right - left)[waiting], kind="stable")]
        while len(waiting):
            _, first = np.unique(column[waiting], return_index=True)
            turn, waiting = waiting[first], np.delete(waiting, first)
            taken = np.clip(share[turn] + remainder[column[turn]], left[turn], right[turn])
            remainder[column[turn]] -= taken - share[turn]
            share[turn] = taken
        duals = np.zeros(len(self._kinked))
        duals[self._kinked] = share / self._gain
        return duals
