"""A small quadratic program as one block, solved again from its last active set."""

from collections.abc import Sequence

import numpy as np

from cvxlap.arrays import Array, maxima
from cvxlap.functions.piecewise import is_kinked, is_square
from cvxlap.kernels.composite.folding import foldable
from cvxlap.kernels.composite.model import Composite
from cvxlap.kernels.coupled.judge import ROUNDING
from cvxlap.kernels.newton.dense import DenseSteps
from cvxlap.kernels.newton.kernel import FEASIBILITY, NewtonKernel
from cvxlap.kernels.newton.pivoting import Linearization

_MOST_UNKNOWNS = 300  # A few dense factors of this size cost about as much as ten sweeps.
_MOST_ROWS = 2000  # They are stored densely.
_TOLERANCE, _MOST_STEPS = 1e-9, 2  # A second step only mends the rounding of a long first one.
# The distance that it allows, in multiples of eps_rel. A way that only damping holds is far beyond that.
_DISTANCE = 1e-2
_UNDECIDED = (
    1e-7  # A kink or a constraint that holds by less than this share of the forces may not hold at all.
)


def may_be_small(entries: int) -> bool:
    return entries <= _MOST_UNKNOWNS


def is_small_program(blocks: Sequence[Composite], links: Composite) -> bool:
    models = [*blocks, links]
    unknowns = len(links.linear) + sum(np.count_nonzero(~model.coupled) for model in blocks)
    if unknowns > _MOST_UNKNOWNS or sum(len(model.rows) for model in models) > _MOST_ROWS:
        return False
    for model in models:
        is_kink = is_kinked(model.rows)
        if model.rows["limited"].any() or not np.all(is_kink | is_square(model.rows)):
            return False
        unknowns += np.count_nonzero(is_kink & ~foldable(model))
    return bool(unknowns <= _MOST_UNKNOWNS)


class _ExactSteps(DenseSteps):
    regularization = 1e-14  # One step then ends it. A program that needs more damping is left to the sweeps.


class Pivots(NewtonKernel):
    """It takes that kernel's steps, with no proximal term, and judges them by a test of its own."""

    _solver: DenseSteps

    def __init__(self, model: Composite, kin: Array, start: Array, previous: "Pivots | None") -> None:
        """The model has one node. `kin` labels its first columns, and those with one label share a size."""
        super().__init__(model, _ExactSteps, previous)
        saddle, self._kin = self._saddle, kin
        if previous is None or previous._w.shape != saddle.shape:
            self._start_at(saddle.slots(start / self._column_scale, np.zeros(len(saddle.dualized))))
        self._pull = self._pull_size = np.zeros((1, saddle.width))
        self._rescued = None
        self._prepare(self._pull[0])
        self._is_capped = [np.isinf(saddle.dualized.rows[end]) for end in ("upper", "lower")]

    def solve(self, relative: float) -> float | None:
        """The optimal value, if it can show that the solution is unique and that it is there."""
        saddle, start = self._saddle, self._w
        with np.errstate(all="ignore"):
            for _ in range(0 if saddle.contradictory[0] else _MOST_STEPS):
                at = Linearization(saddle.stairs, self._w, self._evaluation.residual, self._noise)
                w, stuck = self._solver.step(at, self._evaluation, np.zeros(1, int))
                if len(stuck) or not np.isfinite(w.sum()):
                    break
                self._move_to(w)
                if self._is_feasible() and self._is_near(relative):
                    found = self._evaluation
                    return saddle.value(self._z()[0], found.dualized_arguments) + saddle.smooth.value(
                        found.smooth
                    )
        self._move_to(start)
        return None

    def _is_feasible(self) -> bool:
        """Where no point is, the duals run off, and beside them any row would pass for met."""
        u, size, (above, below) = self._evaluation.dualized_arguments, np.abs(self._z()[0]), self._is_capped
        terms = self._absolute_rows @ size + np.abs(self._saddle.offset[0])
        return bool(np.all(np.maximum(u * above, -u * below) <= FEASIBILITY * terms + ROUNDING * size.max()))

    def _is_near(self, relative: float) -> bool:
        """By a bound on each column's error, from the inverse with all released that may not hold."""
        stairs, width, w, force = self._saddle.stairs, self._saddle.width, self._w, -self._evaluation.residual
        rung, scales = stairs.rungs(w), self._scales()
        below, at, above = stairs.around(rung)
        is_free, self._noise = rung & 1 == 0, ROUNDING * scales
        loose = np.where(is_free, w, force)
        slack = np.minimum(loose - below, above - loose)[0]
        self.unmet = np.where(is_free, np.abs(force - at), -slack).clip(min=0)[0]
        if not np.all(self.unmet <= _TOLERANCE * scales[0]):
            return False
        may_move = is_free[0] | (slack <= _UNDECIDED * scales[0])
        may_move[width:] = is_free[0, width:] & (slack[width:] > _UNDECIDED * scales[0, :width].max())
        moves = np.flatnonzero(may_move)
        error, size, count = np.zeros(len(slack)), np.abs(w[0, :width]), len(self._kin)
        try:
            inverse = np.linalg.inv(self._solver.matrices[0].take(moves, 0).take(moves, 1))
        except np.linalg.LinAlgError:
            return False
        error[moves] = np.abs(inverse) @ (self._noise[0] + self.unmet)[moves]
        size[count:] = size.max()
        size[:count] = maxima(self._kin, size[:count], count)[self._kin]
        return bool(np.all(error[:width] <= _DISTANCE * relative * size))
