"""Cells that keep their sparsity: conjugate gradients while few steps do, and otherwise a sparse factor."""

from itertools import islice

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxlap.arrays import Array, norm
from cvxlap.cg import ConjugateGradients
from cvxlap.kernels.composite.model import stack_rows
from cvxlap.kernels.splitting.cells import Cells, Members

_DAMPING = 1e-8  # Of a column's whole curvature. QDLDL does not pivot, so it needs that much on its own.
_REDUCTION = 3e-2  # Of a solve's residual. The next correction takes up the rest.
# A factor of scattered data is nearly dense. One with little fill is cheaper than this many steps.
_MOST_STEPS, _SCATTERED_ROW = 25, 4


class SparseCells(Cells):
    def __init__(self, members: Members) -> None:
        super().__init__(members)
        self._matrix, self._squares, self._cross = members.matrix, members.squares, members.cross
        self._both = both = stack_rows([members.matrix, members.squares], [0, 0], len(members.columns))
        self._transposes = [sp.csr_array(matrix.T) for matrix in (self._matrix, self._squares, both)]
        self._iterates = both.nnz + self._cross.nnz > _SCATTERED_ROW * both.shape[0]
        self._solver: qdldl.Solver | None = None

    def forward(self, z: Array) -> Array:
        return self._matrix @ z[self.columns]

    def backward(self, y: Array, z: Array | None) -> Array:
        force = self._transposes[0] @ y[self.rows]
        if z is not None and self._squares.nnz:
            force -= self._transposes[1] @ (self._squares @ z[self.columns])
        if z is not None and self._cross.nnz:
            force -= self._cross @ z[self.columns]
        return force

    def factor(self, diagonal: Array, rho: Array) -> None:
        self._weights = np.concatenate([rho[self.rows], np.ones(self._squares.shape[0])])
        self._whole = diagonal[self.columns] + self._transposes[2].power(2) @ self._weights
        self._own = diagonal[self.columns] + _DAMPING * self._whole
        if not self._iterates:
            self._decompose()

    def _decompose(self) -> None:
        top = sp.triu(self._cross) + sp.diags_array(self._own)
        upper = sp.block_array([[top, self._transposes[2]], [None, sp.diags_array(-1 / self._weights)]])
        upper = sp.csc_array(upper)
        upper.sort_indices()
        if self._solver is None:
            self._solver = qdldl.Solver(upper, upper=True)
        else:
            self._solver.update(upper, upper=True)

    def _multiply(self, column: Array) -> Array:
        z = column[:, 0]
        image = self._transposes[2] @ (self._weights * (self._both @ z))
        image += self._own * z
        return (image + self._cross @ z if self._cross.nnz else image)[:, None]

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
