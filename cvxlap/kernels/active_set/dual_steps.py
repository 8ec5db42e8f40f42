"""Newton steps on the duals of a few rows, given which every column has a closed form."""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, as_index
from cvxlap.kernels.active_set.dense_system import DenseSystem
from cvxlap.kernels.active_set.kernel import StepSolver
from cvxlap.kernels.active_set.pivoting import Linearization, pivot, subset
from cvxlap.kernels.active_set.saddle import Evaluation, Saddle
from cvxlap.model.lines import Lines
from cvxlap.model.subdifferential import Subdifferential, Subset

_NEWTON_STEPS, _SEARCH_STEPS = 60, 60
_WORTH_AMENDING, _PIECE_CELLS = 5000, 100_000


class DualPoint(NamedTuple):
    target: Array
    """Where the columns would be without their bounds and kinks."""
    z: Array
    y: Array
    residual: Array
    """Of the duals' conditions."""


class DualSteps(StepSolver):
    regularization = 1e-9

    def __init__(self, saddle: Saddle) -> None:
        super().__init__(saddle)
        self._rows = saddle.dualized.dense
        self._columns = saddle.subdifferential.slots(slice(saddle.width))
        self.duals = saddle.subdifferential.slots(slice(saddle.width, None))
        count, depth, _ = self._rows.shape
        self._schur = DenseSystem(np.zeros((count, depth, depth)), definite=True)

    def damping(self, curvature: Array, floor: Array) -> Array:
        return super().damping(curvature, floor * self.saddle.column_units)

    def set_diagonal(self, columns: Array, duals: Array) -> None:
        self.full_curvature, self._compliance = self.curvature + columns, self.saddle.delta + duals
        self._free: Array | None = None

    def step(self, at: Linearization, evaluation: Evaluation, nodes: Array) -> tuple[Array, Array]:
        width, count = self.saddle.width, len(at.w)
        start_z, y = at.w[:, :width], at.w[:, width:]
        point = DualPoint(
            start_z - at.residual[:, :width] / self.full_curvature, start_z, y, at.residual[:, width:]
        )
        point, going = self.settle(point, at.noise[:, width:], nodes)
        w = np.concatenate([point.z, point.y], axis=1)
        if len(nodes) < count:
            w = np.where(np.isin(np.arange(count), nodes)[:, None], w, at.w)
        return w, going

    def settle(self, start: DualPoint, noise: Array, nodes: Array) -> tuple[DualPoint, Array]:
        """Follow a new target. Also gives the nodes that did not settle. The residual is left stale."""
        (target, _, y, residual), curvature, rows = start, self.full_curvature, self.saddle.dualized
        if y.size and self._columns.is_flat and self.duals.is_flat and len(nodes) == len(y):
            return self._linear_step(start), nodes[:0]
        z, count = self._columns.prox(target, curvature), len(y)
        going, stuck = nodes if y.size else nodes[:0], nodes[:0]
        if len(going):
            state, residual = self._columns.states(z), residual - rows.forward(z - start.z)
        for _ in range(_NEWTON_STEPS if len(going) else 0):
            self._update_schur((state & 1) == 0, going)
            candidate, move, unsettled = pivot(
                self._schur, Linearization(self.duals, y, residual, noise), going, 50
            )
            if len(unsettled):
                stuck = np.union1d(stuck, unsettled)
            shift = rows.backward(move)
            shifted = target - shift / curvature
            trial = self._columns.prox(shifted, curvature)
            trial_state = self._columns.states(trial)
            # Where no column changed its state, the step was exact.
            going = going[(trial_state != state).any(axis=1)[going]]
            if not len(going):
                y, z, target = candidate, trial, shifted
                break
            length, here = np.ones((count, 1)), subset(going, count)
            arrays = curvature, self._compliance, target, z, shift
            ray = _Ray(self._columns, here, *(array[here] for array in arrays))
            length[here, 0], trial[here] = ray.search(move[here], residual[here], trial[here])
            if length.min() < 1:
                candidate, move = np.where(length == 1, candidate, y + length * move), length * move
                shifted, trial_state = target - length * shift / curvature, self._columns.states(trial)
            residual = residual + self._compliance * move - rows.forward(trial - z)
            y, z, target, state = candidate, trial, shifted, trial_state
        return DualPoint(target, z, y, residual), np.concatenate([stuck, going])

    def _linear_step(self, start: DualPoint) -> DualPoint:
        """With no bound and no kink there is no active set, and one solve is exact."""
        (target, z, y, residual), rows = start, self.saddle.dualized
        if self._free is None:
            self._update_schur(np.ones(z.shape, bool), np.arange(len(y)))
        residual = residual - rows.forward(target - z)
        move = self._schur.solve(-residual, np.ones(y.shape, bool), slice(None))
        target = target - rows.backward(move) / self.full_curvature
        return DualPoint(target, target, y + move, residual)

    def _update_schur(self, free: Array, nodes: Array) -> None:
        """Keep `rows @ diag(free / curvature) @ rows.T + compliance` current at these nodes."""
        known, self._free = self._free, None
        if known is None:
            known, nodes = free.copy(), np.arange(len(free))
        else:
            changed = free != known
            nodes = nodes[changed.any(axis=1)[nodes]]
            known[nodes], self._schur.stale[nodes] = free[nodes], True
            if len(nodes) and self._rows[0].size > _WORTH_AMENDING:
                nodes = self._amend(nodes, changed, free)
        # In pieces that stay in the cache.
        for piece in (
            np.array_split(nodes, len(nodes) * self._rows[0].size // _PIECE_CELLS + 1) if len(nodes) else ()
        ):
            rooted = (
                self._rows[as_index(piece)] * np.sqrt(free[piece] / self.full_curvature[piece])[:, None, :]
            )
            schur = rooted @ rooted.mT
            diagonal = np.einsum("nii->ni", schur)
            diagonal += 1e-14 * diagonal + self._compliance[piece]
            self._schur.matrices[piece], self._schur.stale[piece] = schur, True
        self._free = known

    def _amend(self, nodes: Array, changed: Array, free: Array) -> Array:
        """Add and remove only the columns that changed. Gives the nodes where that is slow or cancels."""
        counts = np.count_nonzero(changed[nodes], axis=1)
        is_few = 4 * counts <= free.shape[1]
        if is_few.any():
            few, matrices = nodes[is_few], self._schur.matrices
            line, column = np.nonzero(changed[few])
            lines, node, here = Lines(line, len(few)), few[line], as_index(few)
            rows = np.zeros((*lines.shape, self._rows.shape[1]))
            rows[line, lines.rank] = self._rows[node, :, column]
            gains = lines.padded((2 * free[node, column] - 1) / self.full_curvature[node, column])
            before = np.einsum("nii->ni", matrices)[few]
            matrices[here] += rows.mT @ (gains[:, :, None] * rows)
            is_few[is_few] = np.all(np.einsum("nii->ni", matrices)[few] > 0.3 * before, axis=1)
        return nodes[~is_few]


class _Ray(NamedTuple):
    """The negated dual function along a Newton step. Its slope is piecewise linear and rises."""

    subdifferential: Subdifferential
    nodes: Subset
    curvature: Array
    compliance: Array
    target: Array
    z: Array
    shift: Array

    def search(self, move: Array, residual: Array, z: Array) -> tuple[Array, Array]:
        """A step length near the minimum, and the columns there. `z` has them at length one."""
        first, second_derivative = np.vecdot(move, residual), np.vecdot(move, self.compliance * move)
        length, low, high = np.ones(len(z)), np.zeros(len(z)), np.ones(len(z))
        low_slope, high_slope = first, first
        for attempt in range(_SEARCH_STEPS):
            slope = first + length * second_derivative - np.vecdot(self.shift, z - self.z)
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
            moved = self.target - length[:, None] * self.shift / self.curvature
            z = self.subdifferential.prox(moved, self.curvature, self.nodes)
        return length, z
