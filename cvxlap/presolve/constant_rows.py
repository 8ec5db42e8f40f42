"""Removes piecewise rows that no column can change: constant costs, and constraints that always hold."""

from dataclasses import replace
from typing import Self

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.piecewise import Piecewise
from cvxlap.functions.rows import Rows, by_record
from cvxlap.model.composite import Composite
from cvxlap.presolve.base import RowRemoval
from cvxlap.presolve.survey import Survey


class ConstantRows(RowRemoval):
    name = "constant rows"

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        rows = survey.model.rows
        found = np.flatnonzero(_is_constant(rows, survey.lengths))
        found = found[np.isfinite(_slopes(rows[found]))]
        return cls(survey.model, found) if len(found) else None

    def _holds(self, model: Composite) -> bool:
        rows, lengths = model.rows[self.removed], np.diff(model.matrix.indptr)[self.removed]
        self._duals = _slopes(rows)
        return bool(np.all(_is_constant(rows, lengths) & np.isfinite(self._duals)))

    def _reduced(self, model: Composite) -> Composite | None:
        if (reduced := super()._reduced(model)) is None:
            return None
        rows, constant = model.rows[self.removed], model.constant.copy()
        constant[0] += self._duals @ (rows.offset - rows["delta"] * self._duals / 2)
        return replace(reduced, constant=constant)

    def dual(self, z: Array, y: Array, added_linear: Array) -> Array:
        y = super().dual(z, y, added_linear)
        y[self.removed] = self._duals
        return y


def _is_constant(rows: Rows, lengths: Array) -> Array:
    return _is_piecewise(rows) & ((lengths == 0) | _is_switched_off(rows))


@by_record
def _is_piecewise(rows: Array) -> Array:
    return (rows["kind"] == Piecewise.kind) & ~rows["limited"]


@by_record
def _is_switched_off(rows: Array) -> Array:
    return (rows["lower"] == 0) & (rows["upper"] == 0)


def _slopes(rows: Rows) -> Array:
    """At the offsets. That of a broken constraint is infinite."""
    return np.where(rows.offset == 0, 0, rows.offset / rows["delta"]).clip(rows["lower"], rows["upper"])
