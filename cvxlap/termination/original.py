"""Measures a presolved model's point in the original, where rows and costs have other terms to go by."""

from dataclasses import replace

import numpy as np

from cvxlap.arrays import Array
from cvxlap.model.composite import Composite
from cvxlap.termination.kkt import Conditions, Postsolved
from cvxlap.termination.rows import RowTerms
from cvxlap.termination.sizes import Lengths, floors


class Original:
    """It follows the model's linear costs and offsets."""

    def __init__(self, model: Composite, noise: float) -> None:
        self._model, self._lengths, self._noise = model, Lengths(model), noise
        # With no entries, each column is sized by its neighbours too.
        self._conditions = Conditions(replace(model, entry_sign=0 * model.entry_sign), noise)

    def fits(self, model: Composite, noise: float) -> bool:
        is_alike = model.matrix is self._model.matrix and model.rows.table is self._model.rows.table
        return is_alike and noise == self._noise

    def measure(self, q: Array, b: Array, z: Array, like: Array, constant: float) -> Postsolved:
        """`like` has the largest of each column's variable."""
        floor = floors(like, self._lengths.shortest(q, b))
        sums = self._conditions.balance(q, b, z, np.zeros(len(b)), floor).sums
        return Postsolved(sums.violation, sums.terms, constant)


def breaks(model: Composite, z: Array) -> bool:
    """Whether any of the model's constraints is broken at all."""
    rows, u = RowTerms(model.rows), model.matrix @ z + model.rows.offset
    rows.values(u)
    return bool(rows.outside(u).any())
