"""Small or dense blocks: losses of affine arguments, linear constraints, ridge, l1 and box terms."""

from collections.abc import Iterator

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.active_set.dense_system import LARGEST_INVERTED, DenseSystem, times
from cvxlap.kernels.active_set.kernel import ActiveSetKernel, StepSolver
from cvxlap.kernels.active_set.pivoting import Linearization, pivot, subset
from cvxlap.kernels.active_set.saddle import Evaluation, Saddle
from cvxlap.kernels.base import Kernel, Order, Outcome
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.kernels.profile import Profile, similar_batches
from cvxlap.model.composite import Composite
from cvxlap.model.lines import densify

_BATCH_CELLS = 4e5  # Of the dense rows and the square systems, which every step reads.
# Relative to a column's curvature. On a coupled column, more than rounding would act as a proximal term.
_DAMPING, _COUPLED_DAMPING = 1e-11, 1e-15


class DenseRecipe(CompositeRecipe):
    name = "dense"

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        size = profile.columns + profile.kinked_rows
        work = size**2 + profile.rows * profile.columns
        return similar_batches(owners, work, _BATCH_CELLS, size, np.maximum(profile.rows / 8, 2) ** 0.5)

    @property
    def cost(self) -> float:
        return 3e-4 + 2e-8 * self.model.matrix.nnz + 2e-7 * len(self.model.linear)

    def build(self, previous: Kernel | None) -> ActiveSetKernel:
        return _DenseKernel(self.model, DenseSteps, previous)


class _DenseKernel(ActiveSetKernel):
    """With no kink or constraint, a quadratic's prox is affine. Steps follow it from a verified answer."""

    _anchor: tuple[Array, Array, Array, float] | None = None

    def minimize(self, weight: Array, rhs: Array, tolerance: float) -> tuple[Array, float, float]:
        self._anchor = None
        z, value, error = super().minimize(weight, rhs, tolerance)
        saddle = self._saddle
        if saddle.smooth.quadratic and saddle.subdifferential.is_flat and not len(saddle.dualized):
            self._anchor = (weight, rhs, z, value) if self._plain and error <= tolerance else None
        return z, value, error

    def update_linear(self, model: Composite) -> None:
        self._anchor = None
        super().update_linear(model)

    def advance(self, v: Array, alpha: Array, tolerance: float, order: Order) -> Outcome:
        weight, rhs = self._on_columns(v, alpha)
        assert isinstance(self._solver, DenseSteps)
        inverses = self._solver.inverses
        if self._anchor is None or self._anchor[0] is not weight or order.retunes or inverses is None:
            return self.prox(v, alpha, tolerance)
        (_, old_rhs, old_z, value), columns = self._anchor, self._saddle.columns
        move = columns.flat(times(inverses, columns.padded(rhs - old_rhs)))
        z = old_z + move
        if order.wants_value:  # The gradient is `rhs - weight * z`, and the trapezoid rule is exact.
            value += float(move @ (rhs + old_rhs - weight * (z + old_z))) / 2
        return Outcome(z, value)


class DenseSteps(StepSolver):
    dualizes_all = False
    regularization = 1e-9

    def __init__(self, saddle: Saddle) -> None:
        super().__init__(saddle)
        width, matrices = saddle.width, np.zeros((*saddle.shape, saddle.shape[1]))
        constraints = saddle.dualized.dense
        matrices[:, width:, :width], matrices[:, :width, width:] = -constraints, constraints.mT
        self._system = DenseSystem(matrices, definite=not len(saddle.dualized))
        self.matrices, self._diagonal = matrices, np.einsum("nii->ni", matrices)
        self._added, self.curvature = np.zeros(saddle.shape), saddle.curvature.copy()
        self._modelled = False
        self._pivots = 30 + 2 * saddle.shape[1] * (saddle.shape[1] <= LARGEST_INVERTED)

    @property
    def inverses(self) -> Array | None:
        """Those of the last step, if it has kept one for every node."""
        return None if self._system.stale.any() else self._system.inverses

    def refresh(self, evaluation: Evaluation, nodes: Array) -> None:
        saddle = self.saddle
        if not len(nodes) or (self._modelled and saddle.smooth.quadratic):
            return
        here, width = subset(nodes, saddle.shape[0]), saddle.width
        hessians = saddle.smooth.hessians(evaluation.smooth, here)
        self.curvature[here] = saddle.curvature[here] + np.einsum("nii->ni", hessians).clip(min=0)
        if saddle.model.quadratic.nnz:
            hessians = hessians + densify(saddle.model.quadratic, saddle.columns, saddle.columns)[here]
        self._system.stale[here] = self._modelled = True
        self._system.matrices[here, :width, :width] = hessians
        self._diagonal[here, :width] = self.curvature[here] * (1 + 1e-13) + self._added[here, :width]

    def damping(self, curvature: Array, floor: Array) -> Array:
        # Row pivoting copes with any positive curvature, so features of unlike size stay exact.
        coupled = self.saddle.columns.padded(self.saddle.model.coupled) > 0
        return np.where(curvature > 0, np.where(coupled, _COUPLED_DAMPING, _DAMPING) * curvature, floor)

    def set_diagonal(self, columns: Array, duals: Array) -> None:
        self._system.stale[:] = True
        self._added = np.concatenate([columns, duals], axis=1)
        self._diagonal[:] = self._added
        self._diagonal[:, : self.saddle.width] += self.curvature

    def step(self, at: Linearization, evaluation: Evaluation, nodes: Array) -> tuple[Array, Array]:
        w, _, stuck = pivot(self._system, at, nodes, self._pivots)
        smooth, width = self.saddle.smooth, self.saddle.width
        if not smooth.quadratic:
            move = w - at.w
            move[:, width:] = 0
            promised = np.vecdot(move, self._system.multiply(move, slice(None)))
            length = smooth.step_lengths(evaluation.smooth, move[:, :width], promised)
            short = length < 1
            w[short, :width] = at.w[short, :width] + length[short, None] * move[short, :width]
        return w, stuck
