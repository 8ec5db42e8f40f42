"""Blocks with separable terms and few other rows, such as a factor-model portfolio.

Given the duals of those rows, every column has a closed form. So Newton's method runs on the duals
alone, and a step costs a few products with the rows once the active set has settled.
"""

from collections.abc import Iterator

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.factors import DenseSystem
from cvxlap.kernels.general import CompositeProgram, Profile, similar_batches
from cvxlap.kernels.newton import NewtonKernel, StepSolver
from cvxlap.kernels.pivoting import Linearization, pivot, subset
from cvxlap.kernels.saddle import Evaluation, Saddle
from cvxlap.kernels.staircase import Subset

_NEWTON_STEPS, _LINE_STEPS = 60, 60
_WORTH_AMENDING = 5000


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
            owners, (profile.rows + 10) * profile.columns, 8e5, profile.columns, profile.rows
        )

    @property
    def cost(self) -> float:
        return 3e-4 + 5e-9 * self.model.matrix.nnz + 1e-7 * len(self.model.linear)

    def build(self, previous: Kernel | None) -> NewtonKernel:
        return NewtonKernel(self.model, DualSteps, previous)


class DualSteps(StepSolver):
    regularization = 1e-9

    def __init__(self, saddle: Saddle) -> None:
        super().__init__(saddle)
        self._rows = saddle.dualized.dense
        self._columns = saddle.stairs.slots(slice(saddle.width))
        self._duals = saddle.stairs.slots(slice(saddle.width, None))
        count, depth, _ = self._rows.shape
        self._schur = DenseSystem(np.zeros((count, depth, depth)), definite=True)

    def set_diagonal(self, columns: Array, duals: Array) -> None:
        self._curvature, self._compliance = self.curvature + columns, self.saddle.delta + duals
        self._free: Array | None = None

    def step(self, at: Linearization, evaluation: Evaluation, nodes: Array) -> tuple[Array, Array]:
        width, count = self.saddle.width, len(at.w)
        start_z, y = at.w[:, :width], at.w[:, width:]
        target = start_z - at.residual[:, :width] / self._curvature
        z = self._columns.prox(target, self._curvature)
        going = nodes if y.size else nodes[:0]
        if len(going):
            rung, residual = (
                self._columns.rungs(z),
                at.residual[:, width:] - np.matvec(self._rows, z - start_z),
            )
        for _ in range(_NEWTON_STEPS if len(going) else 0):
            self._update_schur((rung & 1) == 0, going)
            aim, _ = pivot(
                self._schur, Linearization(self._duals, y, residual, at.noise[:, width:]), going, 50
            )
            move = aim - y
            shift = np.vecmat(move, self._rows)
            aimed = target - shift / self._curvature
            trial = self._columns.prox(aimed, self._curvature)
            trial_rung = self._columns.rungs(trial)
            # Where no column changed its rung, the step was exact.
            going = going[(trial_rung != rung).any(axis=1)[going]]
            if not len(going):
                y, z = aim, trial
                break
            length, here = np.ones((count, 1)), subset(going, count)
            line = _Line(self, here, target, z, shift)
            length[here, 0], trial[here] = line.search(move[here], residual[here], trial[here])
            if length.min() < 1:
                aim, move = np.where(length == 1, aim, y + length * move), length * move
                aimed, trial_rung = target - length * shift / self._curvature, self._columns.rungs(trial)
            residual = residual + self._compliance * move - np.matvec(self._rows, trial - z)
            y, z, target, rung = aim, trial, aimed, trial_rung
        w = np.concatenate([z, y], axis=1)
        if len(nodes) < count:
            w = np.where(np.isin(np.arange(count), nodes)[:, None], w, at.w)
        return w, going

    def _update_schur(self, free: Array, nodes: Array) -> None:
        """Keep `rows @ diag(free / curvature) @ rows.T + compliance` current at these nodes."""
        known, self._free = self._free, None
        if known is None:
            known, nodes = free.copy(), np.arange(len(free))
        else:
            changed = free != known
            nodes = nodes[changed.any(axis=1)[nodes]]
            known[nodes], self._schur.stale[nodes] = free[nodes], True
            if self._rows[0].size > _WORTH_AMENDING:
                nodes = nodes[[not self._amend(node, changed[node], free[node]) for node in nodes]]
        if len(nodes):
            rooted = (
                self._rows[subset(nodes, len(free))]
                * np.sqrt(free[nodes] / self._curvature[nodes])[:, None, :]
            )
            schur = rooted @ rooted.mT
            diagonal = np.einsum("nii->ni", schur)
            diagonal += 1e-14 * diagonal + self._compliance[nodes]
            self._schur.matrices[nodes], self._schur.stale[nodes] = schur, True
        self._free = known

    def _amend(self, node: int, changed: Array, free: Array) -> bool:
        """Add and remove only the columns that changed, unless that is slow or would cancel."""
        columns = np.flatnonzero(changed)
        if 4 * len(columns) > len(free):
            return False
        rows, schur = self._rows[node].take(columns, axis=1), self._schur.matrices[node]
        before = schur.diagonal().copy()
        schur += (rows * ((2 * free[columns] - 1) / self._curvature[node][columns])) @ rows.T
        return bool((schur.diagonal() > 0.3 * before).all())


class _Line:
    """The negated dual function along a Newton step. Its slope is piecewise linear and rises."""

    def __init__(self, steps: DualSteps, nodes: Subset, target: Array, z: Array, shift: Array) -> None:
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
