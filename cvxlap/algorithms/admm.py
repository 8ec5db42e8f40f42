"""ADMM in Douglas-Rachford form, with Anderson acceleration and a penalty that tunes itself.

It solves with the Laplacian instead of majorizing it, so its speed does not depend on the strength.
"""

import numpy as np

from cvxlap.algorithms.anderson import Anderson
from cvxlap.algorithms.base import Iterate, Method, Model, Start, proximal_weights, same_step
from cvxlap.arrays import Array, norm

_RELAXATION = 1.6
_DRIFT = 2.5
_LARGEST_CHANGE, _HURRIED_CHANGE = 100, 10
_WINDOW_GROWTH = 1.15
_SAME = 0.03
_LONGEST_WAIT = 8


class ADMM(Method):
    name = "admm"
    penalty: float

    def __init__(self, model: Model, start: Start) -> None:
        self.model, self._anchor = model, start.x
        force = np.zeros(len(start.x)) if start.force is None else start.force
        self._restart(start.penalty or model.typical_weight / 10, start.x, force)
        self._marker: Iterate | None = None
        self._last: Iterate | None = None
        # Both limits make the penalty settle, which convergence needs.
        self._since, self._window, self._hurries = 0, 2.0, 40
        self._waited = 0
        self._range = 1e-20 * model.typical_weight, float((model.majorizer / model.metric).max())

    def _restart(self, penalty: float, x: Array, force: Array) -> None:
        self.penalty, self._rho = penalty, proximal_weights(self.model.majorizer, penalty * self.model.metric)
        self._point = x - force / self._rho
        self._anderson = Anderson(self._rho)

    def step(self, tolerance: float) -> Iterate:
        model, rho, point = self.model, self._rho, self._point
        x, objective, error = model.blocks.prox(point, rho, tolerance)
        subgradient = rho * (point - x)
        pull = rho * x - subgradient
        accuracy = max(1e-3 * tolerance, 1e-14) * norm(x)
        anchor = model.resolvent.solve(pull, rho, model.strength, self._anchor, accuracy)
        gradient, force = model.force(x), pull - rho * anchor
        iterate = Iterate(
            x=x,
            subgradient=subgradient,
            force=force,
            imbalance=subgradient + force,
            anchor=anchor,
            alpha=rho,
            step=anchor - x,
            residual=norm(subgradient + gradient),
            blocks_objective=objective,
            energy=model.energy(x, gradient),
            error=error,
        )
        self._anchor = anchor
        if not self._retune(iterate):
            self._point = self._anderson.propose(point + _RELAXATION * iterate.step, iterate.step)
        return iterate

    def _retune(self, iterate: Iterate) -> bool:
        """Move the penalty towards the blocks' secant curvature, less and less often."""
        last, self._last = self._last, iterate
        self._since += 1
        if self._marker is None:
            self._marker, self._since = iterate, 0
            return False
        flat = last is not None and same_step(last, iterate, _SAME)
        if last is not None and flat and self._hurries:
            # On a flat stretch the penalty sets the speed, and one step shows which way to move it.
            marker, change = last, _HURRIED_CHANGE
        elif self._since >= self._window:
            marker, change = self._marker, _LARGEST_CHANGE
            self._window *= _WINDOW_GROWTH
            self._marker, self._since = iterate, 0
        else:
            return False
        curvature = secant_curvature(self.model, marker, iterate)
        if curvature is None:
            return False
        wanted = np.clip(np.clip(curvature, self.penalty / change, self.penalty * change), *self._range)
        if self.penalty / _DRIFT < wanted < self.penalty * _DRIFT:
            return False
        if last is not None and flat and wanted < self.penalty and self._outruns(iterate, last):
            return False
        self._hurries -= change == _HURRIED_CHANGE
        self._marker, self._since, self._last = iterate, 0, None
        self._restart(float(wanted), iterate.anchor, iterate.force)
        return True

    def _outruns(self, iterate: Iterate, last: Iterate) -> bool:
        """Before speeding up a drift, give it some steps to settle, so that it can be tested for an end."""
        self._waited = 0 if same_step(last, iterate, 1e-7) else (self._waited + 1) % _LONGEST_WAIT
        return self._waited > 0


def secant_curvature(model: Model, old: Iterate, new: Iterate) -> float | None:
    """How much the blocks' subgradient changed for each unit of movement, if that is above noise."""
    move, turn, unit = new.x - old.x, new.subgradient - old.subgradient, np.sqrt(model.metric)
    noise = 10 * (old.error + new.error) + 1e-14 * new.pull
    if norm(turn) <= noise and norm(new.alpha * move) <= noise:
        return None
    moved = norm(move * unit * (model.majorizer > 0))
    return norm(turn / unit) / moved if moved > 0 else np.inf
