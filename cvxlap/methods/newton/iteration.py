"""The iteration: damped Newton steps, which with kinks are those of a primal-dual interior-point method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array
from cvxlap.methods.newton.judge import ROUNDING, Judge, Point
from cvxlap.methods.newton.system import System
from cvxlap.methods.newton.terms import Smooth

MOST_STEPS, _SHORTEST_STEP = 80, 1e-8  # It has then met a model with no solution, or rounding.
_SHRINKINGS = 1, 0.5, 0.2, 0.05  # A rough start may lie far out, where the smooth rows are flat.
_INSIDE = 0.99  # Of the longest step that keeps the slacks and the duals in their cones.
_FIRST_COMPLEMENTARITY = 0.1  # Their sum, as a share of the objective's terms.
# Bound the complementarity below by this share of the Newton decrement, and let it grow by the second figure.
# If it fell while the smooth terms were far off, the steps would stall at the cones' boundaries.
_OF_ENERGY, _MOST_RISE = 0.5, 3
# Times the stiffness that a row meets in its columns. A stiffer row would lose theirs in rounding. The limit
# shortens a dual's step, and leaves the answer as it is.
_LARGEST_WEIGHT = 1e8
_TRUSTED = 0.1  # After a shorter step, the predictor's second order is no guide.
_SUFFICIENT = 0.75  # Of a step's predicted gain, the most that the smooth terms' curvature may take back.
# A step that leaves this share of the slope is expanded, by this factor at a time, and at most so far.
_STILL_STEEP, _EXPANSION, _LONGEST_STEP = 0.1, 1.25, 64
# Where a smooth row is flat, the direction is far too long. A step that is cut to this share adds damping.
_CUT_SHORT = 0.03
_FIRST_FLOOR, _LAST_FLOOR, _FLOOR_FACTOR = 1e-4, 1e-9, 30


class _Direction(NamedTuple):
    columns: Array
    moves: list[Array]
    """Of each piece's rows."""
    longest: float
    energy: float


class Iteration:
    def __init__(self, system: System, judge: Judge) -> None:
        self._system, self._judge = system, judge
        self._terms = [piece.terms for piece in system.pieces]
        self._barriers = sum(terms.barriers for terms in self._terms)
        self._smooth = [(at, terms) for at, terms in enumerate(self._terms) if isinstance(terms, Smooth)]
        self._floor = 0.0

    def points(self, starts: list[Array]) -> Iterator[Point]:
        """From the lowest of these that is as feasible as the first, until it gives up."""
        with np.errstate(all="ignore"):
            self._start(starts)
        for _ in range(MOST_STEPS):
            with np.errstate(all="ignore"):
                direction = self._predictor()
                if direction is None:
                    return
                point = self._judge.point(
                    self._z,
                    self._arguments,
                    self._slope,
                    direction.columns,
                    direction.energy,
                    not self._floor,
                )
            if not np.isfinite(point.objective):
                return
            yield point
            with np.errstate(all="ignore"):
                if point.is_unproven or not self._advance(direction):
                    return

    def _start(self, starts: list[Array]) -> None:
        system = self._system
        units = system.row_stiffness(system.stiffness)
        starts = [share * z for z in starts if z.any() for share in _SHRINKINGS] + [0 * starts[0]]
        values, absolute_terms = np.nan_to_num([system.value(z) for z in starts], nan=np.inf).T
        to_meet = np.square([system.violations(z) for z in starts]) @ system.by_row(units)[system.constraints]
        best = np.argmin(np.where(to_meet <= to_meet[0], values, np.inf))
        self._z = starts[best]
        mu = _FIRST_COMPLEMENTARITY * (absolute_terms[best] or to_meet[best] or 1) / max(self._barriers, 1)
        tied = system.row_stiffness(system.whole_stiffness())
        for terms, u, unit, most in zip(self._terms, system.arguments(self._z), units, tied, strict=True):
            terms.start(u, mu, unit, 1 / (_LARGEST_WEIGHT * most))

    def _predictor(self) -> _Direction | None:
        system, z = self._system, self._z
        self._arguments, self._slope = system.arguments(z), system.slope(z)
        for terms, u in zip(self._terms, self._arguments, strict=True):
            terms.linearize(u)
        for _, smooth in self._smooth if self._floor else ():
            smooth.stiffen(self._floor)
        return self._direction(0.0, corrects=False) if system.factor() else None

    def _advance(self, direction: _Direction) -> bool:
        system = self._system
        direction = self._corrector(direction) if self._barriers else direction
        longest = min(_INSIDE * direction.longest, 1)
        is_sound = longest > _SHORTEST_STEP and np.isfinite(direction.columns.sum())
        if self._judge.is_hopeless or self._floor > 1 or not is_sound:
            return False
        step = self._backtracked(direction, longest)
        if step < _CUT_SHORT * longest:
            self._floor = max(self._floor * _FLOOR_FACTOR, _FIRST_FLOOR)
        elif step == longest:
            self._floor *= (self._floor > _LAST_FLOOR) / _FLOOR_FACTOR
        if step and len(self._smooth) == len(self._terms) and not system.is_quadratic:
            step = self._expanded(direction, step)
        for terms in self._terms:
            terms.advance(step)
        self._z = self._z + step * direction.columns
        return True

    def _direction(self, mu: float, corrects: bool) -> _Direction:
        system = self._system
        gradient = system.gathered([terms.predicted_dual(mu, corrects) for terms in self._terms], self._slope)
        columns = -system.solve(gradient)
        moves = system.moves(columns)
        limits = [terms.follow(move) for terms, move in zip(self._terms, moves, strict=True)]
        return _Direction(columns, moves, min(limits, default=np.inf), float(-gradient @ columns))

    def _corrector(self, predictor: _Direction) -> _Direction:
        """Mehrotra's rule: the further the predictor gets, the lower `mu` is."""
        reach = self._backtracked(predictor, min(predictor.longest, 1))
        now, then = np.array(
            [sum(terms.complementarity(step) for terms in self._terms) for step in (0, reach)]
        )
        lagging = min(_OF_ENERGY * (predictor.energy - 2 * now), _MOST_RISE * now)
        return self._direction(max(min(then / now, 1) ** 3 * now, lagging) / self._barriers, reach > _TRUSTED)

    def _backtracked(self, direction: _Direction, step: float) -> float:
        """Shortened to where the smooth terms are near enough to their quadratic model."""
        smooth = [(terms, self._arguments[at], direction.moves[at]) for at, terms in self._smooth]
        if all(terms.functions.quadratic for terms, _, _ in smooth):
            return step
        before = [terms.functions.values(u) for terms, u, _ in smooth]
        allowance = ROUNDING * sum(np.abs(values).sum() for values in before)
        while step > _SHORTEST_STEP:
            rise = sum(
                (terms.functions.values(u + step * move) - values).sum() - step * terms.y @ move
                for (terms, u, move), values in zip(smooth, before, strict=True)
            )
            if rise <= _SUFFICIENT * step * direction.energy + allowance:
                return step
            step /= 2
        return 0.0

    def _expanded(self, direction: _Direction, step: float) -> float:
        """An expanding line search. Far out on an exponential, the least is many steps on."""
        first = self._slope @ direction.columns
        second = direction.columns @ self._system.quadratic_times(direction.columns)

        def slope(length: float) -> float:
            rows = ((terms.functions, self._arguments[at], direction.moves[at]) for at, terms in self._smooth)
            return (
                first + length * second + sum(each.slopes(u + length * move) @ move for each, u, move in rows)
            )

        if slope(step) < _STILL_STEEP * slope(0) < 0:
            while step < _LONGEST_STEP and slope(_EXPANSION * step) < 0:
                step *= _EXPANSION
        return step
