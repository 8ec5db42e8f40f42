"""Removes the inequalities that hold everywhere within the columns' bounds. Their duals are zero."""

from typing import Self

import numpy as np

from cvxlap.arrays import Array, entry_rows, totals
from cvxlap.functions.piecewise import is_inequality
from cvxlap.model.composite import Composite
from cvxlap.presolve.base import RowRemoval
from cvxlap.presolve.survey import Survey, bounds


class RedundantRows(RowRemoval):
    name = "constraints that cannot bind"

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        model = survey.model
        rows = np.flatnonzero(is_inequality(model.rows) & (survey.lengths > 1))
        if not len(rows):
            return None
        matrix, limits = model.matrix, bounds(model)
        for ends in (matrix.indptr[:-1], matrix.indptr[1:] - 1):  # Two entries rule most rows out.
            rows = rows[np.isfinite(_largest(matrix.data[ends[rows]], matrix.indices[ends[rows]], *limits))]
        rows = rows[_highest(model, rows, *limits) <= 0] if len(rows) else rows
        return cls(model, rows) if len(rows) else None

    def _holds(self, model: Composite) -> bool:
        rows = self.removed
        is_joint = is_inequality(model.rows)[rows] & (np.diff(model.matrix.indptr)[rows] != 1)  # No bound.
        return bool(np.all(is_joint & (_highest(model, rows, *bounds(model)) <= 0)))


def _highest(model: Composite, rows: Array, lower: Array, upper: Array) -> Array:
    matrix = model.matrix[rows]
    terms = _largest(matrix.data, matrix.indices, lower, upper)
    return totals(entry_rows(matrix), terms, len(rows)) + model.rows.offset[rows]


def _largest(gains: Array, columns: Array, lower: Array, upper: Array) -> Array:
    return gains * np.where(gains > 0, upper[columns], lower[columns])
