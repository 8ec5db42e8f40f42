"""Blocks with more kinks and linear constraints than columns, such as quantile regression or an SVM.

A damped dual has a closed form, which rounds its row's kink off. Newton's method then runs on the columns
alone, and the next step, from the new duals, removes what the damping changed.
"""

from collections.abc import Iterator

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.active_set.dense_system import DenseSystem
from cvxlap.kernels.active_set.kernel import RIGID, ActiveSetKernel, StepSolver
from cvxlap.kernels.active_set.pivoting import Linearization, pivot, subset
from cvxlap.kernels.active_set.saddle import Evaluation, Saddle
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.kernels.profile import Profile, similar_batches
from cvxlap.model.equilibration import typical_length
from cvxlap.model.lines import densify
from cvxlap.model.subdifferential import Subdifferential

_BATCH_CELLS = 2e6  # Of the dense rows, with ten more for each row's own vectors.


class TallRecipe(CompositeRecipe):
    name = "tall"

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        work = profile.rows * (profile.columns + 10)
        return similar_batches(owners, work, _BATCH_CELLS, profile.columns, profile.rows**0.5)

    @property
    def cost(self) -> float:
        return 1e-3 + 1e-7 * self.model.matrix.nnz

    def build(self, previous: Kernel | None) -> ActiveSetKernel:
        return ActiveSetKernel(self.model, PrimalSteps, previous)


class PrimalSteps(StepSolver):
    regularization = 1e-6

    def __init__(self, saddle: Saddle) -> None:
        super().__init__(saddle)
        self._rows, self._columns = saddle.dualized.dense, saddle.subdifferential.slots(slice(saddle.width))
        rows, lines = saddle.dualized.rows, saddle.dualized.lines
        self._lower, self._upper = (lines.padded(rows[end]) for end in ("lower", "upper"))
        self._hessians = densify(saddle.model.quadratic, saddle.columns, saddle.columns)
        # A kink is rounded off over a tiny share of its distance from the others.
        jumps, spread = self._upper - self._lower, typical_length(saddle.model)[:, None]
        known = (spread > 0) & (jumps > 0) & np.isfinite(jumps)
        self._most_damping = np.divide(
            self.regularization * spread, jumps, np.full_like(jumps, np.inf), where=known
        )

    def damping(self, curvature: Array, floor: Array) -> Array:
        return super().damping(curvature, floor * self.saddle.column_units)

    def set_diagonal(self, columns: Array, duals: Array) -> None:
        np.einsum("nii->ni", self._hessians)[:] = self.curvature + columns
        self._compliance = self.saddle.delta + np.minimum(duals, self._most_damping)

    def step(self, at: Linearization, evaluation: Evaluation, nodes: Array) -> tuple[Array, Array]:
        width, w = self.saddle.width, at.w.copy()
        z, y = w[:, :width], w[:, width:]
        gradient, unclipped = at.residual[:, :width].copy(), y - at.residual[:, width:] / self._compliance
        stepping, stuck = subset(nodes, len(w)), nodes[:0]
        for _ in range(100 + 20 * width):
            here = subset(nodes, len(w))
            rows, hessians, compliance = self._rows[here], self._hessians[here], self._compliance[here]
            lower, upper, start = self._lower[here], self._upper[here], unclipped[here]
            duals = start.clip(lower, upper)
            pushed = gradient[here] + np.vecmat(duals - y[here], rows)
            stiffness = ((duals == start) & (lower < upper)) / compliance
            system = DenseSystem(hessians + rows.mT @ (stiffness[:, :, None] * rows), definite=True)
            subdifferential = Subdifferential(np.ascontiguousarray(self._columns.breakpoints[:, here]))
            candidate, move, unsettled = _newton(
                system, Linearization(subdifferential, z[here], pushed, at.noise[here, :width])
            )
            change, curving = np.matvec(rows, move), np.matvec(hessians, move)
            speed = change / compliance
            end = start + speed
            crossed = (((end > upper) != (start > upper)) | ((end < lower) != (start < lower))) & (
                lower < upper
            )
            going = crossed.any(axis=1)
            going[unsettled], stuck = False, np.append(stuck, nodes[unsettled])
            length = np.ones((len(nodes), 1))
            if going.any():
                ends = (lower[going] - start[going], upper[going] - start[going])
                length[going, 0] = _lengths(
                    np.vecdot(move, curving)[going], change[going], speed[going], *ends
                )
            # The refined move can end just beyond a bound.
            z[here] = np.where(length == 1, candidate, subdifferential.prox(z[here] + length * move, RIGID))
            gradient[here] = pushed + length * curving
            y[here], unclipped[here] = duals, start + length * speed
            nodes = nodes[going]
            if not len(nodes):
                break
        y[stepping] = unclipped.clip(self._lower, self._upper)[stepping]
        return w, np.append(stuck, nodes)


def _newton(system: DenseSystem, at: Linearization) -> tuple[Array, Array, Array]:
    """The step's end, the step, and the nodes that have none. The duals magnify the step's rounding."""
    candidate, move, unsettled = pivot(system, at, np.arange(len(at.w)), 30 + 2 * at.w.shape[1])
    state, everyone = at.subdifferential.states(candidate), slice(None)
    free = (state & 1) == 0
    left = at.residual + system.multiply(move, everyone) + at.subdifferential.around(state)[1]
    move -= system.solve(np.where(free, left, 0), free, everyone)
    move[unsettled] = 0
    return candidate, move, unsettled


def _lengths(curving: Array, change: Array, speed: Array, below: Array, above: Array) -> Array:
    """Where, up to one, the slope along a Newton step has risen by as much as the step expected.

    A row adds curvature while its dual, moving at `speed`, is between `below` and `above`.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        first, second = below / speed, above / speed
    enters, leaves = (np.nan_to_num(f(first, second)).clip(0, 1) for f in (np.fmin, np.fmax))
    curvature = change * speed
    expected = curving + np.vecdot(curvature, (below <= 0) & (above >= 0) & (below < above))
    curvature *= enters < leaves
    times = np.concatenate([enters, leaves, np.ones((len(curving), 1))], axis=1)
    order = np.argsort(times, axis=1)
    times = np.take_along_axis(times, order, axis=1)
    jumps = np.take_along_axis(
        np.concatenate([curvature, -curvature, 0 * curving[:, None]], axis=1), order, axis=1
    )
    before = curving[:, None] + np.maximum(np.cumsum(jumps, axis=1) - jumps, 0)
    risen = np.cumsum(before * np.diff(times, axis=1, prepend=0), axis=1)
    at = np.arange(len(curving)), np.minimum((risen < expected[:, None]).sum(axis=1), times.shape[1] - 1)
    return np.minimum(times[at] - (risen[at] - expected) / (before[at] + 1e-300), 1)
