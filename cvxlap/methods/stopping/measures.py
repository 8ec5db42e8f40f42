"""How far an iterate is from optimal, by what it shows without a probe.

Each result is in multiples of what `eps_rel` allows.
"""

from functools import cached_property

import numpy as np

from cvxlap.arrays import Array, absolute_dot, norm, weighted_square
from cvxlap.methods.sweeps import ROUNDING, TIGHTEST, Iterate, Model
from cvxlap.termination.gate import objective_size
from cvxlap.ties.links import Links

_GAP = _VIOLATION = 0.03  # In multiples of eps_rel. By default that is a third of what is promised.
_DUAL_ERROR = 0.1  # The share by which a dual may be off, when it weighs a violation.
_CANCELLED = 1e-3  # An objective whose parts cancel is measured against this share of them.
# A small column is measured against this share of the others: all under links, and under a graph its node's.
_OF_ALL, _OF_NODE = 0.03, 0.1
_ZERO = 1e-3  # In a constraint, only one below this share of that is.
_VANISHED = 1e-6  # A solution of zero is measured against this share of the first iterate.
_TELLING = 1e-6  # No column is small if it changes the objective by this share.
_STIFFEST = 1e4  # Times a block's known curvature, the most `rho` that a kink or a bound explains.


class Scales:
    """What a run measures all its iterates against."""

    def __init__(self, model: Model, relative: float) -> None:
        self.model, self.relative = model, relative
        self.gates_gap = np.inf
        """What the gate allows, unless it takes the objective for zero. A far start makes any seem so."""
        self.start = self.peak = 0.0
        """The sizes of the objective and of `x` at the first iterate, or that of a run which this resumes."""

    @cached_property
    def root(self) -> Array:
        return np.sqrt(self.model.ties.stiffness)

    def begin_at(self, iterate: Iterate) -> None:
        """The first iterate gives a scale to an objective or a solution that vanishes."""
        ties, u, y, rho = self.model.ties, iterate.u, iterate.y, iterate.rho
        reach = (np.abs(u) + np.abs(y) / rho)[: ties.size]
        # The ties' cost is no guide: a stiff one can dwarf all else until the blocks agree.
        start = abs(np.nan_to_num(iterate.blocks_objective)) + absolute_dot(y, u)
        if not iterate.objective:  # There may be only constraints, which any scale suits.
            start += _STIFFEST * weighted_square(rho, u) + y**2 @ (1 / rho)
        self.start = max(self.start, start)
        self.peak = max(self.peak, _rms(reach * self.root[ties.entry_columns]))


class Measures:
    def __init__(self, scales: Scales, iterate: Iterate) -> None:
        self._scales, self._ties, self._iterate = scales, scales.model.ties, iterate
        self.relative = scales.relative

    @property
    def allowed_gap(self) -> float:
        """In the objective's own units."""
        return float(np.fmin(self._own_gap + self.rounding, self._scales.gates_gap))

    @cached_property
    def _own_gap(self) -> float:
        iterate, scales, constant = self._iterate, self._scales, self._scales.model.checks.constant
        parts = objective_size(iterate.blocks_objective, constant) + abs(iterate.ties_objective)
        size = max(objective_size(iterate.objective, constant), _CANCELLED * parts)
        value, terms = abs(iterate.objective), self._terms
        vanished = scales.start * (value <= ROUNDING * scales.start) + terms * (value <= TIGHTEST**2 * terms)
        size = self._work if np.isnan(size) else size  # A block may not know its value.
        return (
            _GAP * scales.relative * size + ROUNDING * (self._work + vanished) + TIGHTEST**2 * terms + 1e-300
        )

    @cached_property
    def _work(self) -> float:
        return absolute_dot(self._iterate.y, self._iterate.u)

    @cached_property
    def rounding(self) -> float:
        """How far that may put the objective off. A residual can be far smaller than its terms."""
        size, terms, graph = self._iterate.magnitude, self._terms, self._scales.model.graph
        rounding = ROUNDING * (10 * size + (size * terms) ** 0.5) + TIGHTEST**2 * terms
        if graph and not self._iterate.blocks_objective:  # Only constraints tell the blocks apart.
            rounding += ROUNDING**2 * weighted_square(graph.majorizer, self._iterate.u)
        return rounding

    @property
    def error_bound(self) -> float:
        """That, and what inexact block solves add: a point may be cheap only because it is infeasible."""
        error = self._iterate.relative_error
        return self.rounding + (error and error * (self._work + self._iterate.magnitude))

    @cached_property
    def _terms(self) -> float:
        """The size of the blocks' objective before its terms cancel."""
        return weighted_square(self._scales.model.blocks.curvature(), self._iterate.u[: self._ties.size])

    def _own_and_floor(self, root: Array) -> tuple[Array, Array]:
        """The largest of each column's like, and a size from the others. Curvature shows their units."""
        ties, iterate = self._ties, self._iterate
        own = ties.largest(np.abs(iterate.answer))
        others, share = (own, _OF_NODE) if (graph := self._scales.model.graph) else (iterate.answer, _OF_ALL)
        floor = share * np.fmin(ties.typical(others * root) / root, ties.typical(others))
        peak = np.fmax(self._scales.peak, np.sqrt(abs(iterate.objective) / ties.size))
        if graph:
            floor = np.fmin(
                floor, np.maximum(np.sqrt(_TELLING * iterate.magnitude) / root, _VANISHED * floor)
            )
        return own, floor + _VANISHED * peak / self._scales.root + 1e-150

    def sizes_for(self, root: Array) -> Array:
        """From the root of each column's curvature."""
        return np.maximum(*self._own_and_floor(root))

    @cached_property
    def sizes(self) -> Array:
        """What each column is measured against."""
        return self.sizes_for(self._scales.root)

    @cached_property
    def gap(self) -> float:
        """Between the objective and the Lagrangian, which is a lower bound once the duals are stationary."""
        ties, iterate = self._ties, self._iterate
        allowed = float(np.fmin(self._own_gap, self._scales.gates_gap))  # The blocks' rounding is not in it.
        if iterate.z is iterate.u:
            return 0.0
        value, bounded = ties.value(iterate.z, iterate.u), ties.bounded
        gap = abs(ties.value(iterate.answer, iterate.rows) - value - iterate.y @ iterate.step)
        gap += _DUAL_ERROR * absolute_dot(iterate.y[bounded], iterate.step[bounded])
        if abs(iterate.objective) < _VANISHED * self._scales.start:  # Then the rounding on kinks counts.
            allowed += abs(ties.value(iterate.z, iterate.u + self.row_rounding()) - value)
        return float(gap) / allowed

    def row_rounding(self) -> Array:
        return ROUNDING * self._ties.row_sizes(self._iterate.z)

    @cached_property
    def violation(self) -> float:
        if not len(self._ties.bounded):
            return 0.0
        own, floor = self._own_and_floor(self._scales.root)
        worst = self._ties.violation(
            self._iterate.u, self._iterate.rows, np.where(own > _ZERO * floor, own, floor)
        )
        return worst / (_VIOLATION * self._scales.relative)

    @property
    def dual_gap(self) -> float:
        """What the dual residual can hide of the gap, if no column is off by more than its size."""
        return float(self.dual_residual @ self.sizes) / self.allowed_gap

    @cached_property
    def dual_residual(self) -> Array:
        """On each column, beyond rounding. An equality takes any dual, so it gets the stationary one."""
        ties, iterate = self._ties, self._iterate
        rounding = ties.column_sizes(iterate.rho * self.row_rounding())
        if graph := self._scales.model.graph:
            rounding += ROUNDING * graph.majorizer * np.abs(iterate.z)
        y = iterate.y + ties.is_equality * iterate.correction if isinstance(ties, Links) else iterate.y
        return np.maximum(np.abs(ties.dual_residual(iterate.z, y)) - rounding, 0)

    @cached_property
    def dual_errors(self) -> float:
        """What the duals' own errors can hide of the gap."""
        iterate = self._iterate
        return (
            (ROUNDING + iterate.relative_error) * weighted_square(iterate.rho, iterate.u) / self.allowed_gap
        )

    def seen_dual_errors(self, subgradient: Array) -> float:
        """The same, as the blocks' true subgradient shows them, where `rho` is far above their curvature."""
        iterate, curvature = self._iterate, self._scales.model.blocks.curvature()
        at = np.flatnonzero(iterate.rho[: self._ties.size] > _STIFFEST * curvature)
        return absolute_dot(subgradient[at] - iterate.y[at], iterate.u[at]) / self.allowed_gap


def _rms(values: Array) -> float:
    return norm(values) / len(values) ** 0.5
