"""Finds blocks with one *limit*, such as on risk or leverage, and moves it into their objective.

A limit is a second-order cone of fixed radius, or a *budget*: an inequality on private columns that each
bound two affine pieces from above, which is how CVXPY writes `norm1(x) <= c` and the like.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, totals
from cvxlap.kernels.composite.model import Composite, entry_rows, stack_rows
from cvxlap.kernels.composite.rows import Kind, RowFunctions, is_kinked, join_rows, make_rows


class _Epigraphs(NamedTuple):
    columns: Array
    rows: Array
    """For each column, its two pieces' rows and then its budget's."""
    gains: Array
    """The sizes of its coefficients in those."""


class Relaxation:
    """`model` holds each limit's terms as rows of weight one. It suits only nodes that have one limit."""

    def __init__(self, whole: Composite) -> None:
        self._whole, rows, owner = whole, whole.rows, whole.row_owner
        self._epigraphs = epigraphs = _find_epigraphs(whole)
        self._heads, self._inside = _find_balls(whole)
        budgets = np.unique(epigraphs.rows[:, 2])
        self.is_ball = whole.count(owner[self._heads]) > 0

        self.columns = np.setdiff1d(np.arange(len(whole.linear)), epigraphs.columns, assume_unique=True)
        matrix = whole.matrix[:, self.columns] if len(epigraphs.columns) else whole.matrix
        # t >= max(first, second) is second + max(first - second, 0).
        first, second = (_pieces(matrix, rows, epigraphs, side) for side in (0, 1))
        self._pieces, weights, hinge_owner = (
            (first, second),
            epigraphs.gains[:, 2],
            owner[epigraphs.rows[:, 2]],
        )
        hinges = make_rows(first[1] - second[1], upper=weights)
        self._slopes = weights @ second[0] + matrix[budgets].sum(axis=0)
        self._allowance = (
            whole.count(owner[self._heads], rows["offset"][self._heads] ** 2 / 2)
            - whole.count(owner[budgets], rows["offset"][budgets])
            - whole.count(hinge_owner, weights * second[1])
        )

        plain, kept = rows.copy(), np.ones(len(rows), bool)
        plain[self._inside] = make_rows(rows["offset"][self._inside], lower=-np.inf, upper=np.inf, delta=1)
        kept[self._heads] = kept[epigraphs.rows.ravel()] = False
        # Row numbers past the whole's own stand for the hinges.
        order = np.flatnonzero(np.r_[kept, np.ones(len(hinges), bool)])
        row_owner = np.concatenate([owner, hinge_owner])
        self._origin = order = order[np.argsort(row_owner[order], kind="stable")]
        self._in_limit = np.r_[self._inside, np.ones(len(hinges), bool)][order]
        self.model = replace(
            whole,
            linear=whole.linear[self.columns],
            quadratic=whole.quadratic[self.columns][:, self.columns],
            integrality=whole.integrality[self.columns],
            column_owner=whole.column_owner[self.columns],
            matrix=stack_rows([matrix, first[0] - second[0]], [0, 0], len(self.columns))[order],
            rows=join_rows([plain, hinges]).take(order),
            row_owner=row_owner[order],
            entry_column=np.searchsorted(self.columns, whole.entry_column),
        )

    def weighted(self, multipliers: Array) -> Composite:
        """The Lagrangian at one positive multiplier a node, but for a constant."""
        model, rows = self.model, self.model.rows.copy()
        factors = np.where(self._in_limit, multipliers[model.row_owner], 1)
        rows["upper"] *= factors
        rows["delta"] /= factors
        return replace(model, rows=rows, linear=model.linear + multipliers[model.column_owner] * self._slopes)

    @cached_property
    def _terms(self) -> tuple[Sparse, RowFunctions, Array]:
        model, members = self.model, self._in_limit
        return model.matrix[members], RowFunctions(model.rows.compress(members)), model.row_owner[members]

    def excess(self, z: Array) -> Array:
        """By how much each node exceeds its limit, as a share. It is nearly linear in the multiplier."""
        model, (matrix, functions, owner) = self.model, self._terms
        bent = totals(owner, functions.derivative(matrix @ z + functions.offset, 0), len(model.nodes))
        used = bent + model.count(model.column_owner, self._slopes * z)
        size = np.maximum(np.abs(self._allowance), 1e-3 * bent * ~self.is_ball) + 1e-300
        return np.where(
            self.is_ball, 1 - np.sqrt(size / (bent + 1e-100 * size)), (used - self._allowance) / size
        )

    def multiplier_scale(self, weight: Array, force: Array) -> Array:
        """A first guess, at which the limit's terms are about as strong as the others."""
        model, (matrix, _, owner) = self.model, self._terms
        rows, entries = model.rows.compress(self._in_limit), entry_rows(matrix)
        strength = np.abs(matrix.data) * np.where(
            rows["delta"][entries] > 0, np.abs(matrix.data), rows["upper"][entries]
        )
        others = np.where(self.is_ball[model.column_owner], weight, np.abs(force - model.linear))
        return (model.count(model.column_owner, others) + 1e-50) / (
            model.count(owner[entries], strength) + 1e-50
        )

    def columns_of_whole(self, z: Array) -> Array:
        whole = np.zeros(len(self._whole.linear))
        whole[self.columns] = z
        whole[self._epigraphs.columns] = np.maximum(*(matrix @ z + offset for matrix, offset in self._pieces))
        return whole

    def duals_of_whole(self, z: Array, y: Array, multipliers: Array) -> Array:
        """From the whole's columns, and the duals of the Lagrangian's rows."""
        whole, (_, rows, gains) = self._whole, self._epigraphs
        duals = np.zeros(len(whole.rows) + len(rows))
        duals[self._origin] = y
        duals, hinges = np.split(duals, [len(whole.rows)])
        by_row = multipliers[whole.row_owner]
        duals[self._inside] = (by_row * (whole.matrix @ z + whole.rows["offset"]))[self._inside]
        duals[self._heads] = -(by_row * whole.rows["offset"])[self._heads]
        duals[rows[:, 2]] = by_row[rows[:, 2]]
        duals[rows[:, 0]] = hinges / gains[:, 0]
        duals[rows[:, 1]] = (by_row[rows[:, 2]] * gains[:, 2] - hinges) / gains[:, 1]
        return duals


def has_one_limit(model: Composite) -> Array:
    """For each node."""
    limits = [np.zeros(0, int)]
    if np.any(model.rows["kind"] == Kind.SECOND_ORDER_CONE):
        limits.append(_find_balls(model)[0])
    if not model.coupled.all():
        limits.append(np.unique(_find_epigraphs(model).rows[:, 2]))
    return model.count(model.row_owner[np.concatenate(limits)]) == 1


def _find_balls(model: Composite) -> tuple[Array, Array]:
    """The first rows of the second-order cones of fixed radius, and a mask of their other rows."""
    rows, continues = model.rows, model.rows["continues"]
    head = (rows["kind"] == Kind.SECOND_ORDER_CONE) & ~continues & (np.diff(model.matrix.indptr) == 0)
    head &= (rows["offset"] < 0) & np.isfinite(rows["offset"])
    return np.flatnonzero(head), continues & head[~continues][np.cumsum(~continues) - 1]


def _find_epigraphs(model: Composite) -> _Epigraphs:
    matrix, rows = model.matrix, model.rows
    idle = ~model.coupled & (model.linear == 0) & (np.diff(model.quadratic.indptr) == 0)
    idle &= (model.integrality == 0) & (np.bincount(matrix.indices, minlength=len(idle)) == 3)
    unsorted = np.flatnonzero(idle[matrix.indices])
    entries = unsorted[np.lexsort((matrix.data[unsorted], matrix.indices[unsorted]))].reshape(-1, 3)
    row, gain = np.searchsorted(matrix.indptr, entries, "right") - 1, matrix.data[entries]
    inequality = is_kinked(rows) & (rows["lower"] == 0) & np.isinf(rows["upper"])
    alone = np.bincount(row.ravel(), minlength=len(rows)) == 1
    found = inequality[row].all(axis=1) & (gain[:, 1] < 0) & (gain[:, 2] > 0) & alone[row[:, :2]].all(axis=1)
    return _Epigraphs(matrix.indices[entries[found, 0]], row[found], np.abs(gain[found]))


def _pieces(matrix: Sparse, rows: Array, epigraphs: _Epigraphs, side: int) -> tuple[Sparse, Array]:
    members, scale = epigraphs.rows[:, side], 1 / epigraphs.gains[:, side]
    return sp.csr_array(matrix[members] * scale[:, None]), rows["offset"][members] * scale
