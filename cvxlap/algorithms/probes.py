"""Sweeps with a far weaker proximal term, which answer what the residual cannot.

Each probe is a generator that yields once a sweep, so that the driver counts it and can stop.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np

from cvxlap.algorithms.base import TIGHTEST, Iterate, Model, Sweep
from cvxlap.algorithms.stopping import noise_level
from cvxlap.arrays import Array, norm
from cvxlap.errors import BlockError, NoSolutionError


def _release(model: Model, iterate: Iterate, tilt: Array | float, factor: float) -> Sweep | None:
    model.blocks.keep()
    alpha = iterate.alpha * factor
    try:
        return model.blocks.prox(iterate.x - tilt / alpha, alpha, TIGHTEST)
    except (NoSolutionError, BlockError):
        # These subproblems are far worse conditioned than the iteration's own.
        return None


def blocks_are_at_rest(model: Model, iterate: Iterate, distance: float) -> Generator[Iterate, None, bool]:
    """Whether `x` is within `distance` of minimizing the blocks alone.

    With no force in the coupling, that makes it optimal. A short step does not show it, because a
    majorizer that dwarfs the blocks' curvature takes short steps anywhere.
    """
    moved, noise = iterate.step_length, min(noise_level(iterate), 1e-9)
    for factor in (1e-7, 1e-14):
        sweep = _release(model, iterate, 0.0, factor)
        if sweep is None:
            yield iterate
            return False
        before, moved = moved, norm(sweep.x - iterate.x)
        if moved > distance and not iterate.blocks_objective - sweep.objective <= noise * abs(
            sweep.objective
        ):
            yield iterate
            return False
        if factor < 1e-10 or 0 < moved < 1e4 * before:  # The blocks' own curvature held it back.
            yield _better(model, iterate, sweep, factor)
            break
        yield iterate
    return True


def _better(model: Model, iterate: Iterate, probe: Sweep, factor: float) -> Iterate:
    """A weak proximal term does not drown the blocks' costs, so a probe's answer can be the better one."""
    force = model.force(probe.x)
    energy = model.energy(probe.x, force)
    if not probe.objective + energy < iterate.objective:
        return iterate
    model.blocks.release()
    subgradient = factor * iterate.alpha * (iterate.x - probe.x)
    return replace(
        iterate,
        x=probe.x,
        anchor=probe.x,
        subgradient=subgradient,
        force=force,
        imbalance=subgradient + force,
        residual=norm(subgradient + force),
        blocks_objective=probe.objective,
        energy=energy,
    )


def drifts_forever(model: Model, iterate: Iterate) -> Generator[Iterate, None, bool]:
    """Whether the objective falls without bound along the step that the iteration keeps taking."""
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
            np.isnan(sweep.objective) or sweep.objective - iterate.blocks_objective < -0.5 * slope * stretch
        )
        flat = model.strength * model.coupling.energy(ray) <= 1e-11 * model.typical_weight * float(
            ray @ (model.metric * ray)
        )
        if not (falls and flat and norm(ray) > 0.5 * stride):
            return False
    return True
