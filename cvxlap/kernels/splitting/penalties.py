"""Chooses `rho` for each run of rows, from the model's own units and then from the iterates.

The best `rho` for a function is its curvature. At a kink that is infinite, and beside one it is zero, so
each run is kept within a band around what its columns resist with.
"""

import numpy as np

from cvxlap.arrays import Array, totals
from cvxlap.damping import damped
from cvxlap.functions.piecewise import is_kinked
from cvxlap.kernels.splitting.form import Form

_EQUALITY = 1e3  # Its function is infinitely curved for good.
# A row that changes sides takes as many steps to get over its old rho as the band is wide. So the band starts
# narrow, and widens while the row stays put. The steps then become those of an active-set method.
_BAND, _WIDENING, _WIDEST_BAND = 5.0, 1.6, 300.0
_EXTREME = 1e3  # A secant this far from the middle shows a kink or a flat.
_WORTHWHILE_CHANGE = 1.5  # A new rho costs a factor, and Anderson's memory.
# On a flat rho would fall without end, and on a kink rise until the duals were lost beside the rows. It stays
# within this factor of the coupling's weight, or if that is more, of a node's forces over its lengths.
_RANGE = 1e3
_DEEPEST_NESTING = 20  # Private columns that are more rows than this from a coupled one get plain units.
_NOISE = 1e-13  # A relative change that rounding could have made.


class Penalties:
    def __init__(self, form: Form, weight: Array) -> None:
        self._form, rows = form, form.rows
        self._firsts = np.flatnonzero(form.begins_run)
        self._lengths, self._owner = np.bincount(form.run), form.owner[self._firsts]
        is_equality = is_kinked(rows) & np.isinf(rows["lower"]) & np.isinf(rows["upper"])
        self._is_equality = np.pad(is_equality, (0, len(form.stepped)))[self._firsts]
        self._given = (form.curvature + weight) * form.model.coupled, form.curvature
        self._terms = np.flatnonzero(rows["limited"])
        self._head_of_term = form.heads[np.searchsorted(form.heads, self._terms) - 1]
        self._slopes = np.ones(len(self._terms))
        self._measure_units()
        self._has_followed = False
        self._streak = np.zeros(len(self._firsts), int)
        """For how many changes in a row each run has been on a kink or, if negative, on a flat."""
        self._first_weight = totals(form.model.column_owner, weight, len(form.model.nodes))
        self._change = np.ones(len(form.model.nodes))
        self.level = np.ones(len(form.model.nodes))
        """For each node, its functions' curvature as a whole, in multiples of their units."""
        self._rho = self._unit * np.where(self._is_equality, _EQUALITY, 1)
        self.rho = self._rho[form.run]

    def _measure_units(self) -> None:
        """Walk outwards from the coupled columns. A row's unit is the stiffness that it meets in them."""
        form, (stiffness, curvature) = self._form, self._given
        stiffness, unit = stiffness.copy(), np.zeros(len(self._firsts))
        for _ in range(_DEEPEST_NESTING):
            give = form.squared @ _reciprocal(stiffness)
            if len(self._terms):
                give += totals(self._head_of_term, self._slopes**2 * give[self._terms], len(give))
            sums, counts = (totals(form.run, each, len(unit)) for each in (give, give > 0))
            unit = np.where(unit > 0, unit, counts * _reciprocal(sums))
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
        ratios = totals(self._owner, np.log(other._unit / self._unit), len(self.level))
        self.level = other.level * np.exp(
            ratios / np.bincount(self._owner, minlength=len(ratios)).clip(min=1)
        )

    def _firmness(self, weight: Array) -> Array:
        """For each node, the coupling's weight as a multiple of the one that gave the units."""
        return totals(self._form.model.column_owner, weight, len(self.level)) * _reciprocal(
            self._first_weight
        )

    def follow(self, weight: Array, u: Array, y: Array, moved: Array, turned: Array) -> bool:
        """Take in how the functions' arguments and duals have changed. Gives whether `rho` has."""
        form, count = self._form, len(self.level)
        if len(self._terms):
            multipliers = y[self._head_of_term]
            self._slopes = np.where(multipliers > 0, y[self._terms] * _reciprocal(multipliers), self._slopes)
            self._measure_units()
        unit, rho, owner = self._unit, self._rho, self._owner
        moves, turns = (totals(form.run, each * each, len(unit)) for each in (moved, turned))
        noise = _NOISE**2 * totals(form.run, (self.rho * u) ** 2 + y * y, len(unit))
        is_told = (rho**2 * moves + turns > noise) & ~self._is_equality
        moves, turns = moves * is_told, turns * is_told
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            level = np.sqrt(totals(owner, turns / unit, count) / totals(owner, moves * unit, count))
            change = np.nan_to_num(level / self.level, nan=1)
            firmness = self._firmness(weight)
            forces, lengths = (
                totals(form.owner, each, count)
                for each in (y * y / self.unit, (u - form.offset) ** 2 * self.unit)
            )
            highest = _RANGE * np.fmax(np.sqrt(forces / lengths), firmness)
            level = np.clip(self.level * damped(change, self._change), firmness / _RANGE, highest)
            middle = level[owner] * unit
            secant = np.where(is_told, np.sqrt(turns / moves), rho)
            wanted = self._within_band(secant, middle)
        if self._has_followed:
            wanted = np.where(self._lengths > 1, np.sqrt(rho * wanted), wanted)
        self._has_followed = True
        wanted = np.where(self._is_equality, middle * _EQUALITY, wanted)
        self.level, self._change = level, change
        if not np.sqrt(np.mean(np.log(wanted / rho) ** 2)) > np.log(_WORTHWHILE_CHANGE):
            return False
        self._rho, self.rho = wanted, wanted[form.run]
        return True

    def _within_band(self, secant: Array, middle: Array) -> Array:
        side = (secant > _EXTREME * middle).astype(int) - (secant < middle / _EXTREME)
        self._streak = np.where(side * self._streak > 0, self._streak + side, side)
        band = np.minimum(_BAND * _WIDENING ** (np.abs(self._streak) - 1).clip(min=0), _WIDEST_BAND)
        return secant.clip(middle / band, middle * band)


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
