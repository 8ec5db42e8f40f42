"""ADMM whose blocks take one step of their own splitting in each of its steps.

The coupling is then just one more function of that splitting, and nothing is solved to the end. Its points
are not feasible, so it only finds the start for a method whose points are.
"""

import os
from collections.abc import Iterator

import numpy as np

from cvxlap.algorithms.base import TIGHTEST, Iterate, Model, Start, proximal_weights
from cvxlap.algorithms.rho import secant_curvature
from cvxlap.anderson import Anderson
from cvxlap.arrays import Array, norm

_RELAXATION = float(os.environ.get("RELAX", 1.6))
STEPS_AN_ITERATION = 5
"""They cost about as much as one exact update of the blocks."""
# In iterations. Each new rho costs factors and Anderson's memory, so they come ever more rarely.
_RETUNE_GROWTH, _LONGEST_WINDOW = float(os.environ.get("GROW", 1.5)), int(os.environ.get("WIN", 20))
_WORTHWHILE_CHANGE, _LARGEST_CHANGE = 2, 10
# It ends when a step is this share of eps_rel, relative to the state.
_ARRIVED = float(os.environ.get("ARR", 1e-4))
# It gives up when a step has not halved in this many iterations, nor in as many as it took to get there.
_PATIENCE = 60
_ACCURACY = 1e-2  # What exact blocks are asked for, as a share of the step.


class SharedSteps:
    """Iterating gives one point for each few steps, until they have converged or stalled."""

    def __init__(self, model: Model, start: Start, relative: float) -> None:
        self._model, self._target = model, max(_ARRIVED * relative, 1e-14)
        self.base_rho = start.base_rho or model.typical_weight / float(os.environ.get("R0", 4))
        self.has_arrived = False
        self._hidden: Array | None = None
        self._size = 1.0
        self._restart(start)

    def _restart(self, start: Start) -> None:
        model = self._model
        self._rho = model.resolvable(proximal_weights(model.majorizer, self.base_rho * model.metric))
        self._root, self._anchor = np.sqrt(self._rho), start.x
        self._point = start.x if start.force is None else start.x - start.force / self._rho
        self._anderson: Anderson | None = None

    def __iter__(self) -> Iterator[Iterate]:
        marker, window, next_retune, retunes = None, 1.0, 1, False
        least, halved_at, count = np.inf, 0, 0
        while count - halved_at < max(_PATIENCE, halved_at):
            count += 1
            for step in range(STEPS_AN_ITERATION - 1):
                self._step(retunes and not step, wants_value=False)
            iterate = self._step(False, wants_value=True)
            if iterate is None:
                return
            if os.environ.get("TRACE"):
                print(count * STEPS_AN_ITERATION, f"{self._size:.2e} {iterate.objective:.9g} rho {self.base_rho:.3g}")
            yield iterate
            if self._size <= self._target:
                self.has_arrived = True
                return
            if self._size < least / 2:
                least, halved_at = self._size, count
            retunes = count == next_retune
            if retunes:
                if marker is not None:
                    self._follow_curvature(marker, iterate)
                marker, next_retune = iterate, count + round(window)
                window = min(window * _RETUNE_GROWTH, _LONGEST_WINDOW)

    def _follow_curvature(self, old: Iterate, new: Iterate) -> None:
        model, curvature = self._model, secant_curvature(self._model, old, new)
        if curvature is None:
            return
        wanted = min(curvature, float((model.majorizer / model.metric).max()) * float(os.environ.get("CAP", 1)))
        change = float(np.clip(wanted / self.base_rho, 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
        if not 1 / _WORTHWHILE_CHANGE < change < _WORTHWHILE_CHANGE:
            self.base_rho *= change
            self._restart(Start(new.anchor, new.force))

    def _step(self, retunes: bool, wants_value: bool) -> Iterate | None:
        model, rho, point, root = self._model, self._rho, self._point, self._root
        tolerance = max(_ACCURACY * min(self._size, 0.1), TIGHTEST)
        x, objective, hidden, ways = model.blocks.advance(
            point, rho, tolerance, self._hidden, retunes, wants_value
        )
        rhs = 2 * x - point
        rhs *= rho
        self._anchor = anchor = model.resolvent.solve(
            rhs, rho, model.strength, self._anchor, max(tolerance, 1e-14) * norm(x)
        )
        step = anchor - x
        state, way = np.concatenate([root * point, hidden]), np.concatenate([root * step, *ways])
        self._size = norm(way) / (norm(state) or 1.0)
        if not self._size < np.inf:
            return None
        if self._anderson is None or hidden is not self._hidden:
            self._anderson = Anderson(np.ones(len(state)))
        state += _RELAXATION * way
        state = self._anderson.propose(state, way)
        self._point, self._hidden = state[: len(x)] / root, state[len(x) :]
        if not wants_value:
            return None
        subgradient, gradient, force = rho * (point - x), model.force(x), rhs - rho * anchor
        return Iterate(
            x=x,
            subgradient=subgradient,
            force=force,
            imbalance=subgradient + force,
            anchor=anchor,
            alpha=rho,
            step=step,
            residual=norm(subgradient + gradient),
            blocks_objective=objective,
            energy=model.energy(x, gradient),
            error=0.0,
            base_rho=self.base_rho,
        )
