"""Makes one equality of two inequalities that leave no room between them. They share its dual."""

from dataclasses import replace
from typing import Self

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.piecewise import is_inequality
from cvxlap.functions.rows import join_rows, make_rows
from cvxlap.model.composite import Composite
from cvxlap.presolve.base import RowRemoval
from cvxlap.presolve.parallel import compare
from cvxlap.presolve.survey import Survey, knots


class PairedInequalities(RowRemoval):
    name = "paired inequalities"

    def __init__(self, model: Composite, removed: Array, partners: Array) -> None:
        super().__init__(model, removed)
        self._partners = partners

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        model, (rows, group) = survey.model, survey.parallel
        twos = rows[np.bincount(group)[group] == 2].reshape(-1, 2)  # Duplicates have gone before.
        one, other = twos[np.isclose(*knots(model, twos.T)[1])].T
        are_paired = _pairing(model, one, other)[0]
        are_bounds = survey.lengths[one] == 1  # Those are best left so, unless their columns can go.
        are_paired &= ~are_bounds | survey.is_worth(np.sum(are_paired & are_bounds))
        return cls(model, one[are_paired], other[are_paired]) if are_paired.any() else None

    def _holds(self, model: Composite) -> bool:
        are_paired, self._ratio = _pairing(model, self.removed, self._partners)
        return bool(are_paired.all())

    def _reduced(self, model: Composite) -> Composite | None:
        if (reduced := super()._reduced(model)) is None:
            return None
        order = np.arange(len(model.rows))
        order[self._partners] = len(order) + np.arange(len(self._partners))
        equalities = make_rows(model.rows.offset[self._partners], lower=-np.inf, upper=np.inf)
        return replace(reduced, rows=join_rows([model.rows, equalities])[order[self.rows]])

    def dual(self, z: Array, y: Array, added_linear: Array) -> Array:
        y = super().dual(z, y, added_linear)
        y[self.removed] = (y[self._partners] / self._ratio).clip(min=0)
        y[self._partners] = y[self._partners].clip(min=0)
        return y


def _pairing(model: Composite, one: Array, other: Array) -> tuple[Array, Array]:
    """Which of these leave no room, and the ratios of their coefficients."""
    (ratio, excess), is_one_sided = compare(model, one, other), is_inequality(model.rows)
    return is_one_sided[one] & is_one_sided[other] & (ratio < 0) & (excess == 0), ratio
