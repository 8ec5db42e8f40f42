"""Chooses `rho` for each run of rows, from the model's own units and then from the iterates.

The best `rho` for a function is its curvature. At a kink that is infinite, and beside one it is zero, so
each run is kept within a band around what its columns resist with.
"""

import numpy as np

from cvxlap.admm.rho import NOISE, Bands, damped
from cvxlap.arrays import Array, totals
from cvxlap.functions.piecewise import is_kinked
from cvxlap.model.split_form import Form
from cvxlap.stiffness import reciprocal

_EQUALITY = 1e3  # Its function is infinitely curved for good.
_WORTHWHILE_CHANGE = 1.5  # A new rho costs a factor, and Anderson's memory.
# On a flat rho would fall without end, and on a kink rise until the duals were lost beside the rows. It stays
# within this factor of the coupling's weight, or if that is more, of a node's forces over its lengths.
_RANGE = 1e3
_DEEPEST_NESTING = 20  # Private columns that are more rows than this from a coupled one get plain units.


class Penalties:
    def __init__(self, form: Form, weight: Array) -> None:
        self._form, rows, count = form, form.rows, len(form.model.nodes)
        self._firsts, self._lengths = np.flatnonzero(form.begins_run), np.bincount(form.run)
        self._owner, self._terms = form.owner[self._firsts], np.flatnonzero(rows["limited"])
        self._head_of_term = form.heads[np.searchsorted(form.heads, self._terms) - 1]
        self._by_run, self._by_node = _Sums(form.run, len(self._firsts)), _Sums(self._owner, count)
        self._by_head, self._by_owner = (
            _Sums(self._head_of_term, len(form.run)),
            _Sums(form.model.column_owner, count),
        )
        is_equality = is_kinked(rows) & np.isinf(rows["lower"]) & np.isinf(rows["upper"])
        self._is_equality = np.pad(is_equality, (0, len(form.stepped)))[self._firsts]
        self._given = (form.curvature + weight) * form.model.coupled, form.curvature
        self._first_weight, self._slopes = self._by_owner(weight), np.ones(len(self._terms))
        self._measure_units()
        self._has_followed, self._change = False, np.ones(count)
        self._bands = Bands(len(self._firsts))
        self.level = np.ones(count)
        """For each node, its functions' curvature as a whole, in multiples of their units."""
        self._rho = self._unit * np.where(self._is_equality, _EQUALITY, 1)
        self.rho = self._rho[form.run]

    def _measure_units(self) -> None:
        """Walk outwards from the coupled columns. A row's unit is the stiffness that it meets in them."""
        form, (stiffness, curvature) = self._form, self._given
        stiffness, unit = stiffness.copy(), np.zeros(len(self._firsts))
        for _ in range(_DEEPEST_NESTING):
            give = form.squared @ reciprocal(stiffness)
            if len(self._terms):
                give += self._by_head(self._slopes**2 * give[self._terms])
            sums, counts = self._by_run(give), self._by_run(1.0 * (give > 0))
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

    def borrow(self, other: "Penalties") -> None:
        """Start from the `rho` that the same rows had under older data."""
        self._rho, self.rho, self._has_followed = other._rho, other.rho, other._has_followed
        counts = np.bincount(self._owner, minlength=len(self.level)).clip(min=1)
        self.level = other.level * np.exp(self._by_node(np.log(other._unit / self._unit)) / counts)

    def follow(self, weight: Array, z: Array, u: Array, y: Array, moved: Array, turned: Array) -> bool:
        """Take in how the functions' arguments and duals have changed. Gives whether `rho` has."""
        if len(self._terms):
            multipliers, absorbed = y[self._head_of_term], self._form.absorbed
            slopes = (absorbed.of_terms(y) if absorbed else y)[self._terms] * reciprocal(multipliers)
            self._slopes = np.where(multipliers > 0, slopes, self._slopes)
            self._measure_units()
        form, unit, rho, by_node = self._form, self._unit, self._rho, self._by_node
        moves, turns, sizes, forces = (self._by_run(each * each) for each in (moved, turned, u, y))
        is_told = (rho**2 * moves + turns > NOISE**2 * (rho**2 * sizes + forces)) & ~self._is_equality
        moves, turns = moves * is_told, turns * is_told
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            change = np.nan_to_num(np.sqrt(by_node(turns / unit) / by_node(moves * unit)) / self.level, nan=1)
            firmness = self._by_owner(weight) * reciprocal(self._first_weight)
            balanced = np.sqrt(by_node(forces / unit) / self._by_owner(self.stiffness * z * z))
            highest = _RANGE * np.fmax(balanced, firmness)
            self.level = np.clip(self.level * damped(change, self._change), firmness / _RANGE, highest)
            middle = self.level[self._owner] * unit
            wanted = self._within_band(np.where(is_told, np.sqrt(turns / moves), rho), middle)
        if self._has_followed:
            wanted = np.where(self._lengths > 1, np.sqrt(rho * wanted), wanted)
        self._has_followed, self._change = True, change
        wanted = np.where(self._is_equality, middle * _EQUALITY, wanted)
        if not np.sqrt(np.mean(np.log(wanted / rho) ** 2)) > np.log(_WORTHWHILE_CHANGE):
            return False
        self._rho, self.rho = wanted, wanted[form.run]
        return True

    def _within_band(self, secant: Array, middle: Array) -> Array:
        band = self._bands.widths(secant, middle)
        return secant.clip(middle / band, middle * band)


class _Sums:
    """Totals by an index that is constant over stretches, which are far quicker to add up."""

    def __init__(self, index: Array, size: int) -> None:
        self._starts, self._size = np.flatnonzero(np.diff(index, prepend=-1)), size
        self._index, self._is_plain = index[self._starts], np.array_equal(index, np.arange(size))

    def __call__(self, values: Array) -> Array:
        return (
            values
            if self._is_plain
            else totals(self._index, np.add.reduceat(values, self._starts), self._size)
        )
