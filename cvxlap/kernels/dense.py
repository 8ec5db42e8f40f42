"""Small or dense blocks: losses of affine arguments, linear constraints, ridge, l1 and box terms."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.factors import SMALL, DenseSystem
from cvxlap.kernels.general import CompositeProgram, Profile, similar_batches
from cvxlap.kernels.newton import NewtonKernel, StepSolver
from cvxlap.kernels.pivoting import Linearization, pivot, subset
from cvxlap.kernels.saddle import Evaluation, Lines, Saddle, densify

# A step that moves no exponent by more than this can hardly change the curvature.
_HARMLESS_CHANGE = 0.25


class DenseProgram(CompositeProgram):
    name = "dense"

    @staticmethod
    def fits(profile: Profile) -> Array:
        size = profile.columns + profile.kinked_rows
        filled = 20 * (profile.nonzeros + profile.cross_terms) > size * np.maximum(size, profile.rows)
        moderate = (size <= 3000) & (filled | (profile.transcendental_rows > 0) & (size <= 300))
        return ~profile.needs_solver & ((size <= SMALL) | moderate & (profile.kinked_rows <= profile.columns))

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        size = profile.columns + profile.kinked_rows
        work = size**2 + profile.rows * profile.columns
        return similar_batches(owners, work, 4e5, size, np.maximum(profile.rows / 8, 2) ** 0.5)

    @property
    def cost(self) -> float:
        return 3e-4 + 2e-8 * self.model.matrix.nnz + 2e-7 * len(self.model.linear)

    def build(self, previous: Kernel | None) -> NewtonKernel:
        return NewtonKernel(self.model, DenseSteps, previous)


class DenseSteps(StepSolver):
    dualizes_all = False
    regularization = 1e-9

    def __init__(self, saddle: Saddle) -> None:
        super().__init__(saddle)
        width, matrices = saddle.width, np.zeros((*saddle.shape, saddle.shape[1]))
        constraints = saddle.dualized.dense
        matrices[:, width:, :width], matrices[:, :width, width:] = -constraints, constraints.mT
        self._system = DenseSystem(matrices)
        self._diagonal = np.einsum("nii->ni", matrices)
        self._added, self.curvature = np.zeros(saddle.shape), saddle.curvature.copy()
        self._modelled = False
        self._pivots = 30 + 2 * saddle.shape[1] * (saddle.shape[1] <= SMALL)

    def refresh(self, evaluation: Evaluation, nodes: Array) -> None:
        saddle, smooth = self.saddle, self.saddle.smooth
        if not len(nodes) or (self._modelled and smooth.functions.quadratic):
            return
        here, width = subset(nodes, saddle.shape[0]), saddle.width
        curvatures = smooth.functions.derivative(evaluation.smooth_arguments, 2)
        design = smooth.dense[here]
        hessian = design.mT @ (smooth.lines.padded(curvatures)[here, :, None] * design)
        if smooth.functions.runs is not None:
            bends = self._bends(curvatures)[here]
            hessian -= bends.mT @ bends
        self.curvature[here] = saddle.curvature[here] + np.einsum("nii->ni", hessian).clip(min=0)
        if saddle.model.quadratic.nnz:
            hessian += densify(saddle.model.quadratic, saddle.columns, saddle.columns)[here]
        self._system.stale[here] = self._modelled = True
        self._system.matrices[here, :width, :width] = hessian
        self._diagonal[here, :width] = self.curvature[here] * (1 + 1e-13) + self._added[here, :width]

    def _bends(self, curvatures: Array) -> Array:
        """For each run of rows, the vector whose outer product leaves the Hessian."""
        smooth = self.saddle.smooth
        members, runs = smooth.functions.runs  # type: ignore[misc]
        pointers = np.append(runs.starts, len(members))
        sums = sp.csr_array(
            (runs.bend(curvatures[members]), members, pointers), (len(runs.starts), len(smooth))
        )
        lines = Lines(smooth.lines.owner[members[runs.starts]], self.saddle.shape[0])
        return densify(sums @ smooth.matrix, lines, self.saddle.columns)

    def damping(self, curvature: Array, floor: Array) -> Array:
        # Row pivoting copes with any positive curvature, so features of unlike size stay exact.
        return np.where(curvature > 0, 1e-11 * curvature, floor)

    def set_diagonal(self, columns: Array, duals: Array) -> None:
        self._system.stale[:] = True
        self._added = np.concatenate([columns, duals], axis=1)
        self._diagonal[:] = self._added
        self._diagonal[:, : self.saddle.width] += self.curvature

    def step(self, at: Linearization, evaluation: Evaluation, nodes: Array) -> tuple[Array, Array]:
        w, stuck = pivot(self._system, at, nodes, self._pivots)
        if not self.saddle.smooth.functions.quadratic:
            self._shorten(at.w, w, evaluation)
        return w, stuck

    def _shorten(self, start: Array, w: Array, evaluation: Evaluation) -> None:
        """Backtrack, in place, where the smooth rows rise well above their quadratic model."""
        width, smooth = self.saddle.width, self.saddle.smooth
        move = w - start
        move[:, width:] = 0
        change = smooth.times(move[:, :width])
        if smooth.functions.transcendental and np.abs(change).max() < _HARMLESS_CHANGE:
            return
        promised = np.vecdot(move, self._system.multiply(move, slice(None)))
        length, trial = np.ones(len(w)), change
        for _ in range(60):
            # The gain in slope gives the rise by the trapezoid rule, which does not cancel.
            slopes = smooth.functions.derivative(evaluation.smooth_arguments + trial, 1)
            gain = self.saddle.model.count(smooth.lines.owner, (slopes - evaluation.smooth_slopes) * change)
            too_far = gain > 1.5 * promised
            if not too_far.any():
                break
            length[too_far] *= np.clip(promised[too_far] / gain[too_far], 0.2, 0.6)
            trial = length[smooth.lines.owner] * change
        short = length < 1
        w[short, :width] = start[short, :width] + length[short, None] * move[short, :width]
