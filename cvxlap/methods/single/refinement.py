"""Improves a library's answer, and measures its distance to go.

Where curvature is faint, small residuals can leave an entry far off. So a small program's answer is polished,
or else refined once more, unless its residuals bound the distance.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.conic.program import Answer, ConeProgram
from cvxlap.methods.single.claims import Claims, Point
from cvxlap.methods.single.rescaling import Rescaling
from cvxlap.methods.single.undivided import Undivided
from cvxlap.termination import gate

_RETRIES = 2
# The last solve's distance over its residuals is only a guide to this one's, which may be degenerate.
_MARGIN, _LEAST_CONDITION = 10, 3

Solve = Callable[[ConeProgram, Array], Answer]
"""By an interior-point method, with this linear cost."""


class Refinement:
    def __init__(self, model: Undivided, claims: Claims, relative: float) -> None:
        self._model, self._claims, self._relative, program = model, claims, relative, model.program
        self._unmeasured = np.inf if program.is_small and (program.cones or program.P.nnz) else 0.0
        self._may_polish = bool(self._unmeasured) and not program.cones
        self._condition = self._unmeasured
        """The distance to go over the residuals, as the last solve has measured it."""
        self.last_distance = 0.0
        """Of this solve. A refinement that fails does not disprove it."""

    def points(self, answer: Answer, point: Point, solve: Solve) -> Iterator[Point]:
        """This one and its successors, for as long as the gate refuses them."""
        condition = self._condition
        for turn in range(_RETRIES + 1):
            error = point.errors.worst + 1e-300
            is_measured = point.errors.worst <= 1 < _MARGIN * condition * error
            if not is_measured:
                yield point
            if not ((turn < _RETRIES or is_measured) and error < 1e300):  # An overflow gives no units.
                return
            # What a refined point shows does not hold for the next solve's first answer.
            condition = self._condition = self._unmeasured
            answer, other, is_polished = self._refined(answer, point, solve)
            distance = self._distance(point, other, is_polished)
            if is_measured and turn == 0:
                self._condition = max(distance / error, _LEAST_CONDITION)
            if is_polished and other:
                yield other
            elif is_measured:
                self.last_distance = distance
                best = min(point, other or point, key=lambda each: each.errors.worst)
                yield best._replace(errors=best.errors._replace(distance=distance))
            if other is None:
                return
            point = other

    @cached_property
    def _rescaling(self) -> Rescaling:
        return Rescaling(self._model)

    @np.errstate(all="ignore")
    def _refined(self, answer: Answer, point: Point, solve: Solve) -> tuple[Answer, Point | None, bool]:
        """Also says whether it has been polished."""
        step = self._rescaling.step(answer, point)
        if self._may_polish:
            polished = step.polished(answer.y)
            if (exact := self._claims.judged(polished)) and exact.errors.worst <= 1:
                return polished, exact, True
        refined = step.unscaled(solve(step.program, step.q))
        return refined, self._claims.judged(refined), False

    def _distance(self, point: Point, refined: Point | None, is_polished: bool) -> float:
        """An interior point's move that gains nothing may lead to another solution, if there can be one."""
        if refined is None or refined.errors.feasibility > 1:
            return self.last_distance
        counts = self._model.variable_numbers > 0
        if not (is_polished or point.value - refined.value > point.residuals.rounding):
            if not refined.errors.residuals_pass:
                return self.last_distance
            counts &= self._model.is_strictly_convex
        return gate.in_allowances(np.max(counts * np.abs(refined.z - point.z) / point.sizes), self._relative)
