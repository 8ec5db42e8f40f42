"""ADMM whose blocks take one step of their own splitting in each of its steps.

The coupling is then just one more function of that splitting, and nothing is solved to the end. Its points
are not feasible, so it only finds the start for a method whose points are.
"""

from collections.abc import Iterator

import numpy as np

from cvxlap.admm.anderson import Anderson
from cvxlap.admm.rho import damped
from cvxlap.arrays import Array, norm
from cvxlap.methods.admm import admm_iterate, admm_start
from cvxlap.methods.base import TIGHTEST, Iterate, Model, Start, Sweep
from cvxlap.methods.rho import secant_curvature

RELAXATION = 1.7
STEPS_AN_ITERATION = 5
"""They cost about as much as the cheapest exact update of the blocks."""
_FIRST_RHO = 1 / 8  # Of the majorizer. Blocks are usually softer than their edges.
# In iterations. Each new rho costs factors and Anderson's memory, so they come ever more rarely.
_RETUNE_GROWTH, _LONGEST_WINDOW = 1.15, 20
_WORTHWHILE_CHANGE = 2
# It ends when a step is this share of eps_rel, relative to the state.
_ARRIVED, _ROUGHEST = 4e-4, 1e-8
# It gives up when a step has not halved at the cost of this many exact updates, nor in this many times the
# iterations that it took to get there. The last two limit that wait.
_PATIENCE, _OF_RUN, _LEAST_PATIENCE, _MOST_PATIENCE = 3, 1.5, 10, 200
_LOST = 1e-3  # Of the state. Such a step may come from far beyond the solution.
_ZERO = 100  # A point that is within this many steps of zero is taken for it.
_WARM = 1e-7  # The length that a step is taken to have at a start that comes with its forces.
_ACCURACY = 1e-2  # What exact blocks are asked for, as a share of the step.


def targets(relative: float) -> Iterator[float]:
    """The lengths of a step, relative to the state, at which the point is worth a test."""
    target = min(_ARRIVED * relative, _ROUGHEST) or _ROUGHEST
    while True:
        yield max(target, TIGHTEST)
        target /= 10
        if target < TIGHTEST:
            return


class Retunes:
    """The iterations that begin with a new `rho`."""

    def __init__(self) -> None:
        self.next, self._window = 1, 1.0

    def takes(self, iteration: int) -> bool:
        if iteration != self.next:
            return False
        self.next += round(self._window)
        self._window = min(self._window * _RETUNE_GROWTH, _LONGEST_WINDOW)
        return True


class SharedSteps:
    def __init__(self, model: Model, start: Start) -> None:
        self._model = model
        self.base_rho = start.base_rho or _FIRST_RHO * model.typical_weight
        self.has_arrived, self.end = False, start._replace(base_rho=self.base_rho)
        self._hidden: Array | None = None
        self._marker: Iterate | None = None
        self._size, self._least = 1.0 if start.force is None else _WARM, np.inf
        self._count = self._halved_at = 0
        self._change = np.ones(1)
        self._retunes = Retunes()
        self._restart(start)

    def _restart(self, start: Start) -> None:
        self._rho, self._point = admm_start(self._model, start, self.base_rho)
        self._root, self._anchor = np.sqrt(self._rho), start.x
        self._anderson: Anderson | None = None

    def until(self, target: float) -> Iterator[Iterate]:
        """One point for each few steps, until a step is this short or they stall."""
        self.has_arrived, self._hidden = False, None  # Updates in between may have changed its units.
        while not self.has_arrived and not self._is_stalled():
            retunes = self._retunes.takes(self._count)
            self._count += 1
            for step in range(STEPS_AN_ITERATION - 1):
                self._step(retunes and not step, wants_value=False)
                if not self._size > target:
                    break
            iterate = self._step(False, wants_value=True)
            if iterate is None:
                return
            self.has_arrived = self._size <= target
            self.end = Start(iterate.anchor, iterate.force, self.base_rho)
            if self.has_arrived and norm(self._root * iterate.x) <= _ZERO * target * self._length:
                # Steps only near a solution of zero, and what they leave has no scale.
                self.end = Start(0 * iterate.x, 0 * iterate.x, self.base_rho)
            yield iterate
            if self._size < self._least / 2:
                self._least, self._halved_at = self._size, self._count
            if self._count == self._retunes.next and not self.has_arrived:
                if self._marker is not None:
                    self._follow_curvature(self._marker, iterate)
                self._marker = iterate

    @property
    def is_lost(self) -> bool:
        """It has ended too far off to be a better start than its own was."""
        return not self._size < _LOST

    def _is_stalled(self) -> bool:
        waited = self._count - self._halved_at
        if waited < _LEAST_PATIENCE:
            return False
        affordable = _PATIENCE * self._model.blocks.steps_an_update() / STEPS_AN_ITERATION
        return waited >= min(max(affordable, _OF_RUN * self._halved_at), _MOST_PATIENCE)

    def _follow_curvature(self, old: Iterate, new: Iterate) -> None:
        model, curvature = self._model, secant_curvature(self._model, old, new)
        if curvature is None:
            return
        asked = np.array([min(curvature, (model.majorizer / model.metric).max()) / self.base_rho])
        change, self._change = damped(asked, self._change).item(), asked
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
        state, way = np.concatenate([root * point, hidden]), np.concatenate([root * (anchor - x), *ways])
        self._length = norm(state) or 1.0
        self._size = norm(way) / self._length
        if not self._size < np.inf:
            return None
        if self._anderson is None or hidden is not self._hidden:
            self._anderson = Anderson(len(state))
        state += RELAXATION * way
        state = self._anderson.propose(state, way)
        self._point, self._hidden = state[: len(x)] / root, state[len(x) :]
        if not wants_value:
            return None
        return admm_iterate(model, point, Sweep(x, objective, 0.0), anchor, rho, self.base_rho)
