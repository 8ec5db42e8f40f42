"""Blocks in which no term or constraint joins two entries, so that each has a closed form."""

from collections.abc import Iterator

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import NoSolutionError
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.composite.folding import Folded
from cvxlap.kernels.composite.kernel import CompositeKernel, CompositeRecipe
from cvxlap.kernels.composite.model import Composite
from cvxlap.kernels.composite.profile import Profile, similar_batches
from cvxlap.kernels.composite.staircase import Staircase, build_ladder

_BATCH_COLUMNS = 1e5  # An update is a few passes over them, which should stay in the cache.


class SeparableRecipe(CompositeRecipe):
    name = "separable"

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        return similar_batches(owners, profile.columns, _BATCH_COLUMNS, np.ones_like(profile.columns))

    @property
    def cost(self) -> float:
        return 3e-5 + 2e-8 * len(self.model.linear)

    def build(self, previous: Kernel | None) -> CompositeKernel:
        return _SeparableKernel(self.model)


class _SeparableKernel(CompositeKernel):
    def __init__(self, model: Composite) -> None:
        super().__init__(model)
        self._folded = folded = Folded(model)
        self._stairs = Staircase(build_ladder(folded.lower, folded.upper, folded.kinks))
        self._own_curvature = model.quadratic.diagonal()
        self._curvature = self._own_curvature + folded.curvature
        self.reprice(model)

    def reprice(self, model: Composite) -> None:
        self._model, self._linear = model, model.linear + self._folded.linear

    def _refuse(self, status: str, columns: Array) -> None:
        if columns.any():
            owners = np.unique(self._model.column_owner[columns])
            raise NoSolutionError(status, tuple(self._model.nodes[owners].tolist()))

    def minimize(self, weight: Array, pull: Array, tolerance: float) -> tuple[Array, float, float]:
        model, folded = self._model, self._folded
        self._refuse("infeasible", folded.contradictory)
        curvature, slope = self._curvature + weight, pull - self._linear
        z = self._stairs.prox(slope / curvature, curvature)
        self._last = z, curvature, slope
        value = model.constant.sum() + z @ model.linear + folded.value(z)
        if model.quadratic.nnz:
            value += z @ (self._own_curvature * z) / 2
        return z, float(value), 0.0

    def check_bounded(self) -> None:
        folded, (column, _, left, right) = self._folded, self._folded.kinks
        first, last = (self._linear + np.bincount(column, end, len(self._linear)) for end in (left, right))
        slack = 1e-12 * np.abs(self._linear)
        falls = (np.isinf(folded.lower) & (first > slack)) | (np.isinf(folded.upper) & (last < -slack))
        self._refuse("unbounded", falls & (self._curvature == 0))

    def details(self) -> tuple[Array, Array]:
        z, curvature, slope = self._last
        return z, self._folded.duals(z, slope - curvature * z)
