"""Tunes ADMM's rho from the iterates."""

import math

import numpy as np

from cvxlap.arrays import norm
from cvxlap.methods.base import Iterate, Model, Start, same_step

_WORTHWHILE_CHANGE, _HURRIED_CHANGE, _LARGEST_CHANGE = 2.5, 10, 100
_FLAT, _LONGEST_WAIT = 0.03, 8
_OVERSHOOT, _OVERSHOOT_PATIENCE = 30, 3


class RhoTuner:
    """Moves rho towards the blocks' secant curvature, less and less often."""

    def __init__(self, model: Model, base_rho: float) -> None:
        self._model, self.base_rho = model, base_rho
        self._highest, self._floor = float((model.majorizer / model.metric).max()), 0.0
        self._marker: Iterate | None = None
        self._last: Iterate | None = None
        self._best: tuple[float, float, Start] | None = None
        self._since = self._waited = self._overshot = 0
        # The growing window and the two budgets make rho settle, which convergence needs.
        self._window, self._hurries, self._retreats = 2.0, 40, 20

    def review(self, iterate: Iterate) -> Start | None:
        """Where to start again, if rho has changed."""
        start = self._retreat(iterate) or self._follow_curvature(iterate)
        if start is not None and start.base_rho is not None:
            self._marker = iterate if start.x is iterate.anchor else None
            self.base_rho, self._since, self._last = start.base_rho, 0, None
        return start

    def _retreat(self, iterate: Iterate) -> Start | None:
        """Too low a rho flings the iterates far out, where their secants then seem to confirm it."""
        doubt = norm(iterate.force) * iterate.step_length
        value = iterate.blocks_objective + float(iterate.anchor @ iterate.force) / 2
        if self._best is None or value + doubt < self._best[0]:
            margin = max(_OVERSHOOT * doubt, 0.1 * norm(iterate.force) * iterate.length)
            self._best, self._overshot = (
                (value + doubt, margin, Start(iterate.anchor, iterate.force, self.base_rho)),
                0,
            )
            return None
        least, margin, start = self._best
        lowered = self.base_rho * _WORTHWHILE_CHANGE < (start.base_rho or 0)
        self._overshot = self._overshot + 1 if lowered and value - least > margin else 0
        if self._overshot < _OVERSHOOT_PATIENCE or not self._retreats:
            return None
        self._retreats, self._overshot = self._retreats - 1, 0
        self._floor = math.sqrt(self.base_rho * (start.base_rho or 0))
        return start._replace(base_rho=self._floor)

    def _follow_curvature(self, iterate: Iterate) -> Start | None:
        last, self._last = self._last, iterate
        self._since, self._floor = self._since + 1, 0.9 * self._floor
        if self._marker is None:
            self._marker, self._since = iterate, 0
            return None
        flat = last is not None and same_step(last, iterate, _FLAT)
        if last is not None and flat and self._hurries:
            # On a flat stretch rho sets the speed, and one step shows which way to move it.
            marker, change = last, _HURRIED_CHANGE
        elif self._since >= self._window:
            marker, change = self._marker, _LARGEST_CHANGE
            self._marker, self._since, self._window = iterate, 0, 1.15 * self._window
        else:
            return None
        curvature = secant_curvature(self._model, marker, iterate)
        if curvature is None:
            return None
        lowest = max(self.base_rho / change, self._floor, 1e-20 * self._model.typical_weight)
        wanted = min(max(curvature, lowest), self.base_rho * change, self._highest)
        if 1 / _WORTHWHILE_CHANGE < wanted / self.base_rho < _WORTHWHILE_CHANGE:
            return None
        if last is not None and flat and wanted < self.base_rho:
            # Before speeding up a drift, let it settle, so that it can be tested for an end.
            self._waited = 0 if same_step(last, iterate, 1e-7) else (self._waited + 1) % _LONGEST_WAIT
            if self._waited:
                return None
        self._hurries -= change == _HURRIED_CHANGE
        return Start(iterate.anchor, iterate.force, wanted)


def secant_curvature(model: Model, old: Iterate, new: Iterate) -> float | None:
    """How much the blocks' subgradient changed for each unit of movement, if that is above noise."""
    move, turn, unit = new.x - old.x, new.subgradient - old.subgradient, np.sqrt(model.metric)
    noise = 10 * (old.error + new.error) + 1e-14 * new.proximal_force
    if norm(turn) <= noise and norm(new.alpha * move) <= noise:
        return None
    moved = norm(move * unit * (model.majorizer > 0))
    return norm(turn / unit) / moved if moved > 0 else np.inf
