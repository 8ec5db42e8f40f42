"""Blocks with separable terms and few other rows, such as a factor-model portfolio.

Given the duals of those rows, every column has a closed form. So Newton's method runs on the duals
alone, and a step costs a few products with the rows once the active set has settled.
"""

from collections.abc import Iterator

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.dense import DenseSystem
from cvxlap.kernels.general import CompositeProgram, Profile, similar_batches
from cvxlap.kernels.newton import NewtonKernel, StepSolver
from cvxlap.kernels.pivoting import Linearization, pivot
from cvxlap.kernels.saddle import Evaluation, Saddle

_NEWTON_STEPS, _LINE_STEPS = 60, 60


class LowRankProgram(CompositeProgram):
    name = "low-rank"

    @staticmethod
    def fits(profile: Profile) -> Array:
        separable = (profile.cross_terms == 0) & (profile.transcendental_rows == 0)
        # Sample rows vary by node, and in a small block are better summed into a Hessian.
        few = (2 * profile.rows <= profile.columns) & (
            (profile.columns > 24) | (profile.rows == profile.kinked_rows)
        )
        filled = profile.rows * profile.columns <= 30 * profile.nonzeros
        return ~profile.needs_solver & separable & few & filled & (profile.rows <= 1000)

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        return similar_batches(
            owners, (profile.rows + 10) * profile.columns, 3.2e5, profile.columns, profile.rows
        )

    @property
    def cost(self) -> float:
        return 3e-4 + 5e-9 * self.model.matrix.nnz + 1e-7 * len(self.model.linear)

    def start(self, previous: Kernel | None = None) -> Kernel:
        return NewtonKernel(self.model, DualSteps, previous)


class DualSteps(StepSolver):
    regularization = 1e-9

    def __init__(self, saddle: Saddle) -> None:
        super().__init__(saddle)
        self._rows = saddle.padded(saddle.matrix, saddle.row_owner)
        self._columns = saddle.stairs.slots(slice(saddle.width))
        self._duals = saddle.stairs.slots(slice(saddle.width, None))
        count, depth, _ = self._rows.shape
        self._schur = DenseSystem(np.zeros((count, depth, depth)))

    def set_diagonal(self, diagonal: Array) -> None:
        saddle = self.saddle
        diagonal = diagonal + saddle.spread(self.curvature(), saddle.delta)
        diagonal[diagonal == 0] = 1  # padding
        self._curvature, self._compliance = diagonal[:, : saddle.width], diagonal[:, saddle.width :]
        self._free: Array | None = None

    def step(self, at: Linearization, evaluation: Evaluation, nodes: Array) -> tuple[Array, Array]:
        width = self.saddle.width
        start_z, start_y = at.w[:, :width], at.w[:, width:]
        target = start_z - at.residual[:, :width] / self._curvature
        z, y = self._columns.prox(target, self._curvature), start_y
        rung = self._columns.rungs(z)
        going = nodes if y.size else nodes[:0]
        for _ in range(_NEWTON_STEPS):
            if not len(going):
                break
            residual = (
                at.residual[:, width:] + self._compliance * (y - start_y) - np.matvec(self._rows, z - start_z)
            )
            self._update_schur((rung & 1) == 0, going)
            aim, _ = pivot(
                self._schur, Linearization(self._duals, y, residual, at.noise[:, width:]), going, 50
            )
            move = np.nan_to_num(aim - y)
            shift = np.vecmat(move, self._rows)
            trial = self._columns.prox(target - shift / self._curvature, self._curvature)
            going = going[(self._columns.rungs(trial) != rung).any(axis=1)[going]]
            length = np.ones((len(y), 1))
            if len(going):
                line = _Line(self, going, target, z, shift)
                length[going, 0], trial[going] = line.search(move[going], residual[going], trial[going])
            y, z = np.where(length == 1, aim, y + length * move), trial
            target = target - length * shift / self._curvature
            rung = self._columns.rungs(z)
        w = at.w.copy()
        w[nodes, :width], w[nodes, width:] = z[nodes], y[nodes]
        return w, going

    def _update_schur(self, free: Array, nodes: Array) -> None:
        """Keep `rows @ diag(free / curvature) @ rows.T + compliance` current at these nodes."""
        known, self._free = self._free, None
        if known is None:
            known, nodes = free.copy(), np.arange(len(free))
        else:
            nodes = nodes[(free[nodes] != known[nodes]).any(axis=1)]
        if len(nodes):
            rooted = self._rows[nodes]
            rooted *= np.sqrt(free[nodes] / self._curvature[nodes])[:, None, :]
            schur = rooted @ rooted.mT
            diagonal = np.einsum("nii->ni", schur)
            diagonal += 1e-14 * diagonal + self._compliance[nodes]
            self._schur.matrices[nodes], self._schur.stale[nodes] = schur, True
            known[nodes] = free[nodes]
        self._free = known


class _Line:
    """The negated dual function along a Newton step. Its slope is piecewise linear and rises."""

    def __init__(self, steps: DualSteps, nodes: Array, target: Array, z: Array, shift: Array) -> None:
        self._stairs, self._nodes = steps._columns, nodes
        self._curvature, self._compliance = steps._curvature[nodes], steps._compliance[nodes]
        self._target, self._z, self._shift = target[nodes], z[nodes], shift[nodes]

    def search(self, move: Array, residual: Array, z: Array) -> tuple[Array, Array]:
        """A step length near the minimum, and the columns there. `z` has them at length one."""
        first, bend = np.vecdot(move, residual), np.vecdot(move, self._compliance * move)
        length, low, high = np.ones(len(z)), np.zeros(len(z)), np.ones(len(z))
        low_slope, high_slope = first, first
        for attempt in range(_LINE_STEPS):
            slope = first + length * bend - np.vecdot(self._shift, z - self._z)
            good = (slope <= -0.1 * first) & ((slope >= 0.1 * first) | (length == 1)) | (first >= 0)
            if good.all():
                break
            rising = slope > 0
            low, low_slope = np.where(rising, low, length), np.where(rising, low_slope, slope)
            high, high_slope = np.where(rising, length, high), np.where(rising, slope, high_slope)
            # With no free column the step is far too long, so bisection works on its logarithm.
            guess = np.where(low > 0, np.sqrt(low * high), high / 100)
            if attempt % 2 == 0:
                guess = low - low_slope * (high - low) / np.maximum(high_slope - low_slope, 1e-300)
            length = np.where(good, length, guess)
            moved = self._target - length[:, None] * self._shift / self._curvature
            z = self._stairs.prox(moved, self._curvature, self._nodes)
        return length, z
