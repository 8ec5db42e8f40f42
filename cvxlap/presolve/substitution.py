"""Eliminates columns, each by an equality that holds it: `z = T @ reduced + t`.

The equality's dual is the one that leaves no gradient on its column.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from cvxlap.arrays import Array, Sparse, entry_rows, with_narrow_indices
from cvxlap.model.composite import Composite, stack_rows
from cvxlap.presolve.base import Reduction
from cvxlap.presolve.survey import CANCELLED, bounds, is_equality
from cvxlap.termination.kkt import absolute

LEAST_PIVOT = 0.1
"""Of the largest entry in its row. The column takes the others' errors over this."""


class _Matrices(NamedTuple):
    """What depends on the model's matrices alone."""

    given: Composite
    pivots: Array
    powers: list[Sparse]
    """The first, second, fourth and so on of `E`, in `eliminated = E @ eliminated + N @ reduced + c`."""
    on_kept: Sparse
    """`N`."""
    matrix: Sparse
    quadratic: Sparse


class Substitution(Reduction):
    """No column may be defined through itself."""

    def __init__(self, model: Composite, removed: Array, eliminated: Array) -> None:
        super().__init__(model, removed)
        self._eliminated, self._pattern = eliminated, model.matrix[removed]
        self.columns = np.delete(np.arange(len(model.linear)), eliminated)
        self._position = np.full(len(model.linear), -1)
        self._position[self.columns] = np.arange(len(self._position) - len(eliminated))
        self._known: _Matrices | None = None

    def _reduced(self, model: Composite) -> Composite | None:
        known, eliminated = self._known, self._eliminated
        if (
            known is None
            or known.given.matrix is not model.matrix
            or known.given.quadratic is not model.quadratic
        ):
            known = self._known = self._matrices(model)
        if known is None or not is_equality(model.rows[self.removed]).all():
            return None
        self._model = model
        self._shift = _solved(known.powers, -model.rows.offset[self.removed] / known.pivots)
        self._bounds = [each[eliminated] for each in bounds(model)]
        origin = np.zeros(len(self._position))
        origin[eliminated] = self._shift
        offset = model.rows.offset + model.matrix @ origin
        offset *= np.abs(offset) > CANCELLED * np.abs(model.rows.offset)
        slope = model.linear + model.quadratic @ origin if model.quadratic.nnz else model.linear
        constant, entries = model.constant.copy(), self._position[model.entry_column]
        constant[0] += (model.linear + slope)[eliminated] @ self._shift / 2
        return replace(
            model,
            constant=constant,
            linear=self.cost(slope)[0],
            quadratic=known.quadratic,
            integrality=model.integrality[self.columns],
            column_owner=model.column_owner[self.columns],
            matrix=known.matrix,
            rows=model.rows.changed(offset=offset)[self.rows],
            row_owner=model.row_owner[self.rows],
            entry_column=entries.clip(min=0),
            entry_sign=model.entry_sign * (entries >= 0),
        )

    def _matrices(self, model: Composite) -> _Matrices | None:
        rows, old, eliminated = model.matrix[self.removed], self._pattern, self._eliminated
        if not (np.array_equal(rows.indptr, old.indptr) and np.array_equal(rows.indices, old.indices)):
            return None
        row = entry_rows(rows)
        is_pivot = rows.indices == eliminated[row]
        pivots = rows.data[is_pivot]
        rows.data *= ~is_pivot / -pivots[row]
        if not LEAST_PIVOT * np.abs(rows.data).max() <= 1:
            return None
        rows.eliminate_zeros()
        powers = [rows[:, eliminated]]
        while powers[-1].nnz:
            powers.append(powers[-1] @ powers[-1])
        powers, on_kept, stays = powers[:-1], rows[:, self.columns], model.matrix[self.rows]
        width = on_kept.shape[1]
        # Only the definitions that are used are written out. A balance's would hold all earlier periods.
        uses = np.bincount(stays.indices, minlength=len(self._position)) + np.diff(model.quadratic.indptr)
        picks = sp.diags_array(1.0 * (uses[eliminated] > 0), format="csr")
        picks.eliminate_zeros()
        definitions = sp.csr_array(_solved_transposed(powers, picks).T @ on_kept)
        order = np.argsort(np.concatenate([self.columns, eliminated]))
        spread = stack_rows([sp.eye_array(width, format="csr"), definitions], [0, 0], width)[order]
        quadratic = sp.csr_array((width, width))
        if model.quadratic.nnz:
            quadratic = _product(sp.csr_array(spread.T), _product(model.quadratic, spread))
        return _Matrices(model, pivots, powers, on_kept, _product(stays, spread), quadratic)

    def cost(self, linear: Array) -> tuple[Array, float]:
        assert self._known is not None
        own = linear[self._eliminated]
        moved = _solved_transposed(self._known.powers, own) @ self._known.on_kept
        return linear[self.columns] + moved, float(own @ self._shift)

    def primal(self, z: Array) -> Array:
        """An eliminated column keeps to its bounds, and its equality takes the error."""
        assert self._known is not None
        whole, own = np.empty(len(self._position)), _solved(self._known.powers, self._known.on_kept @ z)
        own += self._shift
        own = own.clip(*self._bounds)
        whole[self.columns], whole[self._eliminated] = z, own
        return whole

    def dual(self, z: Array, y: Array, added_linear: Array) -> Array:
        assert self._known is not None
        model, known = self._model, self._known
        y = super().dual(z, y, added_linear)
        gradient = (model.linear + added_linear + model.quadratic @ z + y @ model.matrix)[self._eliminated]
        y[self.removed] = -_solved_transposed(known.powers, gradient) / known.pivots
        return y


def spanning_forest(heads: Array, tails: Array, root: int) -> tuple[Array, Array]:
    """The edges on shortest paths from the last vertex, and the vertex that each leads to."""
    shape = root + 1, root + 1
    graph = sp.csr_array((np.ones(len(heads)), (heads, tails)), shape)
    parent = breadth_first_order(graph, root, directed=False)[1]
    child = np.where(parent[heads] == tails, heads, np.where(parent[tails] == heads, tails, -1))
    reached, edges = np.unique(child, return_index=True)
    return edges[reached >= 0], reached[reached >= 0]


def _solved(powers: list[Sparse], rhs: Array) -> Array:
    """With `I - E`, whose inverse is `(I + E) (I + E**2) (I + E**4) ...`."""
    for power in powers:
        rhs = rhs + power @ rhs
    return rhs


def _solved_transposed(powers: list[Sparse], rhs: Any) -> Any:
    return _solved([power.T for power in powers], rhs)


def _product(left: Sparse, right: Sparse) -> Sparse:
    """Without the rounding that is left where terms cancel, which would count as a coefficient."""
    product = left @ right
    if product.nnz < (terms := np.diff(right.indptr)[left.indices].sum()) and terms:
        product = product.multiply(abs(product) > CANCELLED * (absolute(left) @ absolute(right)))
    product = with_narrow_indices(product)
    product.sum_duplicates()
    return product
