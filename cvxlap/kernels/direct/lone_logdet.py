"""The closed form of `logdet.py`, for nodes that have been read as rows, as all are where there are links."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxlap.arrays import Array, norm, totals
from cvxlap.functions.matrices import packed, side_of, triangle, unpacked
from cvxlap.functions.negated_log_det import NegatedLogDet
from cvxlap.functions.semidefinite_cone import SemidefiniteCone
from cvxlap.kernels.base import Kernel, Outcome
from cvxlap.kernels.composite import CompositeKernel, CompositeRecipe
from cvxlap.kernels.direct.logdet import LogDetRecipe
from cvxlap.kernels.profile import Profile
from cvxlap.model.composite import Composite

_ROUNDING = 1e-14


def is_lone_log_det(profile: Profile) -> Array:
    """The nodes that are a linear term and one `log_det` of all their entries, perhaps declared PSD."""
    model, (count, matrix) = profile.model, (profile.model.count, profile.model.matrix)
    rows, owner = model.rows, model.row_owner
    is_own, is_cone = (rows["kind"] == each.kind for each in (NegatedLogDet, SemidefiniteCone))
    fits = (count(owner[is_own & ~rows["continues"]]) == 1) & ~profile.integer & (profile.solver.name is None)
    fits &= profile.may_level
    if not fits.any():
        return fits
    picks = (np.diff(matrix.indptr) == 1) & (rows["offset"] == 0) & ~rows["limited"]
    fits &= count(owner[~(picks & (is_own | is_cone))]) == 0
    fits &= count(model.column_owner, np.diff(model.quadratic.indptr)) == 0
    own, cone = (np.flatnonzero(each & fits[owner]) for each in (is_own, is_cone))
    column, gain, width = (
        matrix.indices[matrix.indptr[own]],
        matrix.data[matrix.indptr[own]],
        len(model.linear),
    )
    # A level weight on the entries must be a level weight on the matrix.
    is_even = np.isclose(
        totals(column, gain**2, width), totals(model.entry_column, model.entry_sign**2, width)
    )
    fits &= count(model.column_owner[~is_even | (np.bincount(column, minlength=width) != 1)]) == 0
    # The same matrix in a cone adds nothing to the domain.
    first = np.searchsorted(owner[own], owner[cone])
    rank = np.arange(len(cone)) - np.searchsorted(owner[cone], owner[cone])
    twin = own.take(first + rank % profile.columns[owner[cone]].clip(min=1), mode="clip")
    differs = abs(matrix[cone] + matrix[twin]).sum(axis=1) + (
        rows["continues"][cone] != rows["continues"][twin]
    )
    return fits & (count(owner[cone], differs) == 0) & (count(owner[cone]) % profile.columns.clip(min=1) == 0)


class LoneLogDetRecipe(CompositeRecipe):
    name = LogDetRecipe.name
    needs_level_alpha = needs_level_rho = True

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        return LogDetRecipe.batches(profile.model.count(profile.model.entry_owner), owners)

    @property
    def cost(self) -> float:
        return 1e-4 + 2e-7 * len(self.model.linear)

    def stiffness(self) -> Array:
        """That of the multiple of the identity which suits the linear term."""
        recipe = _closed_form(self.model)[0]
        costs = recipe.linear.reshape(len(recipe.nodes), -1)
        side = round(costs.shape[1] ** 0.5)
        return (costs[:, :: side + 1].mean(axis=1) ** 2 / recipe.weight)[self.model.entry_owner]

    def build(self, previous: Kernel | None) -> CompositeKernel:
        return _LoneLogDetKernel(self.model)


def _closed_form(model: Composite) -> tuple[LogDetRecipe, Array, Array]:
    """Also gives the column and the gain of each of its entries."""
    own = model.rows["kind"] == NegatedLogDet.kind
    places = model.matrix.indptr[:-1][own]
    column, gain = model.matrix.indices[places].astype(np.intp), model.matrix.data[places]
    linear = unpacked((model.linear[column] / gain).reshape(len(model.nodes), -1))
    weight = model.rows["weight"][own & ~model.rows["continues"]]
    return LogDetRecipe(model.nodes, linear.ravel(), weight, packed=True), column, gain


class _LoneLogDetKernel(CompositeKernel):
    def __init__(self, model: Composite) -> None:
        super().__init__(model)
        self.update_linear(model)

    def update_linear(self, model: Composite) -> None:
        recipe, self._order, self._gain = _closed_form(model)
        _, scale, place = triangle(side_of(len(self._order) // len(model.nodes)))
        whole = self._order.reshape(len(model.nodes), -1)[:, place.ravel()].ravel()
        is_unscaled = np.allclose(self._gain.reshape(len(model.nodes), -1), scale, rtol=_ROUNDING, atol=0)
        self._is_direct = (
            is_unscaled and np.array_equal(whole, self._column) and bool(np.all(self._sign == 1))
        )
        """The entries are the matrices as they lie, so nothing needs to be gathered."""
        self._inner = replace(recipe, packed=not self._is_direct).start()
        self._prepared_for: Array | None = None

    def prox(self, v: Array, alpha: Array, tolerance: float) -> Outcome:
        if not self._is_direct:
            return super().prox(v, alpha, tolerance)
        self._outcome = self._inner.prox(v, alpha, tolerance)
        return self._outcome

    def minimize(self, weight: Array, rhs: Array, tolerance: float) -> tuple[Array, float, float]:
        if weight is not self._prepared_for:
            self._rho, self._prepared_for = weight[self._order] / self._gain**2, weight
        found = self._inner.prox(rhs[self._order] / (self._gain * self._rho), self._rho, tolerance)
        self._z = z = np.empty(len(weight))
        z[self._order] = found.x / self._gain
        return z, found.objective, found.error / norm(self._rho * found.x)

    def check_bounded(self) -> None:
        self._inner.check_bounded()

    def details(self) -> tuple[Array, Array]:
        if self._is_direct:
            self._z = np.empty(self._width)
            self._z[self._column] = self._outcome.x
        model, duals = self.posed, np.zeros(len(self.posed.rows))
        is_own = model.rows["kind"] == NegatedLogDet.kind
        inverses = np.linalg.inv(unpacked((self._gain * self._z[self._order]).reshape(len(model.nodes), -1)))
        duals[is_own] = -model.rows["weight"][is_own] * packed(inverses).ravel()
        return self._z, duals
