"""Chooses `rho` for each argument, from the model's units and then from the iterates.

Runs of like functions, in like units, form a *group* with one level. Each run's `rho` follows its own secant
within a band around that.
"""

import numpy as np

from cvxlap.admm.rho import NOISE, WIDEST_BAND, Bands, damped
from cvxlap.arrays import Array, norm, totals
from cvxlap.methods.base import Blocks
from cvxlap.methods.links.base import Links, Visit
from cvxlap.stiffness import reciprocal, spread_stiffness

_EQUALITY = 1e6  # Its function is infinitely curved for good, and a chain of dynamics multiplies any give.
_WORTHWHILE_CHANGE = 1.5  # A new rho costs factors, and Anderson's memory.
# On a flat a level would fall without end, and on a kink rise until the duals were lost beside the rows.
_RANGE, _LEAST = 1e3, 1e-8
# Residuals this many times the best show that changes of rho do harm. Each time they become half as bold, on
# a log scale, and below the second figure they are left alone.
_HARM, _TIMID = 30, 0.1
_RUNAWAY = 1e8  # Such residuals send even a timid run back, before anything overflows.
_ALIKE = 1e4  # Units within this factor of one another share a level.
_LOST = 1e-27  # Of the largest stiffness. A smaller one is rounding.


class Tuner:
    def __init__(self, blocks: Blocks, links: Links) -> None:
        self._blocks, self._links = blocks, links
        self._firsts = firsts = links.firsts
        self._lengths, self._is_equality = np.diff(firsts, append=len(links.run)), links.is_equality[firsts]
        self.stiffness, self._unit, is_guessed = self._units()
        """Of each column."""
        scale = np.log(self.stiffness)
        scale = 2 * np.rint((scale - np.median(scale)) / np.log(_ALIKE)).astype(int) + is_guessed
        # A row's first column stands for all of them.
        column = np.append(links.matrix.indices, 0)[links.matrix.indptr[firsts]]
        scale, family = scale[column] - scale.min(), np.where(self._is_equality, 0, links.family[firsts])
        keys, self._group = np.unique(scale * (family.max() + 1) + family, return_inverse=True)
        self._scale, self._is_of_x = keys // (family.max() + 1), keys % (family.max() + 1) == 0
        self.level, self._change = np.ones((2, len(keys)))
        self._bands = Bands(len(firsts))
        self._marker: Visit | None = None
        self._best: Visit | None = None
        self._has_followed, self._boldness, self._best_level = False, 1.0, self.level
        self._take(self._unit * np.where(self._is_equality, _EQUALITY, 1))

    def _take(self, rho: Array) -> None:
        self._blocks.evened(rho[: self._links.size])
        self._rho, self.rho = rho, rho.repeat(self._lengths)

    def resume(self, rho: Array, level: Array) -> bool:
        """Start from an earlier run's choice, if its runs and its groups were the same."""
        fits = len(level) == len(self.level) and np.array_equal(rho[self._firsts].repeat(self._lengths), rho)
        if fits:
            self.level, self._has_followed = level, True
            self._take(rho[self._firsts])
        return fits

    def _by_run(self, values: Array) -> Array:
        return values if len(values) == len(self._firsts) else np.add.reduceat(values, self._firsts)

    def _by_group(self, values: Array) -> Array:
        return totals(self._group, values, len(self.level))

    def _units(self) -> tuple[Array, Array, Array]:
        """Each column's stiffness and each run's, through the links if need be, and the columns with none."""
        links, size, width = self._links, self._links.size, self._links.matrix.shape[1]
        column, own = links.matrix.indices[:size], self._blocks.stiffness()
        copies = np.bincount(column, minlength=width)
        terms = np.flatnonzero(links.limit >= 0)
        terms = terms[terms != links.heads[links.limit[terms]]]

        def row_units(give: Array) -> Array:
            give[links.heads] += totals(links.limit[terms], give[terms], len(links.heads))
            return (self._by_run(1.0 * (give > 0)) * reciprocal(self._by_run(give))).repeat(self._lengths)

        own = own * (own > _LOST * own.max())
        self._least = _LEAST if own.any() else _LOST  # Otherwise the units are a blind guess.
        stiffness, unit = spread_stiffness(links.squared, totals(column, own, width), row_units)
        if (is_guessed := stiffness == 0).any():
            usual = np.median(stiffness[stiffness > 0]) if stiffness.any() else links.usual_cost
            guess = np.where(links.curvature > 0, links.curvature, usual * copies)
            stiffness, unit = spread_stiffness(
                links.squared, np.where(stiffness > 0, stiffness, guess), row_units
            )
        unit[:size] = np.where(own > 0, own, (stiffness / copies.clip(min=1))[column])
        return np.where(stiffness > 0, stiffness, 1), np.where(unit > 0, unit, 1)[self._firsts], is_guessed

    def review(self, visit: Visit) -> Visit | None:
        """If `rho` has changed, the visit to go on from. It is an earlier one if changes have done harm."""
        marker, self._marker, best = self._marker, visit, self._best or visit
        middle = (self.level[self._group] * self._unit).repeat(self._lengths)
        now, then = (_merit(each, middle) for each in (visit, best))
        if now <= then:
            self._best, self._best_level = visit, self.level
        elif not now <= (_HARM if self._boldness > _TIMID else _RUNAWAY) * then:
            self._boldness, self._marker, self.level = self._boldness / 2, None, self._best_level
            middle = self.level[self._group] * self._unit
            self._take(self._banded(best.rho[self._firsts], middle, WIDEST_BAND))
            return best
        return visit if marker is not None and self._follow(marker, visit) else None

    def _banded(self, rho: Array, middle: Array, band: Array | float) -> Array:
        band = band**self._boldness
        return np.where(self._is_equality, middle * _EQUALITY, rho.clip(middle / band, middle * band))

    def _follow(self, marker: Visit, visit: Visit) -> bool:
        """Take in how the arguments and the duals have changed. Gives whether `rho` has."""
        unit, rho, size = self._unit, self._rho, self._links.size
        changes = visit.chosen - marker.chosen, visit.duals - marker.duals
        moves, turns, sizes, forces = (
            self._by_run(each**2) for each in (*changes, visit.chosen, visit.duals)
        )
        is_told = (rho**2 * moves + turns > NOISE**2 * (rho**2 * sizes + forces)) & ~self._is_equality
        is_told[self._links.run[self._links.fixed]] = False
        moves, turns = moves * is_told, turns * is_told
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            asked = np.sqrt(self._by_group(turns / unit) / self._by_group(moves * unit))
            change = np.nan_to_num(asked / self.level, nan=1)
            self.level = self._within_range(
                self.level * damped(change, self._change) ** self._boldness, sizes, forces
            )
            middle, secant = self.level[self._group] * unit, np.where(is_told, np.sqrt(turns / moves), rho)
        wanted = self._banded(secant, middle, self._bands.widths(secant, middle))
        if self._has_followed:
            wanted = np.where(self._lengths > 1, np.sqrt(rho * wanted), wanted)
        self._has_followed, self._change = True, change
        self._blocks.evened(wanted[:size])
        apart = self._by_group(np.log(wanted / rho) ** 2) / np.bincount(self._group)
        if not np.sqrt(apart.max()) > np.log(_WORTHWHILE_CHANGE):
            return False
        self._take(wanted)
        return True

    def _within_range(self, level: Array, sizes: Array, forces: Array) -> Array:
        """That of `x` stays near its forces over its lengths, and any other near that of `x`."""
        scale, is_of_x = self._scale, self._is_of_x
        pushed, held = (
            np.bincount(scale, self._by_group(each)) for each in (forces / self._unit, sizes * self._unit)
        )
        # Entries that rest on a bound of zero, as cash can, have no length but that of the others.
        counts = np.bincount(scale, np.bincount(self._group))
        balanced = np.sqrt(pushed / np.maximum(held, counts * held.sum() / counts.sum() / _RANGE))[scale]
        is_known = is_of_x & (balanced > 0) & (balanced < np.inf)
        level = np.where(is_known, level.clip(balanced / _RANGE**2, balanced * _RANGE), level)
        level = level.clip(min=self._least)
        base = np.bincount(scale, level * is_of_x)[scale]
        base = np.where(base > 0, base, np.median(level[is_of_x]))
        return level.clip(base / _RANGE, base * _RANGE**2)


def _merit(visit: Visit, middle: Array) -> float:
    """The primal and the dual residual together, in a metric that no single `rho` sways."""
    return norm((visit.image - visit.chosen) * np.sqrt(middle + visit.rho**2 / middle))
