"""Costs with a kink that a limit's term has too, as a spread has beside a limit on turnover.

One row serves both. The prox of their sum is that of the cost, and then the projection on the limit.
"""

from copy import copy

import numpy as np

from cvxlap.arrays import Array, as_index
from cvxlap.functions.piecewise import is_hinge, shrunk
from cvxlap.model.composite import Composite


class Absorbed:
    """Its methods take vectors on the model's rows that are kept."""

    def __init__(self, model: Composite, pairs: tuple[Array, Array, Array], is_kept: Array) -> None:
        self._costs, self._terms, self._sign = pairs
        self._places, rows = (np.cumsum(is_kept) - 1)[self._terms], model.rows[self._costs]
        self._at = as_index(self._places)
        ends = self._sign * rows["lower"], self._sign * rows["upper"]
        self._lower, self._upper = np.minimum(*ends), np.maximum(*ends)

    def within(self, span: slice) -> "Absorbed | None":
        """For `prox` on that stretch of the rows, if it has any."""
        part, is_inside = copy(self), (self._places >= span.start) & (self._places < span.stop)
        part._at = as_index(self._places[is_inside] - span.start)
        part._lower, part._upper = self._lower[is_inside], self._upper[is_inside]
        return part if is_inside.any() else None

    def prox(self, v: Array, rho: Array) -> Array:
        v = v.copy()
        v[self._at] = shrunk(v[self._at], self._lower, self._upper, rho[self._at])
        return v

    def value(self, u: Array) -> float:
        return float(np.maximum(self._lower * u[self._at], self._upper * u[self._at]).sum())

    def of_terms(self, y: Array) -> Array:
        """The duals without the costs' shares."""
        y = y.copy()
        y[self._at] -= y[self._at].clip(self._lower, self._upper)
        return y

    def share_out(self, duals: Array) -> None:
        """In place, on all the model's rows."""
        share = duals[self._terms].clip(self._lower, self._upper)
        duals[self._costs] = self._sign * share
        duals[self._terms] -= share


def find_shared_kinks(model: Composite) -> tuple[Array, Array, Array]:
    """The costs' rows, the terms' rows, and the signs by which they differ."""
    rows, matrix, table = model.rows, model.matrix, model.rows.table
    kinds = [is_hinge(table) & (table["limited"] == each) for each in (False, True)]
    if not all(each.any() for each in kinds):
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    costs, terms = (np.flatnonzero(rows.spread(each)) for each in kinds)
    hashes = matrix @ np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
    keys = np.sign(hashes) * (hashes + 1j * rows.offset)
    _, one, other = np.intersect1d(keys[costs], keys[terms], return_indices=True)
    costs, terms = costs[one[np.argsort(other)]], terms[np.sort(other)]
    sign = np.sign(hashes[costs] * hashes[terms])
    differs = abs(matrix[costs] - matrix[terms].multiply(sign[:, None])) @ np.ones(matrix.shape[1])
    is_same = (differs == 0) & (sign != 0)
    return costs[is_same], terms[is_same], sign[is_same]
