"""Newton's method on the coupled problem, for an iteration that has stalled.

The blocks' curvature is measured by sweeps, so it works with every kernel. A sweep of MM judges each
step, so every point that it gives is feasible, and none is worse than the last.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxlap.arrays import Array, Sparse, concatenated_ranges, norm
from cvxlap.coupling.definite import fill_is_small
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.methods.base import TIGHTEST, Iterate, Model, Start
from cvxlap.methods.mm import MM
from cvxlap.methods.track import Track

# The finite difference, relative to a node's size: above the solvers' noise, and short of most kinks.
_NUDGE = 1e-4
# The slopes of more pairs of entries than this take too much memory.
_MOST_SLOPES = 1_000_000
# With more entries than this, the factors of one leap can cost as much as this many iterations.
_SMALL, _FACTORS_PRICE = 2000, 200
# Curvatures to add, over rho. The heavier ones stop a step short of the blocks' kinks.
_DAMPINGS = np.logspace(-11, 1, 13)
# A leap tries this many dampings, and with each goes on this often after a step that was no shorter.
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


class Landing(NamedTuple):
    iterate: Iterate
    start: Start
    """Where ADMM should go on from."""
    remaining: float
    """The length of the next step."""


class Leap(NamedTuple):
    full_step: Step | None
    """From the base, with the least damping."""
    landing: Landing | None
    """Unless no step helped."""
    overshoot: Iterate | None
    """Where the last step that was too long ended: on the kinks that were in its way."""


_Stepper = Callable[[Array, Array], Step]


def price(model: Model) -> int:
    """About how many iterations cost as much as a leap."""
    return model.widest if model.coupling.size <= _SMALL else max(model.widest, _FACTORS_PRICE)


def is_affordable(model: Model) -> bool:
    widths, size = np.diff(model.offsets), model.coupling.size
    if widths @ widths > _MOST_SLOPES:
        return False
    return size <= _SMALL or fill_is_small(model.laplacian + _by_node(model, np.ones((size, model.widest))))


def leap(
    model: Model, base: Iterate, rho: Array, shown: Iterate, track: Track
) -> Generator[Iterate, None, Leap]:
    """Measure the curvature at `base`, and take ever shorter steps from there until one helps.

    It yields once a sweep: the last iterate that it has added to `track`, or else `shown`.
    """
    model.blocks.keep()
    try:
        x, subgradient, slopes = yield from _measure(model, base, rho, shown)
    except (BlockError, NoSolutionError):
        return Leap(None, None, None)
    full_step = landing = overshoot = None
    reach, tries, root = np.inf, 0, np.sqrt(rho)
    for damping in _DAMPINGS:
        stepper = _stepper(model, rho, slopes, damping)
        if stepper is None:
            continue
        step = stepper(x, subgradient)
        full_step = full_step or step
        if not step.length < reach / 3 or norm(root * (step.start.x - x)) > _FURTHEST * norm(root * x) > 0:
            continue
        reach, tries = step.length, tries + 1
        landing, refused = yield from _descend(model, stepper, step, shown, track)
        overshoot = refused or overshoot
        if landing is not None or tries == _MOST_DAMPINGS or reach < _NUDGE / 100:
            break
    return Leap(full_step, landing, overshoot)


def _descend(
    model: Model, stepper: _Stepper, step: Step, shown: Iterate, track: Track
) -> Generator[Iterate, None, tuple[Landing | None, Iterate | None]]:
    """Step again and again with the same curvature, for as long as that helps.

    It gives the last step that did, and the one that did not.
    """
    found, detours, rounding = None, 0, 2 * model.rounding(track.best)
    while detours <= _MOST_DETOURS:
        model.blocks.keep()
        try:
            trial = MM(model, step.start.x, exact=True).step(TIGHTEST)
        except (BlockError, NoSolutionError):  # The step went too far for a block's solver.
            break
        following = stepper(trial.x, trial.subgradient)
        # Near the end, rounding hides the gain, and only the shrinking steps show it.
        shrinks = following.length < step.length / 2
        if not trial.objective + model.blur(trial) < track.lowest + (rounding if shrinks else -rounding):
            yield shown
            return found, trial
        model.blocks.release()
        track.add(trial)
        found = Landing(trial, (following if shrinks else step).start, following.length)
        shown, step, detours = trial, following, detours + (not shrinks)
        yield shown
        if step.length < _SHORTEST:
            break
    return found, None


def _stepper(model: Model, rho: Array, slopes: Sparse, damping: float) -> _Stepper | None:
    """Newton's step from a point and its subgradient, if the system can be factored.

    A push on the prox's argument moves x by `slopes @ push`, and the subgradient by rho times the rest.
    """
    weights, unit = sp.diags_array(rho), sp.diags_array(1 / np.sqrt(rho))
    system = weights + (model.laplacian - (1 - damping) * weights) @ slopes
    try:
        factor = splu(sp.csc_array(unit @ system @ unit))
    except RuntimeError:
        return None

    def solve(x: Array, subgradient: Array) -> Step:
        residual = subgradient + model.exact_force(x)
        push = -(unit @ factor.solve(unit @ residual))
        move = slopes @ push
        force = -(subgradient + rho * (push - (1 - damping) * move))
        sizes = model.coupling.components.largest(np.abs(x))
        sizes += 1e-9 * model.node_rms(sizes) + 1e-300
        length, gain = float(np.max(np.abs(move) / sizes)), abs(float(residual @ move)) / 2
        return Step(Start(x + move, force), length, gain)

    return solve


def _measure(
    model: Model, base: Iterate, rho: Array, shown: Iterate
) -> Generator[Iterate, None, tuple[Array, Array, Sparse]]:
    """The exact prox that gave `base`, its subgradient, and its derivative. All nodes are nudged at once."""
    widths = np.diff(model.offsets)
    v, root = base.x + base.subgradient / rho, np.sqrt(rho)
    x = model.blocks.prox(v, rho, TIGHTEST).x
    yield shown
    size = model.node_rms(root * model.coupling.components.largest(np.maximum(np.abs(v), np.abs(x))))
    nudge = _NUDGE * np.where(size > 0, size, size.max() or 1.0)
    place = np.arange(len(x)) - np.repeat(model.offsets[:-1], widths)
    table = np.empty((len(x), model.widest))
    for k in range(model.widest):
        sweep = model.blocks.prox(v + (place == k) * nudge / root, rho, TIGHTEST)
        table[:, k] = root * (sweep.x - x) / nudge
        yield shown
    # In rho's metric a prox's derivative is symmetric, with eigenvalues from 0 to 1.
    for width in np.unique(widths):
        rows = model.offsets[:-1][widths == width, None] + np.arange(width)
        blocks = table[rows, :width]
        values, axes = np.linalg.eigh((blocks + blocks.mT) / 2)
        table[rows, :width] = (axes * values.clip(0, 1)[:, None]) @ axes.mT
    slopes = sp.diags_array(1 / root) @ _by_node(model, table) @ sp.diags_array(root)
    return x, rho * (v - x), sp.csr_array(slopes)


def _by_node(model: Model, table: Array) -> Sparse:
    """The block diagonal matrix whose rows are those of `table`, each cut to its node's width."""
    widths = np.diff(model.offsets)
    lengths = np.repeat(widths, widths)
    columns = concatenated_ranges(np.repeat(model.offsets[:-1], widths), lengths)
    values = table[np.arange(table.shape[1]) < lengths[:, None]]
    return sp.csr_array((values, columns, np.r_[0, np.cumsum(lengths)]), (len(table), len(table)))
