"""Any other QP block: active-set steps with a cached sparse factor."""

from collections.abc import Iterator

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.kernels.active_set.kernel import ActiveSetKernel, StepSolver
from cvxlap.kernels.active_set.pivoting import Linearization, pivot
from cvxlap.kernels.active_set.saddle import Evaluation, Saddle
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.kernels.profile import Profile, similar_batches
from cvxlap.model.subdifferential import Subset

_BATCH_NONZEROS = 5e4  # Each node has a factor of its own, so a larger batch saves little.


class SparseRecipe(CompositeRecipe):
    name = "sparse"
    overlaps = True

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        work = profile.nonzeros + profile.cross_terms
        return similar_batches(owners, work, _BATCH_NONZEROS, profile.columns, profile.rows)

    @property
    def cost(self) -> float:
        return 3e-4 + 1e-7 * (self.model.matrix.nnz + self.model.quadratic.nnz)

    def build(self, previous: Kernel | None) -> ActiveSetKernel:
        return ActiveSetKernel(self.model, SparseSteps, previous)


class _Factor:
    """One node's symmetric matrix. A fixed slot keeps its stored zeros, so the ordering is reused."""

    def __init__(self, upper: sp.csc_array) -> None:
        upper.sort_indices()
        self._upper, self._own = upper, upper.data.copy()
        self._column = np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
        self._diagonal = upper.indptr[1:] - 1
        self._solver: qdldl.Solver | None = None
        self._free: Array | None = None

    def set_diagonal(self, diagonal: Array) -> None:
        self._own[self._diagonal], self._free = diagonal, None

    def solve(self, rhs: Array, free: Array) -> Array:
        if self._free is None or not np.array_equal(free, self._free):
            self._free = None
            self._upper.data[:] = self._own * (free[self._upper.indices] & free[self._column])
            self._upper.data[self._diagonal[~free]] = 1
            try:
                if self._solver is None:
                    self._solver = qdldl.Solver(self._upper, upper=True)
                else:
                    self._solver.update(self._upper, upper=True)
            except (RuntimeError, ValueError):
                return np.full(len(rhs), np.nan)
            self._free = free.copy()
        return self._solver.solve(rhs)  # type: ignore[union-attr]


class SparseSteps(StepSolver):
    # QDLDL does not pivot, so it needs more than the dense kernel does.
    regularization = 1e-7

    def __init__(self, saddle: Saddle) -> None:
        super().__init__(saddle)
        count, size = saddle.shape
        cross, rows = sp.triu(saddle.model.quadratic, 1, format="coo"), saddle.dualized.matrix.tocoo()
        column_slot, row_slot = (
            each.owner * size + each.rank for each in (saddle.columns, saddle.dualized.lines)
        )
        first = column_slot[np.concatenate([cross.row, rows.col])]
        second = np.concatenate([column_slot[cross.col], saddle.width + row_slot[rows.row]])
        upper = sp.csc_array((np.concatenate([cross.data, rows.data]), (first, second)), (count * size,) * 2)
        self._off_diagonal = sp.csr_array(upper + upper.T)
        upper = sp.csc_array(upper + sp.eye_array(count * size))
        self._factors = [
            _Factor(upper[at : at + size, at : at + size]) for at in range(0, count * size, size)
        ]
        # Negating the duals' equations makes the matrix symmetric.
        self._sign = np.where(np.arange(size) < saddle.width, 1.0, -1.0)

    def set_diagonal(self, columns: Array, duals: Array) -> None:
        self._diagonal = np.concatenate([self.curvature + columns, self.saddle.delta + duals], axis=1)
        for factor, line in zip(self._factors, self._diagonal * self._sign, strict=True):
            factor.set_diagonal(line)

    def multiply(self, w: Array, nodes: Subset) -> Array:
        whole = np.zeros(self.saddle.shape)
        whole[nodes] = w
        product = (self._off_diagonal @ whole.ravel()).reshape(whole.shape)
        return product[nodes] * self._sign + self._diagonal[nodes] * w

    def solve(self, rhs: Array, free: Array, nodes: Subset) -> Array:
        lines = zip(np.arange(len(self._factors))[nodes], rhs * self._sign, free, strict=True)
        return np.array([self._factors[node].solve(line, mask) for node, line, mask in lines]).reshape(
            rhs.shape
        )

    def step(self, at: Linearization, evaluation: Evaluation, nodes: Array) -> tuple[Array, Array]:
        w, _, stuck = pivot(self, at, nodes, limit=20)
        return w, stuck
