"""ADMM in Douglas-Rachford form, with Anderson acceleration and a penalty that tunes itself.

It solves with the Laplacian instead of majorizing it, so its speed does not depend on the strength.
"""

import numpy as np

from cvxlap.algorithms.anderson import Anderson
from cvxlap.algorithms.base import Iterate, Method, Model, Start, proximal_weights
from cvxlap.arrays import Array, norm

_RELAXATION = 1.6
_DRIFT = 2.5
_LARGEST_CHANGE = 100


class ADMM(Method):
    name = "admm"
    penalty: float

    def __init__(self, model: Model, start: Start) -> None:
        self.model, self._anchor = model, start.x
        force = np.zeros(len(start.x)) if start.force is None else start.force
        self._restart(start.penalty or model.typical_weight / 10, start.x, force)
        self._marker: Iterate | None = None
        self._since, self._window = 0, 2.0

    def _restart(self, penalty: float, x: Array, force: Array) -> None:
        self.penalty, self._rho = penalty, proximal_weights(self.model.majorizer, penalty)
        self._point = x - force / self._rho
        self._anderson = Anderson(self._rho)

    def step(self, tolerance: float) -> Iterate:
        model, rho, point = self.model, self._rho, self._point
        x, objective, error = model.blocks.prox(point, rho, tolerance)
        subgradient = rho * (point - x)
        pull = rho * x - subgradient
        accuracy = max(1e-3 * tolerance, 1e-14) * norm(x)
        anchor = model.resolvent.solve(pull, rho, model.strength, self._anchor, accuracy)
        gradient = model.force(x)
        iterate = Iterate(
            x=x,
            subgradient=subgradient,
            force=pull - rho * anchor,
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
        self._since += 1
        if self._marker is not None and self._since < self._window:
            return False
        marker, self._marker, self._since = self._marker, iterate, 0
        if marker is None:
            return False
        self._window *= 1.15
        curvature = secant_curvature(self.model, marker, iterate)
        if curvature is None:
            return False
        wanted = float(np.clip(curvature, self.penalty / _LARGEST_CHANGE, self.penalty * _LARGEST_CHANGE))
        wanted = min(wanted, float(self.model.majorizer.max()))
        if self.penalty / _DRIFT < wanted < self.penalty * _DRIFT:
            return False
        self._restart(wanted, iterate.anchor, iterate.force)
        return True


def secant_curvature(model: Model, old: Iterate, new: Iterate) -> float | None:
    """How much the blocks' subgradient changed for each unit of movement, if that is above noise."""
    coupled = model.majorizer > 0
    moved, turned = norm((new.x - old.x) * coupled), norm(new.subgradient - old.subgradient)
    noise = 10 * (old.error + new.error) + 1e-14 * norm(new.alpha * new.x)
    if turned <= noise and norm(new.alpha * (new.x - old.x)) <= noise:
        return None
    return turned / moved if moved > 0 else np.inf
