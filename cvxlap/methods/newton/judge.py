"""Newton's method's own test: when the next step is too short to matter. docs/method.md explains it."""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, maxima, norm, weighted_square
from cvxlap.functions.piecewise import is_constraint, is_kinked
from cvxlap.functions.rows import run_numbers
from cvxlap.methods.newton.system import System
from cvxlap.methods.newton.terms import Kinks, Norms, Smooth

ROUNDING = 1e-14
# What the test allows, in multiples of eps_rel: far less than is promised, since a step more gains digits.
_DISTANCE, _GAP, _VIOLATION, _DUALS = 1, 3e-3, 1e-3, 10
_OF_ALL = 1e-3  # A column that is small at every node is measured against this share of the others.
# A step is idle if the gap is rounding and has not fallen to this share. It gives up after so many in a row.
_FALLING, _IDLE_STEPS = 0.5, 10
# At an exact fit the gap is noise, and may never pass. It gives up after so many steps that move no more.
_STILL, _STILL_STEPS = 1e-9, 45
# After so many idle steps that hardly go on from one another, the solution counts as not unique.
_FLAT_STEPS, _ONWARD = 3, 0.5
_ON_FACE = 1e-3  # So it does if curvature has only this share in their energy. A slope would show in the gap.
_CANCELLING = 1e3  # Terms that exceed the objective, and its terms at zero, by more excuse no more rounding.
# Where the squares that cancel are this many times the objective's terms, rounding would hide a faint slope.
_FLUNG = 1e13
_OF_DIFFERENCES = 1e-3  # Squares that do not cancel are off only by the last digit of z, which is far less.
# A row will end on its kink if a step takes it to this share of its distance, from within so many allowances.
_BOUND_FOR, _NEAR_KINK = 0.75, 4


class Point(NamedTuple):
    z: Array
    objective: float
    residual: float
    has_converged: bool = False
    is_unproven: bool = False
    """It passes the test, but that cannot be trusted."""
    is_exact_fit: bool = False
    """Its objective has vanished beside its terms at zero, so the test may see only noise."""


class Judge:
    def __init__(self, system: System, groups: Array, relative: float, constant: float) -> None:
        """`groups` labels the links' columns. Those that are one coefficient at many nodes share a size."""
        self._system, self._model, self._relative = system, system.model, relative
        self._constant = constant
        rows, width = system.model.rows, len(system.model.linear)
        self._groups = np.append(groups, groups.max() + 1 + np.arange(width - len(groups)))
        self._run, self._root = run_numbers(rows), np.sqrt(system.stiffness)
        self._largest_root = self._largest_of_group(self._root)
        has_kink = (is_kinked(rows) & (rows["lower"] < rows["upper"])) | Norms.takes(rows)
        self._single = np.flatnonzero(has_kink & (np.diff(system.model.matrix.indptr) == 1))
        self._terms_at_zero = system.value(np.zeros(width))[1]
        self._idle_steps = self._flat_steps = self._still_steps = 0
        self._last = np.inf, np.zeros(width)
        self.is_hopeless = False

    def point(
        self, z: Array, arguments: list[Array], slope: Array, direction: Array, energy: float, may_pass: bool
    ) -> Point:
        """The terms are linearized at `z`. `direction` is the predictor, so it is the distance to go."""
        system, relative = self._system, self._relative
        terms = [piece.terms for piece in system.pieces]
        dual_residual = system.gathered([each.y for each in terms], slope)
        value, absolute_terms = system.value(z, arguments)
        absolute_terms = min(absolute_terms, _CANCELLING * max(abs(value), self._terms_at_zero))
        is_exact_fit = absolute_terms < ROUNDING * self._terms_at_zero
        point = Point(z, value, norm(dual_residual), is_exact_fit=is_exact_fit)
        cancelling = weighted_square(system.cancelling, z)
        squares = max(cancelling, _OF_DIFFERENCES * weighted_square(system.curvature, z))
        rounding = ROUNDING * (absolute_terms + ROUNDING * squares)  # An exact fit has only the second.
        allowed = _GAP * relative * min(abs(value), abs(value + self._constant)) + rounding
        gap = abs(energy) + sum(each.gap(u) for each, u in zip(terms, arguments, strict=True))
        sizes = self._sizes(z)
        is_on_face = gap <= rounding and system.smooth_energy(direction) < _ON_FACE * energy
        self._follow(gap, rounding, direction / sizes, is_on_face)
        is_flung = cancelling > _FLUNG * max(absolute_terms, self._terms_at_zero)
        self.is_hopeless = is_flung or self._idle_steps >= _IDLE_STEPS or self._still_steps >= _STILL_STEPS
        if is_flung or not (may_pass and gap <= allowed):
            return point
        is_near = np.all(np.abs(direction) <= _DISTANCE * relative * sizes) or self._flat_steps >= _FLAT_STEPS
        if not (is_near and self._hidden(z, dual_residual) @ sizes <= allowed):
            return point
        if gap > rounding and self._moves_duals(slope):
            return point
        if system.may_hide_a_direction():
            return point._replace(is_unproven=True)
        answer = self._on_kinks(z, direction, sizes)
        reached = system.value(answer)[0]
        if abs(reached - value) + self._row_rounding(z, arguments) <= allowed and self._is_feasible(
            answer, sizes
        ):
            return Point(answer, reached, point.residual, True)
        return point

    def _moves_duals(self, slope: Array) -> bool:
        """Those of the constraints, beside the gradients. Along stiff edges, even a very short step can."""
        system, change, size = self._system, 0.0, float(slope @ slope)
        for terms, _, _, squared, _ in system.pieces:
            size += np.sum(terms.y**2 @ squared)
            if isinstance(terms, Kinks):
                change += np.sum((terms.dual_direction * is_constraint(terms.rows)) ** 2 @ squared)
        return change > (_DUALS * self._relative) ** 2 * size

    def _follow(self, gap: float, rounding: float, direction: Array, is_on_face: bool) -> None:
        """Nodes that hang on faint edges still travel when the objective no longer shows it."""
        (last_gap, last_direction), self._last = self._last, (gap, direction)
        self._idle_steps = self._idle_steps + 1 if _FALLING * last_gap <= gap <= rounding else 0
        self._still_steps = self._still_steps + 1 if np.abs(direction).max() < _STILL else 0
        is_onward = direction @ last_direction > _ONWARD * norm(direction) * norm(last_direction)
        is_flat = is_on_face or not is_onward
        self._flat_steps = self._flat_steps + is_flat if self._idle_steps or is_on_face else 0

    def _row_rounding(self, z: Array, arguments: list[Array]) -> float:
        """What the objective could gain or lose by the rounding of its rows."""
        total = 0.0
        for (terms, _, _, squared, _), u in zip(self._system.pieces, arguments, strict=True):
            moved = u + np.finfo(float).eps * np.sqrt(squared @ z**2)
            total += norm(terms.functions.values(moved) - terms.functions.values(u))
        return total

    def _sizes(self, z: Array) -> Array:
        floor = _OF_ALL * norm(z * self._root) / np.sqrt(len(z)) / self._largest_root
        return np.maximum(self._largest_of_group(np.abs(z)), floor)[self._groups]

    def _largest_of_group(self, values: Array) -> Array:
        return maxima(self._groups, values, self._groups.max() + 1)

    def _hidden(self, z: Array, dual_residual: Array) -> Array:
        """The dual residual on each column, beyond rounding."""
        noise = self._system.slope_terms(z)
        for terms, _, _, squared, offset in self._system.pieces:
            rounded = terms.weight**2 * (squared @ z**2 + offset**2) if isinstance(terms, Smooth) else 0
            noise += np.sqrt((terms.y**2 + rounded) @ squared)
        return (np.abs(dual_residual) - ROUNDING * noise).clip(min=0)

    def _on_kinks(self, z: Array, direction: Array, sizes: Array) -> Array:
        """The point, with the columns that are bound for a kink or a bound of their own put on it."""
        rows, matrix, offset = self._single, self._model.matrix, self._model.rows["offset"]

        def lengths(values: Array) -> Array:
            return np.sqrt(np.bincount(self._run, values**2))[self._run[rows]]

        now, then = (lengths(matrix @ each + offset) for each in (z, z + direction))
        size, reach = lengths(abs(matrix) @ sizes), _NEAR_KINK * _DISTANCE * self._relative
        rows = rows[(then <= _BOUND_FOR * now + ROUNDING * size) & (now <= reach * size)]
        answer, places = z.copy(), matrix.indptr[rows]
        answer[matrix.indices[places]] = 0.0 - offset[rows] / matrix.data[places]
        return answer

    def _is_feasible(self, z: Array, sizes: Array) -> bool:
        rows = self._system.constraints
        matrix = abs(self._model.matrix[rows])
        terms = matrix @ np.abs(z) + np.abs(self._model.rows["offset"][rows])
        allowed = _VIOLATION * self._relative * terms + ROUNDING * (matrix @ sizes)
        return bool(np.all(self._system.violations(z) <= allowed))
