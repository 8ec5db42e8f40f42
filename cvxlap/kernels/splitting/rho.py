"""The units and the range of `rho` for a batch of blocks. Each node is a group."""

import numpy as np

from cvxlap.admm.rho import RANGE, Rho
from cvxlap.arrays import Array, SegmentSums
from cvxlap.functions.piecewise import is_kinked
from cvxlap.model.split_form import SplitForm
from cvxlap.stiffness import DEEPEST_NESTING, reciprocal


class BlockRho(Rho):
    EQUALITY = 1e3

    def __init__(self, form: SplitForm, weight: Array) -> None:
        self._form, rows, count = form, form.rows, len(form.model.nodes)
        firsts, self._terms = np.flatnonzero(form.begins_run), np.flatnonzero(rows["limited"])
        self._head_of_term = form.heads[np.searchsorted(form.heads, self._terms) - 1]
        self._by_head = SegmentSums(self._head_of_term, len(form.run))
        self._by_owner = SegmentSums(form.model.column_owner, count)
        self._by_run = SegmentSums(form.run, len(firsts))
        self._given = (form.curvature + weight) * form.model.coupled, form.curvature
        self._first_weight, self._slopes = self._by_owner(weight), np.ones(len(self._terms))
        self._measure_units()
        is_equality = is_kinked(rows) & np.isinf(rows["lower"]) & np.isinf(rows["upper"])
        is_equality = np.pad(is_equality, (0, len(form.stepped)))[firsts]
        super().__init__(form.run, self._unit, form.owner[firsts], count, is_equality)

    def _measure_units(self) -> None:
        """Walk outwards from the coupled columns. A row's unit is the stiffness that it meets in them."""
        form, (stiffness, curvature) = self._form, self._given
        stiffness, unit = stiffness.copy(), np.zeros(np.count_nonzero(form.begins_run))
        for _ in range(DEEPEST_NESTING):
            inverse = form.squared @ reciprocal(stiffness)
            if len(self._terms):
                inverse += self._by_head(self._slopes**2 * inverse[self._terms])
            sums, counts = self._by_run(inverse), self._by_run(1.0 * (inverse > 0))
            unit = np.where(unit > 0, unit, counts * reciprocal(sums))
            if stiffness.all():
                break
            reached = np.where(stiffness > 0, stiffness, unit[form.run] @ form.squared)
            reached += curvature * ((stiffness == 0) & (reached > 0))
            if np.array_equal(reached, stiffness):  # The rest have no tie to what is known.
                reached = np.where(stiffness > 0, stiffness, np.where(curvature > 0, curvature, 1))
            stiffness = reached
        self.stiffness, self._unit = np.where(stiffness > 0, stiffness, 1), np.where(unit > 0, unit, 1)
        """Of each column."""
        self.unit = self._unit[form.run]

    def borrow(self, other: "BlockRho") -> None:
        """Start from the values that the same rows had under older data."""
        self._rho, self.value, self._has_followed = other._rho, other.value, other._has_followed
        counts = np.bincount(self._group, minlength=len(self.level)).clip(min=1)
        self.level = other.level * np.exp(self._by_group(np.log(other._unit / self._unit)) / counts)

    def follow(self, weight: Array, z: Array, u: Array, y: Array) -> bool:
        """`update`, at these proximal weights and columns. A limit's units follow its terms' slopes."""
        if len(self._terms) and self._marker is not None:
            multipliers, absorbed = y[self._head_of_term], self._form.absorbed
            slopes = (absorbed.of_terms(y) if absorbed else y)[self._terms] * reciprocal(multipliers)
            self._slopes = np.where(multipliers > 0, slopes, self._slopes)
            self._measure_units()
        self._weight, self._z = weight, z
        return self.update(u, y)

    def _within_range(self, level: Array, sizes: Array, duals: Array) -> Array:
        """Near the coupling's weight or, if that is more, a node's duals over its lengths."""
        weight = self._by_owner(self._weight) * reciprocal(self._first_weight)
        balanced = np.sqrt(self._by_group(duals / self._unit) / self._by_owner(self.stiffness * self._z**2))
        return np.clip(level, weight / RANGE, RANGE * np.fmax(balanced, weight))
