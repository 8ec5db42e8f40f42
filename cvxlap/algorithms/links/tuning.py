"""Chooses `rho` for each argument, from the model's units and then from the iterates."""

import numpy as np

from cvxlap.algorithms.base import Blocks
from cvxlap.algorithms.links.base import Links, Visit
from cvxlap.arrays import Array, totals
from cvxlap.damping import damped

import os
def K(name, default): return float(os.environ.get(name, default))
_EQUALITY = K("EQ", 1e3)
_BANDS = np.geomspace(K("B0", 5), K("B1", 300), int(K("BN", 10)))
_XBANDS = np.geomspace(K("X0", 1), K("X1", 1), int(K("BN", 10)))
_EXTREME = 1e3
_WORTHWHILE_CHANGE = K("WC", 1.5)
_RANGE = 1e3
_DEEPEST_NESTING = 20
_NOISE = 1e-13


class Tuner:
    def __init__(self, blocks: Blocks, links: Links) -> None:
        self._blocks, self._links = blocks, links
        self._firsts = np.flatnonzero(np.diff(links.run, prepend=-1))
        self._lengths = np.diff(self._firsts, append=len(links.run))
        self._is_equality = links.is_equality[self._firsts]
        self._family = np.unique(np.where(self._is_equality, 0, links.family[self._firsts]), return_inverse=True)[1]
        self.level, self._change = np.ones((2, self._family.max() + 1))
        self._terms = np.flatnonzero(links.limit >= 0)
        self._terms = self._terms[self._terms != links.heads[links.limit[self._terms]]]
        self._entry_units = blocks.levelled(self._known_curvature())
        self._measure_units()
        self._streak = np.zeros(len(self._firsts), int)
        self._rho = self._unit * np.where(self._is_equality, _EQUALITY, 1)
        self.rho = self._rho.repeat(self._lengths)
        self._marker: Visit | None = None
        self._has_followed = False

    def resume(self, state) -> bool:
        """Start from an earlier run's choice, if its runs and families were the same."""
        rho, level = state.visit.rho, state.level
        if len(level) != len(self.level) or not np.array_equal(rho[self._firsts].repeat(self._lengths), rho):
            return False
        self._rho, self.level, self._has_followed = rho[self._firsts], level, True
        self._blocks.levelled(self._rho[: self._links.size])
        self.rho = self._rho.repeat(self._lengths)
        return True

    def _by_run(self, values: Array) -> Array:
        return values if len(values) == len(self._firsts) else np.add.reduceat(values, self._firsts)

    def _by_family(self, values: Array) -> Array:
        return totals(self._family, values, len(self.level))

    def _known_curvature(self) -> Array:
        """An entry with none takes the mean of its cell, or else the usual one."""
        links, curvature = self._links, self._blocks.curvature()
        cell = links.cell[links.matrix.indices[: links.size]]
        mean = (np.bincount(cell, curvature) / np.bincount(cell).clip(min=1))[cell]
        curvature = np.where(curvature > 1e-6 * mean, curvature, mean)
        is_known = curvature > 1e-27 * curvature.max()
        return np.where(is_known, curvature, np.median(curvature[is_known]) if is_known.any() else 1.0)

    def _measure_units(self) -> None:
        """Walk outwards from the entries. A row's unit is the stiffness that it meets in its columns."""
        links, squared, size = self._links, self._links.squared, self._links.size
        unit = np.zeros(len(self._firsts))
        unit[:size] = self._entry_units
        stiffness = totals(links.matrix.indices[:size], self._entry_units, squared.shape[1])
        for _ in range(_DEEPEST_NESTING):
            give = squared @ _reciprocal(stiffness)
            give[links.heads] += totals(links.limit[self._terms], give[self._terms], len(links.heads))
            unit = np.where(unit > 0, unit, self._by_run(1.0 * (give > 0)) * _reciprocal(self._by_run(give)))
            if stiffness.all():
                break
            reached = np.where(stiffness > 0, stiffness, unit.repeat(self._lengths) @ squared)
            if np.array_equal(reached, stiffness):  # The rest have no tie to what is known.
                reached = np.where(stiffness > 0, stiffness, np.where(links.curvature > 0, links.curvature, 1))
            stiffness = reached
        self.stiffness, self._unit = np.where(stiffness > 0, stiffness, 1), np.where(unit > 0, unit, 1)
        self.unit = self._unit.repeat(self._lengths)

    def follow(self, visit: Visit) -> bool:
        """Take in how the arguments and the duals have changed since the last call. Gives whether `rho` has."""
        marker, self._marker = self._marker, visit
        if marker is None:
            return False
        unit, rho, size, family = self._unit, self._rho, self._links.size, self._family
        moved, turned = visit.chosen - marker.chosen, visit.duals - marker.duals
        moves, turns, sizes, forces = (self._by_run(each * each) for each in (moved, turned, visit.chosen, visit.duals))
        is_told = (rho**2 * moves + turns > _NOISE**2 * (rho**2 * sizes + forces)) & ~self._is_equality
        is_told[self._links.run[self._links.fixed]] = False
        moves, turns = moves * is_told, turns * is_told
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            asked = np.sqrt(self._by_family(turns / unit) / self._by_family(moves * unit))
            change = np.nan_to_num(asked / self.level, nan=1)
            level = self.level * damped(change, self._change)
            balanced = np.sqrt(np.sum(forces / unit) / np.sum(sizes * unit))
            if 0 < balanced < np.inf:
                level[0] = np.clip(level[0], balanced / _RANGE**2, balanced * _RANGE)
            level[1:] = level[1:].clip(level[0] / _RANGE, level[0] * K("TOP", 1e6))
            self.level, middle = level, level[family] * unit
            secant = np.where(is_told, np.sqrt(turns / moves), rho)
            side = (secant > _EXTREME * middle).astype(int) - (secant < middle / _EXTREME)
        self._streak = np.where(side * self._streak > 0, self._streak + side, side)
        band = _BANDS.take(np.abs(self._streak) - 1, mode="clip")
        band[:size] = _XBANDS.take(np.abs(self._streak[:size]) - 1, mode="clip")
        wanted = secant.clip(middle / band, middle * band)
        if self._has_followed:
            wanted = np.where(self._lengths > 1, np.sqrt(rho * wanted), wanted)
        self._has_followed, self._change = True, change
        wanted = np.where(self._is_equality, middle * _EQUALITY, wanted)
        wanted[:size] = self._blocks.levelled(wanted[:size])
        apart = self._by_family(np.log(wanted / rho) ** 2) / self._by_family(np.ones(len(rho)))
        if os.environ.get("DBG2"): print("   level", level, "apart", np.sqrt(apart))
        if not np.sqrt(apart.max()) > np.log(_WORTHWHILE_CHANGE):
            return False
        self._rho, self.rho = wanted, wanted.repeat(self._lengths)
        return True


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)
