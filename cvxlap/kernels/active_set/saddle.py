"""A batch of nodes' optimality conditions, laid out as `0 in F(w) + stairs'(w)`.

`w` has a line of slots for each node: its columns, then the duals of its *dualized* rows, each
padded with slots fixed at zero. The other rows are smooth and enter `F` by their gradient.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, totals
from cvxlap.functions.piecewise import is_kinked
from cvxlap.kernels.active_set.smooth import SmoothPoint, smooth_terms
from cvxlap.model.composite import Composite
from cvxlap.model.folding import Folded
from cvxlap.model.lines import Lines, RowSet
from cvxlap.model.subdifferential import Subdifferential, build_breakpoints


class Evaluation(NamedTuple):
    residual: Array
    """`F(w)` for the blocks alone, without the proximal term."""
    gradient_scale: Array
    """By column, the size of the terms that make up its residual."""
    smooth: SmoothPoint
    dualized_arguments: Array


class Saddle:
    def __init__(self, model: Composite, dualize_all: bool) -> None:
        self.folded = folded = Folded(model)
        self.columns = Lines(model.column_owner, len(model.nodes))
        self.is_dualized = ~folded.mask & (dualize_all | is_kinked(model.rows))
        self.dualized = RowSet(model, self.is_dualized, self.columns)
        self.smooth = smooth_terms(RowSet(model, ~folded.mask & ~self.is_dualized, self.columns))
        self.width = self.columns.shape[1]
        self.shape = len(model.nodes), self.width + self.dualized.lines.shape[1]
        self.delta, self.offset = (
            self.dualized.lines.padded(self.dualized.rows[f]) for f in ("delta", "offset")
        )
        self._separable = self.columns.padded(folded.curvature)
        self.curvature = self._separable + self.columns.padded(model.quadratic.diagonal())
        """The diagonal of the Hessian, without the smooth rows."""

        self.contradictory = model.count(model.column_owner, folded.contradictory) > 0
        lower = self.slots(folded.lower, self.dualized.rows["lower"])
        upper = self.slots(folded.upper, self.dualized.rows["upper"])
        column, knot, left, right = folded.kinks
        slot = model.column_owner[column] * self.shape[1] + self.columns.rank[column]
        breakpoints = build_breakpoints(lower.ravel(), upper.ravel(), (slot, knot, left, right))
        self.subdifferential = Subdifferential(breakpoints.reshape(-1, *self.shape))
        self._data_scale = self.columns.padded(totals(column, right - left, len(model.linear)))
        self._data_scale += self.smooth.rounding_scale()
        self.update_linear(model)

    @cached_property
    def column_units(self) -> Array:
        """Squared, over the node's largest. Damped in these, a large feature freezes no small one."""
        rows = self.dualized.dense
        sizes = np.einsum("nij,nij->nj", rows, rows)
        sizes *= self.columns.padded(self.model.coupled)  # The others are in like units already.
        return np.where(sizes > 0, sizes / (sizes.max(axis=1, keepdims=True) + 1e-300), 1)

    def update_linear(self, model: Composite) -> None:
        self.model = model
        self._linear = self.columns.padded(model.linear + self.folded.linear)
        self.fixed_scale = self._data_scale + np.abs(self._linear)

    def slots(self, columns: Array, duals: Array) -> Array:
        """`w` from flat values."""
        return np.concatenate([self.columns.padded(columns), self.dualized.lines.padded(duals)], axis=1)

    def evaluate(self, w: Array) -> Evaluation:
        z, y = w[:, : self.width], w[:, self.width :]
        terms, smooth, dualized = [], SmoothPoint(np.zeros(0), value=0.0), np.zeros(0)
        residual, gradient_scale = np.empty(self.shape), self.fixed_scale
        if self.model.quadratic.nnz:
            terms.append(self.columns.padded(self.model.quadratic @ self.columns.flat(z)))
        if len(self.smooth.rows):
            smooth = self.smooth.at(z)
            terms.append(smooth.gradient)
        if y.size:
            dualized = self.dualized.times(z) + self.dualized.functions.offset
            terms.append(self.dualized.gradient(self.dualized.lines.flat(y)))
            residual[:, self.width :] = self.delta * y - self.dualized.lines.padded(dualized)
        gradient = self._linear + self._separable * z
        for term in terms:
            gradient += term
            gradient_scale = gradient_scale + np.abs(term)
        residual[:, : self.width] = gradient
        return Evaluation(residual, gradient_scale, smooth, dualized)

    def value(self, z: Array, dualized_arguments: Array) -> float:
        """`f` at flat columns, without the smooth rows."""
        model = self.model
        value = z @ model.linear + self.folded.cost(z)
        if model.quadratic.nnz:
            value += 0.5 * z @ (model.quadratic @ z)
        if len(self.dualized):
            value += self.dualized.functions.values(dualized_arguments).sum()
        return float(value)
