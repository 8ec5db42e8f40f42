"""Blocks in which no term or constraint joins two entries, so that each has a closed form."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from cvxlap.arrays import Array, as_index
from cvxlap.errors import NoSolutionError
from cvxlap.functions.base import FUNCTIONS
from cvxlap.functions.sums import RowFunctions
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.composite import CompositeKernel, CompositeRecipe
from cvxlap.kernels.conic.kernel import check_bounded
from cvxlap.kernels.profile import Profile, similar_batches
from cvxlap.model.composite import Composite
from cvxlap.model.folding import Folded
from cvxlap.model.subdifferential import Subdifferential, build_breakpoints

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


class _Curves:
    """The rows that do not fold. Each is a function of one column, which has no other."""

    def __init__(self, model: Composite, folded: Folded) -> None:
        first = model.matrix.indptr[:-1][~folded.mask]
        self._functions = RowFunctions(model.rows[~folded.mask])
        self._gain, self._column = model.matrix.data[first], model.matrix.indices[first].astype(np.intp)
        self.columns = as_index(self._column)

    def _rows(self, z: Array) -> Array:
        return self._gain * z[self.columns] + self._functions.offset

    def out_of_reach(self, lower: Array, upper: Array) -> Array:
        """The columns whose bounds keep them out of their function's domain."""
        rows, positive = self._functions.rows, self._functions.positive
        highest = np.maximum(self._rows(lower), self._rows(upper))
        edge = positive[highest[positive] <= 0]
        pairs = zip(highest[edge, None], rows[edge].records()[:, None], strict=True)
        outside = [np.isinf(FUNCTIONS[record["kind"][0]].plain(u, record)) for u, record in pairs]
        return self._column[edge[np.array(outside, bool)]]

    def then(self, curvature: Array, z: Array) -> None:
        rows = self._rows(z)
        is_finite = np.isfinite(rows)  # A ladder is padded with infinities.
        found = self._functions.prox(np.where(is_finite, rows, 0), curvature[self.columns] / self._gain**2)
        z[self.columns] = (np.where(is_finite, found, rows) - self._functions.offset) / self._gain

    def value(self, z: Array) -> float:
        return float(self._functions.values(self._rows(z)).sum())

    def duals(self, z: Array) -> tuple[Array, Array]:
        """The rows' slopes, and the gradient that those give `columns`."""
        slopes = self._functions.slopes(self._rows(z))
        return slopes, slopes * self._gain


class _SeparableKernel(CompositeKernel):
    def __init__(self, model: Composite) -> None:
        super().__init__(model)
        self._folded = folded = Folded(model)
        self._subdifferential = Subdifferential(build_breakpoints(folded.lower, folded.upper, folded.kinks))
        self._own_curvature = model.quadratic.diagonal()
        self._curvature = self._own_curvature + folded.curvature
        self._curves = None if folded.mask.all() else _Curves(model, folded)
        self._contradictory = folded.contradictory.copy()
        if self._curves:
            self._contradictory[self._curves.out_of_reach(folded.lower, folded.upper)] = True
        self.update_linear(model)

    def update_linear(self, model: Composite) -> None:
        self._model, self._linear = model, model.linear + self._folded.linear

    def _refuse(self, status: str, columns: Array) -> None:
        if columns.any():
            owners = np.unique(self._model.column_owner[columns])
            raise NoSolutionError(status, tuple(self._model.nodes[owners].tolist()))

    def minimize(self, weight: Array, rhs: Array, tolerance: float) -> tuple[Array, float, float]:
        model, folded, curves = self._model, self._folded, self._curves
        self._refuse("infeasible", self._contradictory)
        curvature, slope = self._curvature + weight, rhs - self._linear
        z = self._subdifferential.prox(
            slope / curvature, curvature, then=partial(curves.then, curvature) if curves else None
        )
        self._last = z, curvature, slope
        value = z @ model.linear + folded.cost(z) + (curves.value(z) if curves else 0)
        if model.quadratic.nnz:
            value += z @ (self._own_curvature * z) / 2
        return z, float(value), 0.0

    def check_bounded(self) -> None:
        if self._curves:
            check_bounded(self._model)
            return
        folded, (column, _, left, right) = self._folded, self._folded.kinks
        first, last = (self._linear + np.bincount(column, end, len(self._linear)) for end in (left, right))
        slack = 1e-12 * np.abs(self._linear)
        falls = (np.isinf(folded.lower) & (first > slack)) | (np.isinf(folded.upper) & (last < -slack))
        self._refuse("unbounded", falls & (self._curvature == 0))

    def details(self) -> tuple[Array, Array]:
        z, curvature, slope = self._last
        dual, duals, mask = slope - curvature * z, np.zeros(len(self._model.rows)), self._folded.mask
        if self._curves:
            duals[~mask], taken = self._curves.duals(z)
            dual[self._curves.columns] -= taken
        duals[mask] = self._folded.duals(z, dual)
        return z, duals
