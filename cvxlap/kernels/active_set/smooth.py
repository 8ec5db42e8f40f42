"""The sum of a batch's smooth rows: its value, gradient and Hessians."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.functions.base import SMALLEST_POSITIVE
from cvxlap.functions.log_sum_exp import LogSumExp
from cvxlap.functions.sums import RowFunctions
from cvxlap.kernels.active_set.dense_system import times
from cvxlap.model.lines import Lines, RowSet, densify
from cvxlap.model.subdifferential import Subset

# A step that moves no exponent by more than this can hardly change the curvature.
_HARMLESS_CHANGE = 0.25
OVERSHOOT = 1.5  # A step is too long if its slope gains this many times what the quadratic model says.
_TOWARDS_ZERO = 0.99
_LARGEST_CANCELLATION = 1e3


class SmoothPoint(NamedTuple):
    gradient: Array
    arguments: Array = np.zeros(0)
    slopes: Array = np.zeros(0)
    value: float = np.nan


class SmoothTerms:
    quadratic = False

    def __init__(self, rows: RowSet) -> None:
        self.rows = rows

    @property
    def _functions(self) -> RowFunctions:
        return self.rows.functions

    def at(self, z: Array) -> SmoothPoint:
        arguments = self.rows.times(z) + self._functions.offset
        slopes = self._functions.slopes(arguments)
        return SmoothPoint(self.rows.gradient(slopes), arguments, slopes)

    def value(self, point: SmoothPoint) -> float:
        return float(self._functions.values(point.arguments).sum())

    def outside(self, point: SmoothPoint) -> Array:
        """The nodes at which a logarithm's argument is not positive."""
        positive = np.zeros(0, int) if self.quadratic else self._functions.positive
        if not len(positive):
            return positive
        return np.unique(self.rows.lines.owner[positive[point.arguments[positive] <= SMALLEST_POSITIVE]])

    def enter_domain(self, z: Array) -> None:
        """Move, in place, each column that alone makes a logarithm's argument negative or zero."""
        positive = self._functions.positive
        if len(positive):
            matrix, flat = self.rows.matrix[positive], self.rows.columns.flat(z).copy()
            offset = self._functions.offset[positive]
            wrong = (matrix @ flat + offset <= 0) & (np.diff(matrix.indptr) == 1)
            first = matrix.indptr[:-1][wrong]
            flat[matrix.indices[first]] = (0.1 - offset[wrong]) / matrix.data[first]
            z[:] = self.rows.columns.padded(flat)

    def rounding_scale(self) -> Array | float:
        """By column, a share of what the gradient's terms amount to when they do not cancel."""
        if not len(self.rows):
            return 0.0
        offset = self._functions.offset
        slopes = self._functions.slopes(offset if self.quadratic else offset.clip(max=5))
        slopes[self._functions.positive] = 0
        return 1e-3 * np.abs(self.rows.gradient(slopes * np.random.default_rng(0).normal(size=len(slopes))))

    def hessians(self, point: SmoothPoint, nodes: Subset) -> Array:
        rows, curvatures = self.rows, self._functions.curvatures(point.arguments)
        hessians = rows.gram(curvatures, nodes)
        members = np.flatnonzero(self._functions.rows["kind"] == LogSumExp.kind)
        if len(members):
            runs = self._functions.rows[members]
            starts = np.flatnonzero(~runs["continues"])
            entries = curvatures[members] / np.sqrt(runs["weight"]), members, np.append(starts, len(members))
            sums = sp.csr_array(entries, (len(starts), len(rows)))
            lines = Lines(rows.lines.owner[members[starts]], rows.lines.shape[0])
            rank_one = densify(sums @ rows.matrix, lines, rows.columns)[nodes]
            hessians -= rank_one.mT @ rank_one
        return hessians

    def hessians_by_slot(self, point: SmoothPoint) -> Array:
        """With the nodes last."""
        return np.ascontiguousarray(self.hessians(point, slice(None)).transpose(1, 2, 0))

    def step_lengths(self, point: SmoothPoint, move: Array, promised: Array) -> Array:
        """Backtrack where the slope along `move` gains much more than the quadratic model `promised`."""
        owner, change, length = self.rows.lines.owner, self.rows.times(move), np.ones(len(move))
        if self._functions.exponential and np.abs(change).max() < _HARMLESS_CHANGE:
            return length
        falling = self._functions.positive[change[self._functions.positive] < 0]
        np.minimum.at(length, owner[falling], -_TOWARDS_ZERO * point.arguments[falling] / change[falling])
        trial = length[owner] * change if len(falling) else change
        for _ in range(60):
            # The gain in slope gives the rise by the trapezoid rule, which does not cancel.
            slopes = self._functions.slopes(point.arguments + trial)
            gain = np.bincount(owner, (slopes - point.slopes) * change, len(move))
            too_far = gain > OVERSHOOT * promised
            if not too_far.any():
                break
            length[too_far] *= np.clip(promised[too_far] / gain[too_far], 0.2, 0.6)
            trial = length[owner] * change
        return length


class _Squares(SmoothTerms):
    """Evaluated from the Hessian and one earlier point, so the cost does not grow with the samples."""

    quadratic = True

    def __init__(self, rows: RowSet) -> None:
        super().__init__(rows)
        self._anchor: tuple[Array | float, Array, Array] | None = None
        self._hessians = np.broadcast_to(0.0, (*rows.columns.shape, rows.columns.shape[1]))
        if len(rows):
            self._hessians = rows.gram(self._functions.curvatures(self._functions.offset), slice(None))

    def at(self, z: Array) -> SmoothPoint:
        if self._anchor is not None:
            origin, gradient, values = self._anchor
            move = z - origin
            moved = gradient + times(self._hessians, move)
            reached = values + np.einsum("ni,ni->n", move, gradient + moved) / 2
            # Where a node's terms cancel, as in an exact fit, only the rows give its slope along flat axes.
            absolute_terms = values + np.einsum("ni,ni,nii->n", move, move, self._hessians)
            if np.all(absolute_terms <= _LARGEST_CANCELLATION * reached):
                return SmoothPoint(moved, value=float(reached.sum()))
        point = super().at(z)
        values = np.bincount(self.rows.lines.owner, self._functions.values(point.arguments), len(z))
        gradient = np.empty_like(z)  # It may lie by slot.
        gradient[:] = point.gradient
        self._anchor = z.copy("K") if z.any() else 0.0, gradient, values
        self.rows.forget()
        return SmoothPoint(gradient, value=float(values.sum()))

    def value(self, point: SmoothPoint) -> float:
        return point.value

    def hessians(self, point: SmoothPoint, nodes: Subset) -> Array:
        return self._hessians[nodes]

    def hessians_by_slot(self, point: SmoothPoint) -> Array:
        """It keeps them that way, so there is no second copy."""
        by_slot = super().hessians_by_slot(point)
        self._hessians = by_slot.transpose(2, 0, 1)
        return by_slot


def smooth_terms(rows: RowSet) -> SmoothTerms:
    return _Squares(rows) if rows.functions.quadratic else SmoothTerms(rows)
