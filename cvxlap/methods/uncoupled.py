"""With no coupling, proximal steps of shrinking weight minimize each block on its own."""

from collections.abc import Callable, Generator

import numpy as np

from cvxlap.arrays import Array, norm
from cvxlap.methods.base import TIGHTEST, Iterate, Model
from cvxlap.methods.stopping import Tolerances

_SHRINK = 1e-4
_WEAK, _WEAKEST = 1e-23, 1e-35


def minimize_separately(
    model: Model, x: Array, tolerances: Tolerances, claim_unbounded: Callable[[], None]
) -> Generator[Iterate, None, tuple[Iterate, bool]]:
    """Gives its last iterate, and whether that has no distance left to go."""
    weight, relative = 1.0, min(tolerances.relative or 1e-9, 1e-6)
    alpha, zero = np.full(len(x), weight), np.zeros(len(x))
    last: Iterate | None = None
    last_move = last_gain = fallen = peak = 0.0
    spurts, lowest = 0, np.inf
    while True:
        new, objective, error = model.blocks.prox(x, alpha, TIGHTEST)
        subgradient = alpha * (x - new)
        iterate = Iterate(
            x=new,
            subgradient=subgradient,
            force=zero,
            anchor=new,
            alpha=alpha,
            step=new - x,
            residual=norm(subgradient),
            blocks_objective=objective,
            energy=0.0,
            error=error,
        )
        yield iterate
        x, move, noise = new, iterate.step_length, iterate.noise
        peak, lowest, contracting = max(peak, iterate.length), min(lowest, objective), False
        if last is not None:
            gain = last.objective - objective
            fallen += gain
            # A short step proves something only once the blocks' curvature has been seen to rule.
            contracting = move < 1e-2 * last_move
            still = move <= relative * iterate.length + 1e-12 * peak
            blurred = move <= noise * iterate.length and not gain > 1e-8
            level = gain <= min(noise, 1e-9) * max(abs(objective), fallen)
            if (still and contracting) or (weight < _WEAK and (still or level or blurred)):
                # Exact steps never raise the objective, so a rise means that a solver lost its way.
                rose = objective - lowest > 1e-4 * max(abs(lowest), fallen) + 1e-7
                return iterate, not rose
            if weight < _WEAKEST and not move < last_move:
                if gain < last_gain / 2:  # It nears a least value that no point attains.
                    return iterate, abs(gain) <= 1e-8 * fallen
                claim_unbounded()
                return iterate, False
            if move > 30 * last.step_length:
                spurts += 1
                if spurts == 2:  # Ask now, since far enough out rounding hides the slope.
                    model.blocks.check_bounded()
                    yield iterate
            last_gain, last_move = gain, move if move > 1e3 * noise * iterate.length else 0.0
        last = iterate
        if not contracting:
            weight = max(weight * _SHRINK, _WEAKEST * _SHRINK)
            alpha = np.full(len(x), weight)
