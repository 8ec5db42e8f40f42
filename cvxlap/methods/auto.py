"""Accelerated MM that hands over to ADMM when the coupling turns out to be stiff."""

from cvxlap.arrays import norm, weighted_square
from cvxlap.methods.admm import ADMM
from cvxlap.methods.base import Iterate, Method, Model, Start
from cvxlap.methods.mm import AcceleratedMM
from cvxlap.methods.rho import secant_curvature

_STIFF, _LOWEST_START = 0.08, 1e-3
_WINDOW, _EXPECTED_GAIN = 8, 0.1


class Automatic(Method):
    def __init__(self, model: Model, start: Start) -> None:
        self._model = model
        stiff = start.base_rho is not None and start.base_rho < model.typical_weight / 2
        self._adopt(ADMM(model, start) if stiff else AcceleratedMM(model, start.x))
        self._last: Iterate | None = None
        self._residuals: list[float] = []
        self._next: Method | None = None

    def _adopt(self, method: Method) -> None:
        self._method, self.name = method, method.name

    def step(self, tolerance: float) -> Iterate:
        if self._next is not None:
            self._adopt(self._next)
            self._next = self._last = None
        iterate = self._method.step(tolerance)
        self.base_rho, self.anderson = self._method.base_rho, self._method.anderson
        if self.base_rho is None:
            self._residuals.append(iterate.residual)
            if self._last is not None:
                self._review(self._last, iterate)
            self._last = iterate
        return iterate

    def _review(self, old: Iterate, new: Iterate) -> None:
        """MM gains about the ratio of the blocks' curvature to the majorizer's in each iteration."""
        model, residuals, flat = self._model, self._residuals, False
        if len(residuals) <= _WINDOW and new.residual > 0.5 * old.residual:
            move = new.x - old.x
            turn = move @ new.subgradient - move @ old.subgradient + move @ new.force - move @ old.force
            flat = turn < _STIFF * weighted_square(new.alpha, move)
        slow = len(residuals) > _WINDOW and min(residuals[-3:]) > _EXPECTED_GAIN * residuals[-_WINDOW - 1]
        if flat or slow:
            curvature = secant_curvature(model, old, new) or 0.0
            base_rho = min(max(curvature, _LOWEST_START * model.typical_weight), model.typical_weight / 4)
            # Far from the solution, a stiff coupling's own gradient is a poor guess at its final one.
            force = -new.subgradient if new.residual < norm(new.subgradient) else None
            self._next = ADMM(model, Start(new.x, force, base_rho))
