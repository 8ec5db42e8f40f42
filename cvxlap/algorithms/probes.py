"""Sweeps with a far weaker proximal term, which answer what the residual cannot.

Each probe is a generator that yields once a sweep, so that the driver counts it and can stop.
"""

from collections.abc import Generator

import numpy as np

from cvxlap.algorithms.base import Iterate, Model, Sweep
from cvxlap.algorithms.stopping import noise_level
from cvxlap.arrays import Array, norm
from cvxlap.errors import BlockError, NoSolutionError

_TIGHT = 1e-12


def _release(model: Model, iterate: Iterate, tilt: Array | float, factor: float) -> Sweep | None:
    alpha = iterate.alpha * factor
    try:
        return model.blocks.prox(iterate.x - tilt / alpha, alpha, _TIGHT)
    except (NoSolutionError, BlockError):
        # These subproblems are far worse conditioned than the iteration's own.
        return None


def blocks_are_at_rest(model: Model, iterate: Iterate, distance: float) -> Generator[Iterate, None, bool]:
    """Whether `x` is within `distance` of minimizing the blocks alone.

    With no force in the coupling, that makes it optimal. A short step does not show it, because a
    majorizer that dwarfs the blocks' curvature takes short steps anywhere.
    """
    model.blocks.keep()
    moved, noise = iterate.step_length, min(noise_level(iterate), 1e-8)
    for factor in (1e-7, 1e-14):
        sweep = _release(model, iterate, 0.0, factor)
        yield iterate
        if sweep is None:
            return False
        before, moved = moved, norm(sweep.x - iterate.x)
        gain = iterate.blocks_objective - sweep.objective
        if moved > distance and not gain <= noise * abs(sweep.objective):
            return False
        if 0 < moved < 1e4 * before:  # The blocks' own curvature held it back.
            break
    return True


def drifts_forever(model: Model, iterate: Iterate) -> Generator[Iterate, None, bool]:
    """Whether the objective falls without bound along the step that the iteration keeps taking."""
    model.blocks.keep()
    stride = norm(iterate.imbalance / iterate.alpha)
    slope = float(iterate.imbalance @ (iterate.imbalance / iterate.alpha))
    for reach in (1e3, 1e10):
        stretch = reach * max(1.0, iterate.length / stride)
        sweep = _release(model, iterate, iterate.force, 1 / stretch)
        yield iterate
        if sweep is None:
            return reach > 1e3
        ray = (sweep.x - iterate.x) / stretch
        falls = (
            np.isnan(sweep.objective) or (sweep.objective - iterate.blocks_objective) / stretch < -0.5 * slope
        )
        flat = model.strength * model.coupling.energy(ray) <= 1e-10 * slope
        if not (falls and flat and norm(ray) > 0.5 * stride):
            return False
    return True
