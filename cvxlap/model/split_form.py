"""A model as `quadratic(z) + g(matrix @ z + offset)`, where `g` has a prox."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, as_index, entrywise_square
from cvxlap.functions.base import trait
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import is_square
from cvxlap.functions.sums import RowFunctions
from cvxlap.model.absorbed import Absorbed, find_shared_kinks
from cvxlap.model.composite import Composite, stack_rows
from cvxlap.model.folding import Folded
from cvxlap.model.subdifferential import Subdifferential, build_breakpoints


class SplitForm:
    """Its rows are those of the model's functions, then one for each column with bounds or kinks."""

    def __init__(self, model: Composite) -> None:
        pairs = find_shared_kinks(model)
        self.folded = folded = Folded(model, but=pairs[0])
        width, is_squared = len(model.linear), is_square(model.rows) & ~model.rows["limited"] & ~folded.mask
        self.is_kept = ~folded.mask & ~is_squared
        self.is_kept[pairs[0]] = False
        self.absorbed = Absorbed(model, pairs, self.is_kept) if len(pairs[0]) else None
        self.rows = rows = model.rows[self.is_kept]
        self.functions, self.own = RowFunctions(rows), slice(len(rows))

        column, *kinks = folded.kinks
        has_steps = np.isfinite(folded.lower) | np.isfinite(folded.upper)
        has_steps[column] = True
        self.stepped, self.steps = np.flatnonzero(has_steps), slice(len(rows), None)
        count, place = len(self.stepped), np.cumsum(has_steps) - 1
        self.subdifferential = Subdifferential(
            build_breakpoints(folded.lower[has_steps], folded.upper[has_steps], (place[column], *kinks))  # type: ignore[arg-type]
        )
        picks = sp.csr_array((np.ones(count), self.stepped, np.arange(count + 1)), (count, width))
        self.matrix = stack_rows([_rows_of(model.matrix, self.is_kept), picks], [0, 0], width)
        self.offset = np.pad(rows["offset"], (0, count))
        self.owner = np.concatenate([model.row_owner[self.is_kept], model.column_owner[has_steps]])
        self.begins_run = np.pad(
            ~rows["continues"] | trait(rows, "takes_uneven_rho"), (0, count), constant_values=True
        )
        self.run = np.cumsum(self.begins_run) - 1
        """The rows of one share their `rho`."""
        self.heads = np.flatnonzero(rows["kind"] == Limit.kind)
        self.fixed = self.heads[np.diff(self.matrix.indptr)[self.heads] == 0]
        """The heads that are constants, which a projection must leave as they are."""

        squares, matrix = model.rows[is_squared], _rows_of(model.matrix, is_squared)
        root = 1 / np.sqrt(squares["delta"])
        gains = matrix.data * np.repeat(root, np.diff(matrix.indptr))
        self.squares = sp.csr_array((gains, matrix.indices, matrix.indptr), matrix.shape)
        self._square_offset = root * squares["offset"]
        self._data_slope = folded.linear + self._square_offset @ self.squares
        diagonal = model.quadratic.diagonal()
        self.diagonal = diagonal + folded.curvature
        self.cross = sp.csr_array(model.quadratic - sp.diags_array(diagonal))
        """The Hessian is this, plus `diagonal`, plus the Gram matrix of `squares`."""
        self._stepped = as_index(self.stepped)
        self.update_linear(model)

    def update_linear(self, model: Composite) -> None:
        self.model, self.slope = model, model.linear + self._data_slope

    @cached_property
    def squared(self) -> Sparse:
        """The matrix with each entry squared."""
        return entrywise_square(self.matrix)

    @cached_property
    def curvature(self) -> Array:
        """The Hessian's diagonal."""
        return self.diagonal + np.ones(self.squares.shape[0]) @ entrywise_square(self.squares)

    def value(self, z: Array, u: Array) -> float:
        """With the functions taken at `u`, which is in their domains."""
        model, squares = self.model, self.squares @ z + self._square_offset
        value = z @ model.linear + self.folded.cost(z) + squares @ squares / 2
        if model.quadratic.nnz:
            value += z @ (model.quadratic @ z) / 2
        if self.absorbed:
            value += self.absorbed.value(u)
        return float(value + self.functions.values(u[self.own]).sum())

    def model_duals(self, z: Array, y: Array) -> Array:
        """One for each of the model's rows."""
        duals, subgradient = np.zeros(len(self.is_kept)), np.zeros(len(z))
        subgradient[self._stepped] = y[self.steps]
        duals[self.is_kept], duals[self.folded.mask] = y[self.own], self.folded.duals(z, subgradient)
        if self.absorbed:
            self.absorbed.share_out(duals)
        return duals


def _rows_of(matrix: Sparse, wanted: Array) -> Sparse:
    return matrix if wanted.all() else matrix[wanted]
