"""Newton's method on the coupled problem, for an iteration that has stalled.

The blocks' curvature is measured by sweeps, so it works with every kernel. A sweep of MM judges each
step, so every point that it gives is feasible, and none is worse than the last.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxlap.arrays import Array, Sparse, concatenated_ranges, norm
from cvxlap.coupling.definite import fill_is_small
from cvxlap.methods.base import Start
from cvxlap.methods.stopping.monitor import Monitor
from cvxlap.methods.sweeps import SMALL, Iterate, Model, Sweeps

_OF_GAIN = 0.01  # A Jacobian that gains less of what it predicts is mostly noise.
_MOST_JACOBIANS = 12  # After so many in a row, ADMM may be faster across the blocks' kinks.
# The finite difference, relative to a node's size: above the solvers' noise, and short of most kinks.
_NUDGE = 1e-4
# The slopes of more pairs of entries than this take too much memory.
_MOST_SLOPES = 1_000_000
_FACTORS_COST = 200  # Iterations. Unless a model is small, the factors of one Jacobian can cost as much.
# Curvatures to add, over rho. The heavier ones stop a step short of the blocks' kinks.
_DAMPINGS = np.logspace(-11, 1, 13)
# It tries so many dampings on a Jacobian, and with each goes on so often after a step that was no shorter.
_MOST_DAMPINGS, _MOST_DETOURS = 6, 2
# A step this many times longer than the point would only wreck the blocks' warm starts.
_FURTHEST = 1e3
# A step shorter than this, relatively, is lost in rounding.
_SHORTEST = 1e-12


class Step(NamedTuple):
    start: Start
    """Where it leads."""
    length: float
    """Of the entry that moves most, relative to its size."""
    gain: float
    """How far it should lower the objective."""

    def falls_short(self, gained: float) -> bool:
        """Whether it is long enough to meet a kink, and most of its gain is still to be had."""
        return self.length > 10 * _NUDGE and gained < self.gain / 2


_Stepper = Callable[[Array, Array], Step]


class _Search(NamedTuple):
    """What came of one Jacobian."""

    full_step: Step | None = None
    """With the least damping."""
    start: Start | None = None
    """Where the splitting should go on from, unless no step helped."""
    overshoot: Iterate | None = None
    """Where the last step that was too long ended: on the kinks that stopped it."""


class FiniteDifferenceNewton:
    def __init__(self, model: Model, monitor: Monitor) -> None:
        assert model.graph is not None and monitor.incumbent is not None
        self._model, self._graph = model, model.graph
        self._monitor, self._incumbent = monitor, monitor.incumbent
        self._widths = np.diff(model.graph.offsets)
        self._widest, self._is_small = int(self._widths.max()), model.graph.size <= SMALL
        self._base: Iterate | None = None
        self.sweeps = 0
        """About how many its last run has made."""

    def pays_after(self, iterations: int) -> bool:
        """It may cost about as much as the run has so far."""
        return iterations >= max(self._widest, 0 if self._is_small else _FACTORS_COST) and self._is_affordable

    @cached_property
    def _is_affordable(self) -> bool:
        if self._widths @ self._widths > _MOST_SLOPES:
            return False
        pattern = np.ones((self._graph.size, self._widest))
        return self._is_small or fill_is_small(self._graph.matrix + self._by_node(pattern))

    def run(self) -> Sweeps[Start | None]:
        """From the best point, unless it has tried that. The monitor is shown each step that helps."""
        monitor, incumbent = self._monitor, self._incumbent
        base = monitor.last if self._base is incumbent.best else incumbent.best
        self._base, rho, is_pivot, start = incumbent.best, base.rho, False, None
        self.sweeps = 0
        for _ in range(_MOST_JACOBIANS):
            value = incumbent.lowest
            full_step, found, overshoot = yield from self._search(base, rho)
            has_gained, self.sweeps = incumbent.has_gained_on(value), self.sweeps + self._widest
            if found is not None:
                start = found
                yield from monitor.test_if_near(has_gained)
            if monitor.status or monitor.has_moved:
                return None
            # Measured on the kinks that stopped a step, the next can go along them.
            fell_short = full_step is not None and full_step.falls_short(value - incumbent.lowest)
            is_worthwhile = (
                has_gained and full_step is not None and value - incumbent.lowest > _OF_GAIN * full_step.gain
            )
            if overshoot is not None and fell_short and (has_gained or not is_pivot):
                base, is_pivot = overshoot, True
            elif found is not None and (is_worthwhile or is_pivot):
                base, is_pivot = monitor.last, False
            else:
                break
        return start

    def _search(self, base: Iterate, rho: Array) -> Sweeps[_Search]:
        """Measure the Jacobian at `base`, and take ever shorter steps from there until one helps."""
        if (measured := (yield from self._measure(base, rho))) is None:
            return _Search()
        (x, subgradient, slopes), full_step, start, overshoot = measured, None, None, None
        reach, tries, root = np.inf, 0, np.sqrt(rho)
        for damping in _DAMPINGS:
            if (stepper := self._stepper(rho, slopes, damping)) is None:
                continue
            step = stepper(x, subgradient)
            full_step = full_step or step
            if (
                not step.length < reach / 3
                or norm(root * (step.start.x - x)) > _FURTHEST * norm(root * x) > 0
            ):
                continue
            reach, tries = step.length, tries + 1
            start, refused = yield from self._descend(stepper, step)
            overshoot = refused or overshoot
            if start is not None or tries == _MOST_DAMPINGS or reach < _NUDGE / 100:
                break
        return _Search(full_step, start, overshoot)

    def _descend(self, stepper: _Stepper, step: Step) -> Sweeps[tuple[Start | None, Iterate | None]]:
        """Step with one Jacobian while that helps. Gives the last step that did, and the one that did not."""
        incumbent, start, detours = self._incumbent, None, 0
        rounding = 2 * incumbent.measured(incumbent.best).rounding
        while detours <= _MOST_DETOURS:
            yield
            self._model.blocks.keep()
            if (trial := self._monitor.exact_step(step.start.x)) is None:
                break
            following = stepper(trial.u, trial.y)
            # Near the end, rounding hides the gain, and only the shrinking steps show it.
            shrinks = following.length < step.length / 2
            if (
                not trial.objective + incumbent.measured(trial).error_bound
                < incumbent.lowest + (1 if shrinks else -1) * rounding
            ):
                return start, trial
            self._monitor.show(trial)
            start, step, detours = (following if shrinks else step).start, following, detours + (not shrinks)
            if step.length < _SHORTEST:
                break
        return start, None

    def _stepper(self, rho: Array, slopes: Sparse, damping: float) -> _Stepper | None:
        """Newton's step from a point and its subgradient, if the system can be factored.

        A change in the prox's argument moves x by `slopes @ change`, and y by rho times the rest.
        """
        graph, weights, unit = self._graph, sp.diags_array(rho), sp.diags_array(1 / np.sqrt(rho))
        system = weights + (graph.matrix - (1 - damping) * weights) @ slopes
        try:
            factor = splu(sp.csc_array(unit @ system @ unit))
        except RuntimeError:
            return None

        def solve(x: Array, subgradient: Array) -> Step:
            residual = graph.dual_residual(x, subgradient)
            change = -(unit @ factor.solve(unit @ residual))
            move = slopes @ change
            gradient = -(subgradient + rho * (change - (1 - damping) * move))
            sizes = graph.largest(np.abs(x))
            sizes += 1e-9 * self._graph.typical(sizes) + 1e-300
            length, gain = float(np.max(np.abs(move) / sizes)), abs(float(residual @ move)) / 2
            return Step(Start(x + move, gradient), length, gain)

        return solve

    def _measure(self, base: Iterate, rho: Array) -> Sweeps[tuple[Array, Array, Sparse] | None]:
        """The exact prox that gave `base`, its subgradient, and its Jacobian, for all nodes at once."""
        widths, firsts, v, root = self._widths, self._graph.offsets[:-1], base.u + base.y / rho, np.sqrt(rho)
        if (sweep := (yield from self._model.probe(v, rho))) is None:
            return None
        x = sweep.x
        size = self._graph.typical(root * self._graph.largest(np.maximum(np.abs(v), np.abs(x))))
        nudge = _NUDGE * np.where(size > 0, size, size.max() or 1.0)
        place, table = np.arange(len(x)) - np.repeat(firsts, widths), np.empty((len(x), self._widest))
        for k in range(self._widest):
            if (sweep := (yield from self._model.probe(v + (place == k) * nudge / root, rho))) is None:
                return None
            table[:, k] = root * (sweep.x - x) / nudge
        # In rho's metric a prox's Jacobian is symmetric, with eigenvalues from 0 to 1.
        for width in np.unique(widths):
            rows = firsts[widths == width, None] + np.arange(width)
            blocks = table[rows, :width]
            values, axes = np.linalg.eigh((blocks + blocks.mT) / 2)
            table[rows, :width] = (axes * values.clip(0, 1)[:, None]) @ axes.mT
        slopes = sp.diags_array(1 / root) @ self._by_node(table) @ sp.diags_array(root)
        return x, rho * (v - x), sp.csr_array(slopes)

    def _by_node(self, table: Array) -> Sparse:
        """The block diagonal matrix whose rows are those of `table`, each cut to its node's width."""
        lengths = self._widths.repeat(self._widths)
        columns = concatenated_ranges(np.repeat(self._graph.offsets[:-1], self._widths), lengths)
        values = table[np.arange(table.shape[1]) < lengths[:, None]]
        return sp.csr_array((values, columns, np.r_[0, np.cumsum(lengths)]), (len(table), len(table)))
