"""What a point and its duals leave unmet on each row of a model."""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, totals, where
from cvxlap.functions.base import is_cone, is_smooth, trait
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import is_constraint
from cvxlap.functions.rows import Rows, are_apart, run_numbers
from cvxlap.functions.sums import RowFunctions

_NOTHING = 1e-60  # Stands for a multiplier or a dual of zero. Under its reciprocal, a prox is a projection.


class Subgradient(NamedTuple):
    y: Array
    """An exact one, at a point near the rows' values."""
    gaps: Array
    """What the functions exceed its tangent by. They add up to the complementarity."""


class _Subset(NamedTuple):
    at: Array | slice
    functions: RowFunctions

    @staticmethod
    def of(rows: Rows, is_member: Array) -> "_Subset":
        return _Subset(at := where(is_member), RowFunctions(rows[at]))


class RowTerms:
    """Each limit counts as an inequality, and its terms as functions times its multiplier."""

    def __init__(self, rows: Rows) -> None:
        is_term, is_head, is_linear = rows["limited"], rows["kind"] == Limit.kind, is_constraint(rows)
        self._terms, self._heads = np.flatnonzero(is_term), np.flatnonzero(is_head)
        self._limit = self._heads.searchsorted(self._terms) - 1
        rows = rows.changed(limited=False) if len(self._terms) else rows
        self._functions = RowFunctions(rows)
        self._run = None if are_apart(rows) else run_numbers(rows)
        self._firsts = None if self._run is None else np.flatnonzero(~rows["continues"])
        is_finite, is_curved = trait(rows, "is_finite") & ~is_linear, is_smooth(rows) | (rows["delta"] > 0)
        self.is_cost = ~(is_term | is_head | is_linear | is_cone(rows))
        self.constrains = is_term | ~is_finite
        self.is_inequality = is_head | (is_linear & np.isfinite(rows["lower"]))
        self.is_finite, self.is_kinked = is_finite, is_finite & ~is_curved
        self._finite, self._curved, self._smooth, self._bounded = (
            _Subset.of(rows, each) for each in (is_finite, is_curved, is_smooth(rows), ~is_finite)
        )

    def by_run(self, values: Array) -> Array:
        """For each row, the largest value in its run."""
        return values if self._firsts is None else np.maximum.reduceat(values, self._firsts)[self._run]

    def values(self, u: Array) -> Array:
        """Each head in `u` is raised by what its terms use."""
        values = self._functions.values(u)
        u[self._heads] += self._by_limit(values)
        return values

    def _by_limit(self, values: Array) -> Array:
        return totals(self._limit, values[self._terms], len(self._heads))

    def outside(self, u: Array) -> Array:
        """How far each row is from its constraint, or its function's domain."""
        at, functions = self._bounded
        distance, own = np.zeros(len(u)), u[at]
        distance[at] = np.abs(own - functions.prox(own, np.full(len(own), 1 / _NOTHING)))
        return distance

    def multipliers(self, y: Array) -> Array | float:
        """What each row's function is multiplied by."""
        if not len(self._terms):
            return 1.0
        multipliers = np.ones(len(y))
        multipliers[self._terms] = y[self._heads].clip(min=_NOTHING)[self._limit]
        return multipliers

    def completed(self, u: Array, y: Array) -> Array:
        """With the slope of each differentiable row that a method has given no dual for."""
        at, functions = self._curved
        if y[at].all():
            return y
        slopes = np.zeros(len(y))
        slopes[at] = functions.slopes(u[at])
        return np.where(y == 0, self.multipliers(y) * slopes, y)

    def slope_sizes(self, u: Array, y: Array, sizes: Array) -> Array:
        """The size of each row's dual, or of its change if the row moved by its own size."""
        slopes, (at, finite), (smooth_at, smooth) = np.zeros(len(u)), self._finite, self._smooth
        if len(own := sizes[at]):
            slopes[at] = np.maximum(finite.values(own), finite.values(-own)) / own
        if len(own := sizes[smooth_at]):
            slopes[smooth_at] = np.maximum(slopes[smooth_at], smooth.curvatures(u[smooth_at]) * own)
        return self.by_run(np.maximum(np.abs(y), self.multipliers(y) * slopes))

    def limit_sizes(self, sizes: Array, values: Array) -> Array:
        """In place: a limit's own terms count in the size of its head."""
        if len(self._terms):
            sizes[self._heads] += self._by_limit(np.abs(values))
        return sizes

    def subgradient(self, u: Array, y: Array, values: Array, rho: Array) -> Subgradient:
        """Any `rho` gives a valid one. A low one keeps it near `y`, and a high one near the slope at `u`."""
        weight, rho = self.multipliers(y), rho + _NOTHING**2
        near = self._functions.prox(u + y / rho, rho / weight)
        exact = y + rho * (u - near)
        if len(self._terms):  # A head's dual is its terms' multiplier, so it must not move.
            exact[self._heads], near[self._heads] = y[self._heads].clip(min=0), 0
        return Subgradient(exact, weight * (values - self._functions.values(near)) - exact * (u - near))

    def moves(self, u: Array, y: Array, give: Array) -> Array:
        """How far each row with a kink goes, if only its function resists its dual."""
        give = self.by_run(give).clip(min=_NOTHING)
        moves = np.abs(u - self._functions.prox(u + give * y, 1 / (give * self.multipliers(y))))
        moves[self._heads] = moves[self._curved.at] = 0
        return moves
