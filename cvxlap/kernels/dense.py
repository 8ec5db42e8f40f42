"""Small or dense blocks: losses of affine arguments, linear constraints, ridge, l1 and box terms."""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from cvxlap.arrays import Array
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.general import CompositeProgram, Profile, similar_batches
from cvxlap.kernels.newton import NewtonKernel, StepSolver
from cvxlap.kernels.pivoting import Linearization, pivot, subset
from cvxlap.kernels.saddle import Evaluation, Saddle, ranks
from cvxlap.kernels.staircase import Subset

_SMALL = 48


class DenseProgram(CompositeProgram):
    name = "dense"

    @staticmethod
    def fits(profile: Profile) -> Array:
        size = profile.columns + profile.kinked_rows
        filled = 20 * (profile.nonzeros + profile.cross_terms) > size * np.maximum(size, profile.rows)
        moderate = (size <= 3000) & (filled | (profile.transcendental_rows > 0) & (size <= 300))
        return ~profile.needs_solver & (
            (size <= _SMALL) | moderate & (profile.kinked_rows <= profile.columns)
        )

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        size = profile.columns + profile.kinked_rows
        work = size**2 + profile.rows * profile.columns
        return similar_batches(owners, work, 4e5, size, np.maximum(profile.rows / 8, 2) ** 0.5)

    @property
    def cost(self) -> float:
        return 3e-4 + 2e-8 * self.model.matrix.nnz + 2e-7 * len(self.model.linear)

    def start(self, previous: Kernel | None = None) -> Kernel:
        return NewtonKernel(self.model, DenseSteps, previous)


class DenseSystem:
    """A (nodes, size, size) array of matrices, with a factor kept for each node's last free set."""

    def __init__(self, matrices: Array) -> None:
        self.matrices = matrices
        count, size, _ = matrices.shape
        self.stale = np.ones(count, bool)
        self._free = np.zeros((count, size), bool)
        # Inverses apply in one batched call; large matrices are cheaper to factor one by one.
        self._inverses = np.zeros_like(matrices) if size <= _SMALL else None
        self._factors: dict[int, tuple[Array, Array]] = {}

    def multiply(self, w: Array, nodes: Subset) -> Array:
        return np.matvec(self.matrices[nodes], w)

    def solve(self, rhs: Array, free: Array, nodes: Subset) -> Array:
        numbers = np.arange(len(self.stale))[nodes]
        changed = self.stale[nodes] | (free != self._free[nodes]).any(axis=1)
        if changed.any():
            self._factor(numbers[changed], free[changed])
        if self._inverses is not None:
            return np.matvec(self._inverses[nodes], rhs)
        solution = np.zeros_like(rhs)
        for line, (node, mask) in enumerate(zip(numbers, free, strict=True)):
            if mask.any():
                solution[line, mask] = lapack.dgetrs(*self._factors[node], rhs[line, mask])[0]
        return solution

    def _factor(self, nodes: Array, free: Array) -> None:
        self.stale[nodes] = True
        if self._inverses is not None:
            both = free[:, :, None] & free[:, None, :]
            self._inverses[nodes] = invert(np.where(both, self.matrices[nodes], np.eye(free.shape[1])))
        else:
            for node, mask in zip(nodes, free, strict=True):
                if mask.any():
                    self._factors[node] = lapack.dgetrf(self.matrices[node][mask][:, mask])[:2]
        self._free[nodes], self.stale[nodes] = free, False


def invert(matrices: Array) -> Array:
    """Each matrix's inverse, or NaN for a singular one."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([invert(half) for half in np.array_split(matrices, 2)])


class DenseSteps(StepSolver):
    dualizes_all = False
    regularization = 1e-11

    def __init__(self, saddle: Saddle) -> None:
        super().__init__(saddle)
        width = saddle.width
        self._design = saddle.padded(saddle.smooth_matrix, saddle.smooth_owner)
        self._design_row = saddle.smooth_owner * self._design.shape[1] + ranks(saddle.smooth_owner)
        self._quadratic = saddle.padded(saddle.quadratic, saddle.model.column_owner)
        constraints = saddle.padded(saddle.matrix, saddle.row_owner)
        matrices = np.zeros((*saddle.shape, saddle.shape[1]))
        matrices[:, width:, :width], matrices[:, :width, width:] = -constraints, constraints.mT
        self._system = DenseSystem(matrices)
        self._diagonal = np.einsum("nii->ni", matrices)
        self._added = np.zeros(saddle.shape)
        self._model_at(np.zeros(len(saddle.smooth_owner)), np.arange(saddle.shape[0]))
        if saddle.smooth.quadratic:
            del self._design, self._quadratic

    def _model_at(self, arguments: Array, nodes: Array) -> None:
        here, width = subset(nodes, self.saddle.shape[0]), self.saddle.width
        weights = np.zeros(self._design.shape[:2])
        weights.ravel()[self._design_row] = self.saddle.smooth.derivative(arguments, 2)
        design = self._design[here]
        hessian = self._quadratic[here] + design.mT @ (weights[here, :, None] * design)
        self._system.stale[here] = True
        self._system.matrices[here, :width, :width] = hessian
        if isinstance(here, slice):
            self._own = np.zeros(self.saddle.shape)
        self._own[here, :width] = np.einsum("nii->ni", hessian)
        self._diagonal[here] = self._own[here] * (1 + 1e-13) + self._added[here]

    def curvature(self) -> Array:
        return self.saddle.columns(self._own)

    def damping(self, curvature: Array, floor: Array) -> Array:
        # Row pivoting copes with any positive curvature, so features of unlike size stay exact.
        return np.where(curvature > 0, self.regularization * curvature, floor)

    def set_diagonal(self, diagonal: Array) -> None:
        self._system.stale[:] = True
        self._added = diagonal
        self._diagonal[:] = self._own + diagonal

    def refresh(self, evaluation: Evaluation, nodes: Array) -> None:
        if len(nodes) and not self.saddle.smooth.quadratic:
            self._model_at(evaluation.smooth_arguments, nodes)

    def step(self, at: Linearization, evaluation: Evaluation, nodes: Array) -> tuple[Array, Array]:
        w, stuck = pivot(
            self._system, at, nodes, limit=30 + min(2 * at.w.shape[1], 100) * (at.w.shape[1] <= _SMALL)
        )
        if not self.saddle.smooth.quadratic:
            self._shorten(at.w, w, evaluation.smooth_arguments)
        return w, stuck

    def _shorten(self, start: Array, w: Array, arguments: Array) -> None:
        """Backtrack, in place, where the smooth rows rise well above their quadratic model."""
        saddle = self.saddle
        move = np.nan_to_num(w - start)
        move[:, saddle.width :] = 0
        change = saddle.smooth_matrix @ saddle.columns(move)
        promised = np.vecdot(move, self._system.multiply(move, slice(None)))
        slope = saddle.smooth.derivative(arguments, 1)
        length = np.ones(len(w))
        for _ in range(60):
            # Half a step's gain in slope is the trapezoid rule for the rise, which does not cancel.
            trial = saddle.smooth.derivative(arguments + length[saddle.smooth_owner] * change, 1)
            gain = saddle.model.count(saddle.smooth_owner, (trial - slope) * change)
            too_far = gain > 1.5 * promised
            if not too_far.any():
                break
            length[too_far] *= np.clip(promised[too_far] / gain[too_far], 0.2, 0.6)
        short = length < 1
        w[short, : saddle.width] = (start + length[:, None] * move)[short, : saddle.width]
