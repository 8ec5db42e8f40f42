"""The residuals of a point and its duals on each row of a model."""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, totals
from cvxlap.functions.base import is_cone, is_smooth, trait
from cvxlap.functions.high_power import HighPower
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import is_constraint, is_inequality, is_square
from cvxlap.functions.rows import Rows, are_apart, run_numbers
from cvxlap.functions.sums import Batch, RowFunctions

_NOTHING = 1e-60  # Stands for a multiplier or a dual of zero. Under its reciprocal, a prox is a projection.


class Subgradient(NamedTuple):
    y: Array
    """An exact one, at a point near the rows' values."""
    gap: float
    """What the functions exceed its tangent by: the complementarity."""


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
        self.is_inequality = is_head | is_inequality(rows)
        self.is_finite, self._is_curved = is_finite, is_curved
        self.is_kinked = is_finite & ~is_curved & (rows["kind"] != HighPower.kind)
        self._is_square, self._ones = is_square(rows), np.broadcast_to(1.0, len(rows))

    def _batches(self, is_member: Array) -> list[Batch]:
        """The rows of a batch are all alike in these respects."""
        return [batch for batch in self._functions.batches if is_member[batch.firsts][0]]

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
        distance, rigid = np.zeros(len(u)), np.broadcast_to(1 / _NOTHING, len(u))
        for batch in self._batches(~self.is_finite):
            own = batch.of(u)
            distance[batch.members] = np.abs(own - batch.function.prox(own, batch.rho_of(rigid))).ravel()
        return distance

    def _multipliers(self, y: Array) -> Array:
        """What each row's function is multiplied by."""
        if not len(self._terms):
            return self._ones
        multipliers = np.ones(len(y))
        multipliers[self._terms] = y[self._heads].clip(min=_NOTHING)[self._limit]
        return multipliers

    def completed(self, u: Array, y: Array) -> Array:
        """With the slope of each differentiable row that a method has given no dual for."""
        y, weights = y.copy(), self._multipliers(y)
        for batch in self._batches(self._is_curved):
            at = batch.members
            if not (given := y[at]).all():
                slopes = weights[at] * batch.function.slope(batch.of(u)).ravel()
                y[at] = np.where(given == 0, slopes, given) if given.any() else slopes
        return y

    def slope_sizes(self, u: Array, y: Array, sizes: Array) -> Array:
        """The size of each row's dual, or of its change if the row moved by its own size."""
        slopes = np.zeros(len(u))
        for batch in self._batches(self.is_finite & ~self._is_square):
            own, value = batch.of(sizes), batch.function.value
            slopes[batch.firsts] = np.maximum(value(own), value(-own)).ravel() / sizes[batch.firsts]
        for batch in self._functions.batches:
            if batch.function.is_smooth or self._is_square[batch.firsts][0]:
                curvature_terms = (batch.function.curvature(batch.of(u)) * batch.of(sizes)).ravel()
                slopes[batch.members] = np.maximum(slopes[batch.members], curvature_terms)
        slopes *= self._multipliers(y)
        return self.by_run(np.maximum(np.abs(y), slopes, out=slopes))

    def limit_sizes(self, sizes: Array, values: Array) -> Array:
        """In place: a limit's own terms count in the size of its head."""
        if len(self._terms):
            sizes[self._heads] += self._by_limit(np.abs(values))
        return sizes

    def subgradient(self, u: Array, y: Array, values: Array, rho: Array, keeps_duals: bool) -> Subgradient:
        """Any `rho` gives a valid one. A low one keeps it near `y`, and a high one near the slope at `u`."""
        weights, exact, gap = self._multipliers(y), np.empty(len(y)), 0.0
        rho = rho + _NOTHING**2
        relative = rho / weights if len(self._terms) else rho
        for batch in self._functions.batches:
            function, at, own = batch.function, batch.members, batch.of(u)
            if not keeps_duals and self._is_square[batch.firsts][0]:
                exact[at] = weights[at] * function.slope(own)
            elif isinstance(function, Limit) and len(self._terms):  # Its dual is its terms' multiplier.
                exact[at] = y[at].clip(min=0)
                gap -= float(exact[at] @ u[at])
            else:
                duals, own_rho = batch.of(y), batch.of(rho)
                near = function.prox(own + duals / own_rho, batch.rho_of(relative))
                exact[at] = (duals := duals + own_rho * (move := own - near)).ravel()
                excess = values[batch.firsts] - function.value(near).ravel()
                gap += float(np.sum(weights[batch.firsts] * excess) - np.vdot(duals, move))
        return Subgradient(exact, gap)

    def moves(self, u: Array, y: Array, inverse_curvature: Array) -> Array:
        """How far each row with a kink goes, if only its function resists its dual."""
        inverse_curvature = self.by_run(inverse_curvature).clip(min=_NOTHING)
        moves = np.abs(
            u
            - self._functions.prox(u + inverse_curvature * y, 1 / (inverse_curvature * self._multipliers(y)))
        )
        moves[self._heads] = moves[self._is_curved] = 0
        return moves
