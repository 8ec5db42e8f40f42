"""Blocks with separable terms and few other rows, such as a factor-model portfolio.

Given the duals of those rows, every column has a closed form. So Newton's method runs on the duals
alone, and a step costs a few products with the rows once the active set has settled.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.piecewise import is_square
from cvxlap.kernels.active_set.dual_steps import DualPoint, DualSteps
from cvxlap.kernels.active_set.kernel import FEASIBILITY, ActiveSetKernel
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.kernels.profile import Profile, similar_batches
from cvxlap.model.composite import Composite

_BATCH_CELLS = 2e6  # Of the dense rows, with ten more for each column's own vectors.
_LONGEST_SHORTCUT = 30


class LowRankRecipe(CompositeRecipe):
    name = "low-rank"

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        return similar_batches(
            owners, (profile.rows + 10) * profile.columns, _BATCH_CELLS, profile.columns, profile.rows
        )

    @property
    def cost(self) -> float:
        usual = 3e-4 + 5e-9 * self.model.matrix.nnz + 1e-7 * len(self.model.linear)
        return usual / 3 if is_square(self.model.rows).all() else usual  # No active set.

    def build(self, previous: Kernel | None) -> ActiveSetKernel:
        return LowRankKernel(self.model, DualSteps, previous)


class _Verified(NamedTuple):
    """From the last full check. Its scales hold while each node's `rhs` stays within `reach`."""

    rhs: Array
    reach: Array
    scales: Array


class _Shortcut(NamedTuple):
    verified: _Verified
    point: DualPoint
    uses: int = 0


class LowRankKernel(ActiveSetKernel):
    """While only `rhs` changes, the columns' closed forms stay exact, and only the rows need a check."""

    _solver: DualSteps
    _shortcut: _Shortcut | None = None

    def update_linear(self, model: Composite) -> None:
        self._shortcut = None
        super().update_linear(model)

    def minimize(self, weight: Array, rhs: Array, tolerance: float) -> tuple[Array, float, float]:
        shortcut, self._shortcut = self._shortcut, None
        if shortcut is not None and weight is self._prepared_for and shortcut.uses < _LONGEST_SHORTCUT:
            with np.errstate(over="ignore", invalid="ignore"):
                found = self._follow(shortcut, rhs, tolerance)
            if found is not None:
                return found
        found = super().minimize(weight, rhs, tolerance)
        if self._rescued is None and not self._is_damped and len(self._saddle.dualized):
            width, residual = self._saddle.width, self._residual()
            target = self._z() - residual[:, :width] / self._solver.full_curvature
            point = DualPoint(target, self._z(), self._w[:, width:], residual[:, width:])
            reach = _lengths(self._evaluation.gradient_scale + self._rhs_size) / 3
            self._shortcut = _Shortcut(_Verified(self._rhs, reach, self._scales()[:, width:]), point)
        return found

    def _follow(self, last: _Shortcut, rhs: Array, tolerance: float) -> tuple[Array, float, float] | None:
        saddle, solver = self._saddle, self._solver
        rhs = saddle.columns.padded(rhs)
        if not np.all(_lengths(rhs - last.verified.rhs) <= last.verified.reach):
            return None
        start = last.point._replace(target=last.point.target + (rhs - self._rhs) / solver.full_curvature)
        point, stuck = solver.settle(start, self._noise[:, saddle.width :], np.arange(len(rhs)))
        arguments = saddle.dualized.forward(point.z) + saddle.offset
        point = point._replace(residual=saddle.delta * point.y - arguments)
        error = float((solver.duals.residual_from(point.y, -point.residual) / last.verified.scales).max())
        if len(stuck) or not error <= min(tolerance, FEASIBILITY):
            return None
        self._accept(np.concatenate([point.z, point.y], axis=1), rhs)
        self._shortcut = last._replace(point=point, uses=last.uses + 1)
        z = saddle.columns.flat(point.z)
        value = saddle.value(z, saddle.dualized.lines.flat(arguments))
        return z * self._column_scale, value, error


def _lengths(lines: Array) -> Array:
    return np.sqrt(np.vecdot(lines, lines))
