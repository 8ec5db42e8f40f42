"""Solves with `Hessian + K' diag(rho) K`, for one `rho` after another.

For differences that is again a Laplacian. A long row, such as a budget, would fill it, so it keeps its dual.
"""

from contextlib import suppress
from itertools import islice, takewhile

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array, Sparse, as_index, entry_rows, norm, with_narrow_indices
from cvxlap.cg import ConjugateGradients
from cvxlap.coupling.definite import fill_is_small
from cvxlap.coupling.multigrid import Cycle, Hierarchy
from cvxlap.model.composite import stack_rows
from cvxlap.ties.base import CHUNK, Map, in_turn

_LONGEST_SUMMED = 6  # A row adds the square of its length to the matrix.
# Shares of a column's whole curvature that it must have on its own, from summed rows and from long ones. They
# damp a correction and leave the answer as it is.
_DAMPING, _LONG_DAMPING = 1e-14, 1e-10
_HUB = 10  # Times the root of the size. An ordering leaves a column with more neighbours until last.
_PEELS, _FEW_NEIGHBOURS = 3, 8  # The estimate of fill is far too high until such columns are gone.
_REDUCTION, _MOST_STEPS = 1e-2, 500  # Of conjugate gradients. The next correction takes up the rest.
# In steps under the diagonal alone: what a solve under multigrid costs, and what its levels do.
_MILD_STEPS, _LEVELS_IN_STEPS = 30, 300


class _Part:
    """Unknowns that no row joins to the others, with a factor of their own."""

    def __init__(self, upper: sp.csc_array, unknowns: Array) -> None:
        """The matrix's values must be their own places."""
        self._unknowns = as_index(unknowns)
        self._upper = upper.copy() if len(unknowns) == upper.shape[0] else upper[:, unknowns][unknowns]
        self._upper.sort_indices()
        self._places = as_index(self._upper.data.astype(upper.indptr.dtype))
        self._solver: qdldl.Solver | None = None

    def factor(self, upper: sp.csc_array) -> bool:
        self._upper.data = upper.data[self._places]
        if self._solver is not None:
            self._solver.update(self._upper, upper=True)
        else:
            with suppress(RuntimeError, ValueError):
                self._solver = qdldl.Solver(self._upper, upper=True)
        return self._solver is not None

    def solve(self, rhs: Array, solution: Array) -> None:
        assert self._solver is not None
        solution[self._unknowns] = self._solver.solve(rhs[self._unknowns])


def _parts(upper: sp.csc_array) -> list[_Part]:
    """Whole components, of about a chunk each. A graph's edges leave one for each entry of a node."""
    size = upper.shape[0]
    if size <= CHUNK:
        return [_Part(upper, np.arange(size))]
    component = connected_components(upper.T, directed=False)[1]
    counts = np.bincount(component)
    part = ((np.cumsum(counts) - counts) // (CHUNK // 2))[component]
    return [_Part(upper, np.flatnonzero(part == number)) for number in np.unique(part)]


class LinkSystem:
    def __init__(self, matrix: Sparse, hessian: Sparse) -> None:
        matrix.sum_duplicates()  # It sorts each row too. QDLDL crashes on an entry below the diagonal.
        self._width = width = matrix.shape[1]
        self._is_long = np.diff(matrix.indptr) > _LONGEST_SUMMED
        self._long = long = matrix[self._is_long]
        self._long_squared, self._height = sp.csr_array(long.power(2).T), long.shape[0]
        row, first, second, products = _pairs(matrix, ~self._is_long)
        size, upper = width + self._height, sp.triu(hessian, format="coo")
        steps = np.arange(size)
        above = np.concatenate([first, upper.row, long.indices, steps])
        beside = np.concatenate([second, upper.col, width + entry_rows(long), steps])
        self._upper, place = _triangle(above, beside, size)
        given = np.concatenate([upper.data, long.data])
        self._fixed = np.bincount(place[len(row) : len(row) + len(given)], given, self._upper.nnz)
        self._by_rho = sp.coo_array((products, (place[: len(row)], row)), (self._upper.nnz, matrix.shape[0]))
        self._iterates = not _can_factor(self._upper)
        self._parts = [] if self._iterates else _parts(self._upper)
        self._is_factored = False
        self._rhs = np.zeros(size)
        self._cycle: Cycle | None = None

    def factor(self, rho: Array, each: Map = in_turn) -> None:
        upper, width = self._upper, self._width
        upper.data = self._fixed + self._by_rho @ rho
        places, long = upper.indptr[1:] - 1, rho[self._is_long]
        own, by_long = upper.data[places[:width]], self._long_squared @ long
        self._diagonal = np.where(own + by_long > 0, own + by_long, 1)
        damping = _DAMPING * own + _LONG_DAMPING * by_long + (own + by_long == 0)
        upper.data[places] = np.concatenate([own + damping, -1 / long])
        self._long_rho, self._cycle, self._wasted = long, None, 0
        self._is_factored = not self._iterates and all(
            each(lambda at: self._parts[at].factor(upper), len(self._parts))
        )
        if not self._is_factored:  # After a pivot of zero, it iterates until the next rho.
            summed = upper[:width, :width]
            self._summed = with_narrow_indices(summed + sp.triu(summed, k=1).T)

    def _multiply(self, z: Array) -> Array:
        product = self._summed @ z
        if self._height:
            product += self._long.T @ (self._long_rho[:, None] * (self._long @ z))
        return product

    def _precondition(self, residual: Array) -> Array:
        return self._cycle(residual) if self._cycle else residual / self._diagonal[:, None]

    def solve(self, rhs: Array, each: Map = in_turn) -> Array:
        """Nearly, which is enough for a correction."""
        if self._is_factored:
            self._rhs[: len(rhs)], solution = rhs, np.empty(len(self._rhs))
            each(lambda at: self._parts[at].solve(self._rhs, solution), len(self._parts))
            return solution[: len(rhs)]
        if self._wasted > _LEVELS_IN_STEPS and self._cycle is None:
            # The weights change with rho, so no level outlasts it. Long rows count only by their diagonal.
            self._cycle = Cycle(
                Hierarchy(self._summed), 1.0, (self._diagonal - self._summed.diagonal())[:, None].clip(min=0)
            )
        run = ConjugateGradients(self._multiply, self._precondition, rhs[:, None])
        target = _REDUCTION * norm(run.preconditioned)
        steps = sum(
            1 for _ in takewhile(lambda _: norm(run.preconditioned) > target, islice(run, _MOST_STEPS))
        )
        self._wasted += 0 if self._cycle else max(steps - _MILD_STEPS, 0)
        return run.solution[:, 0]


def _pairs(matrix: Sparse, wanted: Array) -> tuple[Array, Array, Array, Array]:
    """Each product of two of a row's entries: the row, the lower and the higher column, and the product."""
    lengths, found = np.diff(matrix.indptr) * wanted, []
    for later in range(max(lengths.max(initial=0), 1)):
        rows = np.flatnonzero(lengths > later)
        starts = matrix.indptr[rows]
        for earlier in range(later + 1):
            one, other = starts + earlier, starts + later
            product = matrix.data[one] * matrix.data[other]
            found.append((rows, matrix.indices[one], matrix.indices[other], product))
    row, first, second, products = map(np.concatenate, zip(*found, strict=True))
    return row, first, second, products


def _triangle(above: Array, beside: Array, size: int) -> tuple[sp.csc_array, Array]:
    """The pattern with these rows and columns, and the place of each pair in it."""
    pattern = sp.csc_array((np.ones(len(above), bool), (above, beside)), (size, size))
    numbered = sp.csc_array(
        (np.arange(pattern.nnz, dtype=float), pattern.indices, pattern.indptr), pattern.shape
    )
    return numbered, numbered[above, beside].astype(np.intp)


def _can_factor(upper: sp.csc_array) -> bool:
    graph = stack_rows([upper.T], [0], upper.shape[0])
    graph.data[:] = 1
    graph = sp.csr_array(graph + graph.T)
    for _ in range(_PEELS):
        kept = np.diff(graph.indptr) <= _HUB * np.sqrt(graph.shape[0])
        if fill_is_small(graph if kept.all() else graph[kept][:, kept]):
            return True
        graph = _peeled(graph)
    return False


def _peeled(graph: Sparse) -> Sparse:
    """What is left once columns with few neighbours, no two of them adjacent, have been eliminated."""
    degree = np.diff(graph.indptr)
    rank = degree + np.random.default_rng(0).random(len(degree))
    gone = (degree <= _FEW_NEIGHBOURS) & (rank == np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1]))
    gone[np.argmax(degree)] = False
    through = graph[gone][:, ~gone]
    return sp.csr_array(graph[~gone][:, ~gone] + through.T @ through)
