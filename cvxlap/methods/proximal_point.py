"""With no coupling, proximal steps of shrinking weight minimize each block on its own."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cvxlap.arrays import norm
from cvxlap.methods.base import Method, Start, Tolerances
from cvxlap.methods.sweeps import TIGHTEST, Iterate, Model, Sweeps
from cvxlap.termination import gate

_SHRINK = 1e-4
_WEAK, _WEAKEST = 1e-23, 1e-35


class ProximalPoint(Method):
    _last: Iterate | None = None

    def __init__(self, model: Model, start: Start, tolerances: Tolerances, name: str) -> None:
        self._model, self._x, self._relative = model, start.x, tolerances.relative
        self.name, self.constant = name, model.checks.constant

    def __iter__(self) -> Iterator[Iterate]:
        for _ in self._run():
            assert self._last is not None
            yield self._last

    def _run(self) -> Sweeps[None]:
        model, has_arrived = self._model, (yield from self._steps())
        assert self._last is not None
        if model.is_convex:  # The weights have vanished, so the first sweep's are the measure.
            residuals, _ = model.checks.of_iterate(replace(self._last, rho=np.ones(len(self._x))))
            self.errors = gate.errors(residuals, self._relative, 0 if has_arrived else np.inf)
        self.status = gate.of_point(self.errors, is_last=True) if self.errors else gate.of_word("solved")
        yield

    def _steps(self) -> Sweeps[bool]:
        """Says whether the last has no distance left to go."""
        blocks, x, weight, relative = self._model.blocks, self._x, 1.0, min(self._relative or 1e-9, 1e-6)
        alpha, last_length = np.full(len(x), weight), 0.0
        last_move = last_gain = fallen = peak = 0.0
        spurts, lowest = 0, np.inf
        while True:
            last, (new, objective, error) = self._last, blocks.prox(x, alpha, TIGHTEST)
            x, step, y = new, new - x, alpha * (x - new)
            iterate = self._last = Iterate(x, y, x, step, alpha, x, x, objective, 0.0, norm(y), 0.0, error)
            move, noise = norm(step), iterate.noise
            peak, lowest, contracting = max(peak, iterate.length), min(lowest, objective), False
            if last is not None:
                gain = last.objective - objective
                fallen += gain
                # A short step proves something only once the blocks' curvature has been seen to rule.
                contracting = move < 1e-2 * last_move
                still = move <= relative * iterate.length + 1e-12 * peak
                is_noise = move <= noise * iterate.length and not gain > 1e-8
                level = gain <= min(noise, 1e-9) * max(abs(objective), fallen)
                if (still and contracting) or (weight < _WEAK and (still or level or is_noise)):
                    # Exact steps never raise the objective, so a rise means that a solver has failed.
                    return not objective - lowest > 1e-4 * max(abs(lowest), fallen) + 1e-7
                if weight < _WEAKEST and not move < last_move:
                    if gain < last_gain / 2:  # It nears a least value that no point attains.
                        return abs(gain) <= 1e-8 * fallen
                    self._model.proofs.claim_unbounded()
                    return False
                if move > 30 * last_length:
                    spurts += 1
                    if spurts == 2:  # Ask now, since far enough out rounding hides the slope.
                        yield
                        blocks.check_bounded()
                last_gain, last_move = gain, move if move > 1e3 * noise * iterate.length else 0.0
            last_length = move
            if not contracting:
                weight = max(weight * _SHRINK, _WEAKEST * _SHRINK)
                alpha = np.full(len(x), weight)
            yield

    def stop(self, wants_details: bool) -> Iterate:
        return self._last or next(iter(self))

    def end(self) -> Start:
        assert self._last is not None
        return Start(self._last.u, np.zeros(len(self._x)))

    def details(self) -> list[Any]:
        return self._model.blocks.details()

    def offer(self) -> Start | None:
        return self.end() if self._last else None
