"""Removes each linear constraint that a parallel one implies. Its dual is zero."""

from typing import Self

import numpy as np

from cvxlap.arrays import Array
from cvxlap.model.composite import Composite
from cvxlap.presolve.base import RowRemoval
from cvxlap.presolve.parallel import compare
from cvxlap.presolve.survey import Survey, first_of_each, is_equality, knots


class DuplicateRows(RowRemoval):
    name = "duplicate rows"

    def __init__(self, model: Composite, removed: Array, stronger: Array) -> None:
        super().__init__(model, removed)
        self._stronger = stronger

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        model, (rows, group) = survey.model, survey.parallel
        if not len(rows):
            return None
        (gains, limits), is_equal = knots(model, rows), is_equality(model.rows)[rows]
        # An equality speaks for its whole group, and otherwise the tightest inequality for its side.
        side = 2 * group + (gains > 0) * (np.bincount(group, is_equal) == 0)[group]
        crowded = np.flatnonzero(np.bincount(side)[side] > 1)
        rows, side = rows[crowded], np.unique(side[crowded], return_inverse=True)[1]
        best = first_of_each(side, ~is_equal[crowded], (np.sign(gains) * limits)[crowded], rows)
        stronger = rows[best][side]
        is_implied = (rows != stronger) & _are_implied(model, rows, stronger)
        return cls(model, rows[is_implied], stronger[is_implied]) if is_implied.any() else None

    def _holds(self, model: Composite) -> bool:
        return bool(_are_implied(model, self.removed, self._stronger).all())


def _are_implied(model: Composite, rows: Array, stronger: Array) -> Array:
    (ratio, excess), is_equal = compare(model, rows, stronger), is_equality(model.rows)
    by_equality = is_equal[stronger] & np.isfinite(ratio)
    return np.where(is_equal[rows], by_equality & (excess == 0), (by_equality | (ratio > 0)) & (excess <= 0))
