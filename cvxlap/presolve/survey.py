"""The facts about a model that several reductions read."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.piecewise import is_constraint, is_inequality
from cvxlap.functions.rows import by_record
from cvxlap.model.composite import Composite

CANCELLED = 1e-13
"""A sum that is below this share of its terms is their rounding."""
_FEWEST = 0.04  # Of the columns. Eliminating fewer saves less than checking the original model again costs.


class Parallel(NamedTuple):
    """Linear constraints in groups that seem to differ only by a factor and an offset."""

    rows: Array
    group: Array
    """It does not decrease."""


class Survey:
    def __init__(
        self, model: Composite, pinned: Array, variable: Array, elsewhere: Callable[[], float] = float
    ) -> None:
        """The `pinned` columns must stay. `variable` numbers each one's among the user's, or is zero.

        `elsewhere` gives the longest length in any other models that hold these columns.
        """
        self.model, self.pinned, self.variable, self.elsewhere = model, pinned, variable, elsewhere

    def is_worth(self, eliminated: int) -> bool:
        return eliminated >= _FEWEST * len(self.model.linear)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.model.matrix.indptr)

    @cached_property
    def uses(self) -> Array:
        """Each column's nonzeros."""
        matrix, quadratic = self.model.matrix, self.model.quadratic
        return np.bincount(matrix.indices, minlength=matrix.shape[1]) + 2 * np.diff(quadratic.indptr)

    @cached_property
    def equalities(self) -> Array:
        return np.flatnonzero(is_equality(self.model.rows))

    @cached_property
    def parallel(self) -> Parallel:
        """Such rows have the same product with a random vector, over their first entry."""
        matrix, rows = self.model.matrix, np.flatnonzero(is_linear(self.model.rows))
        rows = np.concatenate([rows[self.lengths[rows] > 1], self._crowded(rows[self.lengths[rows] == 1])])
        if len(rows) < 2:
            return Parallel(rows[:0], rows[:0])
        probe = np.random.default_rng(0).uniform(1, 2, matrix.shape[1])
        hashes = (matrix @ probe)[rows] / matrix.data[matrix.indptr[rows]]
        order = np.argsort(hashes)
        hashes = hashes[order]
        is_first = np.append(True, np.diff(hashes) > 100 * CANCELLED * np.abs(hashes[1:]))
        has_company = ~(is_first & np.append(is_first[1:], True))
        return Parallel(rows[order[has_company]], np.cumsum(is_first[has_company]) - 1)

    def _crowded(self, rows: Array) -> Array:
        """Of these rows on one column, all but the usual lower and upper bound that leave it room."""
        model, (gains, limits) = self.model, knots(self.model, rows)
        column, is_equal = model.matrix.indices[model.matrix.indptr[rows]], is_equality(model.rows)[rows]
        count, signs = np.bincount(column), np.sign(gains)
        if count.max(initial=0) < 2:
            return rows[:0]
        sides = np.bincount(column, signs + 3 * is_equal)
        room = np.bincount(column, signs * limits - CANCELLED / 2 * np.abs(limits))
        return rows[((count > 1) & ~((count == 2) & (sides == 0) & (room > 0)))[column]]


@by_record
def is_linear(rows: Array) -> Array:
    """The linear constraints."""
    return is_constraint(rows) & ~rows["limited"]


@by_record
def is_equality(rows: Array) -> Array:
    return is_linear(rows) & np.isinf(rows["lower"]) & np.isinf(rows["upper"])


def knots(model: Composite, rows: Array) -> tuple[Array, Array]:
    """Each row's first entry, and where the row is zero once it is divided by that."""
    gains = model.matrix.data[model.matrix.indptr[rows]]
    return gains, 0.0 - model.rows.offset[rows] / gains


def bounds(model: Composite) -> tuple[Array, Array]:
    """The lower and the upper ones of each column, from the inequalities that hold no other."""
    matrix = model.matrix
    rows = np.flatnonzero(is_inequality(model.rows) & (np.diff(matrix.indptr) == 1))
    (gains, limits), columns = knots(model, rows), matrix.indices[matrix.indptr[rows]]
    lower, upper = np.full(matrix.shape[1], -np.inf), np.full(matrix.shape[1], np.inf)
    np.maximum.at(lower, columns[gains < 0], limits[gains < 0])
    np.minimum.at(upper, columns[gains > 0], limits[gains > 0])
    return lower, upper


def first_of_each(group: Array, *keys: Array) -> Array:
    """The place of each group's least member, by the first key and then by the next."""
    order = np.lexsort((*keys[::-1], group))
    return order[np.diff(group[order], prepend=-1) > 0]


def is_contradictory(model: Composite) -> bool:
    """Whether bounds cross, or a linear constraint on no column is broken."""
    rows, (lower, upper) = model.rows[np.diff(model.matrix.indptr) == 0], bounds(model)
    is_broken = is_linear(rows) & ((rows.offset > 0) | (is_equality(rows) & (rows.offset < 0)))
    return bool(is_broken.any() or np.any(lower > upper))
