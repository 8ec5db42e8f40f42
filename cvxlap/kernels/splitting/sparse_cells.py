"""Cells that keep their sparsity: conjugate gradients while few steps do, and otherwise a sparse factor."""

from functools import cached_property
from itertools import islice

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxlap.arrays import Array, norm
from cvxlap.cg import ConjugateGradients
from cvxlap.kernels.splitting.cells import Cells, Members
from cvxlap.model.composite import stack_rows

_DAMPING = 1e-8  # Of a column's whole curvature. QDLDL does not pivot, so it needs that much on its own.
_REDUCTION = 3e-2  # Of a solve's residual. The next correction takes up the rest.
# A factor of scattered data is nearly dense. One with little fill is cheaper than this many steps.
_MOST_STEPS, _SCATTERED_ROW = 25, 4
_LITTLE_FILL = 8  # Times the nonzeros. A solve with such a factor costs a few steps.


class SparseCells(Cells):
    def __init__(self, members: Members) -> None:
        super().__init__(members)
        self._matrix, self._squares, self._cross = members.matrix, members.squares, members.cross
        self._both = both = stack_rows([members.matrix, members.squares], [0, 0], len(members.columns))
        self._transposes = [sp.csr_array(matrix.T) for matrix in (self._matrix, self._squares, both)]
        is_scattered = both.nnz + self._cross.nnz > _SCATTERED_ROW * both.shape[0]
        self._iterates = is_scattered and not self._fills_little(members.cells)
        self._squared = self._transposes[2].power(2)
        self._solver: qdldl.Solver | None = None

    def forward(self, z: Array) -> Array:
        return self._matrix @ z[self.columns]

    def backward(self, y: Array) -> Array:
        return self._transposes[0] @ y[self.rows]

    def hessian_times(self, z: Array) -> Array | None:
        product = self._transposes[1] @ (self._squares @ z[self.columns]) if self._squares.nnz else None
        if self._cross.nnz:
            product = self._cross @ z[self.columns] + (0 if product is None else product)
        return product

    def factor(self, diagonal: Array, rho: Array) -> None:
        self._weights = np.concatenate([rho[self.rows], np.ones(self._squares.shape[0])])
        self._whole = diagonal[self.columns] + self._squared @ self._weights
        self._own = diagonal[self.columns] + _DAMPING * self._whole
        if not self._iterates:
            self._decompose()

    @cached_property
    def _upper(self) -> sp.csc_array:
        """The triangle of the system in the columns and the rows' duals. Only its diagonal changes."""
        height, width = self._both.shape
        lower = stack_rows([sp.tril(self._cross, format="csr"), self._both], [0, 0], width + height)
        lower = sp.csr_array(lower + sp.eye_array(width + height, format="csr"))
        lower.sort_indices()
        return lower.T

    def _fills_little(self, cells: tuple[Array, Array, Array]) -> bool:
        """By two bounds on a factor's size. The second is the envelope of a banded order."""
        width = np.bincount(cells[0])
        height = np.bincount(np.concatenate(cells[1:]), minlength=len(width))
        allowed = _LITTLE_FILL * (self._both.nnz + self._cross.nnz)
        if not self._cross.nnz and np.sum(np.minimum(width, height) ** 2) / 2 <= allowed:
            return True
        graph = sp.csr_array(self._upper + self._upper.T)
        rank = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        return bool(np.sum(rank - np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])) <= allowed)

    def _decompose(self) -> None:
        upper = self._upper
        upper.data[upper.indptr[1:] - 1] = np.concatenate([self._own, -1 / self._weights])
        if self._solver is None:
            self._solver = qdldl.Solver(upper, upper=True)
        else:
            self._solver.update(upper, upper=True)

    def _multiply(self, column: Array) -> Array:
        z = column[:, 0]
        product = self._transposes[2] @ (self._weights * (self._both @ z))
        product += self._own * z
        return (product + self._cross @ z if self._cross.nnz else product)[:, None]

    def solve(self, rhs: Array) -> Array:
        rhs = rhs[self.columns]
        if self._iterates:
            run = ConjugateGradients(self._multiply, lambda r: r / self._whole[:, None], rhs[:, None])
            target = _REDUCTION * norm(run.preconditioned)
            if any(not norm(run.preconditioned) > target for _ in islice(run, _MOST_STEPS)):
                return run.solution[:, 0]
            self._iterates = False
            self._decompose()
        assert self._solver is not None
        return self._solver.solve(np.concatenate([rhs, np.zeros(len(self._weights))]))[: len(rhs)]
