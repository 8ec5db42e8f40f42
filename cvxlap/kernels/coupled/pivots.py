"""A small quadratic program as one block, solved again from its last active set."""

from collections.abc import Sequence

import numpy as np

from cvxlap.arrays import Array, maxima
from cvxlap.errors import BlockError
from cvxlap.functions.piecewise import is_kinked, is_square
from cvxlap.kernels.composite.folding import foldable
from cvxlap.kernels.composite.model import Composite
from cvxlap.kernels.newton.dense import DenseSteps
from cvxlap.kernels.newton.kernel import NewtonKernel

_MOST_UNKNOWNS = 300  # A few dense factors of this size cost about as much as ten sweeps.
_MOST_ROWS = 2000  # They are stored densely.
_TOLERANCE = 1e-11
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
    _solver: DenseSteps

    def __init__(self, model: Composite, kin: Array, start: Array, previous: "Pivots | None") -> None:
        """The model has one node. `kin` labels its first columns, and those with one label share a size."""
        super().__init__(model, _ExactSteps, previous)
        self._nothing, self._kin = np.zeros(len(model.linear)), kin
        if previous is None or previous._w.shape != self._w.shape:
            self._start_at(
                self._saddle.slots(start / self._column_scale, np.zeros(len(self._saddle.dualized)))
            )

    def solve(self, relative: float) -> float | None:
        """The optimal value, if it can show that the solution is unique and that it is there."""
        try:
            _, value, _ = self.minimize(self._nothing, self._nothing, _TOLERANCE)
        except BlockError:
            return None
        return value if self._is_near(relative) else None

    def _rescue(self, nodes: Array, weight: Array, pull: Array, tolerance: float) -> Array:
        self._solvable = False
        raise BlockError(0, "its active set was not found.")

    def _is_near(self, relative: float) -> bool:
        """By a bound on each column's error, from the inverse with all released that may not hold."""
        stairs, width, w, force = self._saddle.stairs, self._saddle.width, self._w, -self._residual()
        rung, scales = stairs.rungs(w), self._scales()[0]
        below, at, above = stairs.around(rung)
        is_free = rung & 1 == 0
        loose = np.where(is_free, w, force)
        slack = np.minimum(loose - below, above - loose)[0]
        self.unmet = np.where(is_free, np.abs(force - at), -slack).clip(min=0)[0]
        doubt = self._noise[0] + self.unmet
        moves = is_free[0] | (slack <= _UNDECIDED * scales)
        moves[width:] = is_free[0, width:] & (slack[width:] > _UNDECIDED * scales[:width].max())
        try:
            inverse = np.linalg.inv(self._solver.matrices[0][moves][:, moves])
        except np.linalg.LinAlgError:
            return False
        error, size, count = np.zeros(len(moves)), np.abs(w[0, :width]), len(self._kin)
        error[moves] = np.abs(inverse) @ doubt[moves]
        size[count:] = size.max()
        size[:count] = maxima(self._kin, size[:count], count)[self._kin]
        return bool(np.all(error[:width] <= _DISTANCE * relative * size))
