"""The units and the range of `rho` under links. Like functions, in like units, form a group."""

from collections.abc import Callable

import numpy as np

from cvxlap.admm.rho import RANGE, Rho
from cvxlap.arrays import Array
from cvxlap.ties.links import Links

_ALIKE = 1e4  # Units within this factor of one another share a level.
# The least level, and that where the units are a blind guess.
_LEAST, _LEAST_IF_GUESSED = 1e-8, 1e-27


class LinkRho(Rho):
    EQUALITY = 1e6  # A chain of dynamics multiplies whatever its equalities leave.

    def __init__(self, links: Links, level_nodes: Callable[[Array], Array]) -> None:
        """`level_nodes` gives one value a node, in place, to the blocks that need that."""
        self._links, self._level_nodes, firsts = links, level_nodes, links.firsts
        stiffness, unit, is_guessed, is_blind = links.units
        self._least, is_equality = _LEAST_IF_GUESSED if is_blind else _LEAST, links.is_equality[firsts]
        scale = np.log(stiffness)
        scale = 2 * np.rint((scale - np.median(scale)) / np.log(_ALIKE)).astype(int) + is_guessed
        # A row's first column stands for all of them.
        column = np.append(links.matrix.indices, 0)[links.matrix.indptr[firsts]]
        scale, family = scale[column] - scale.min(), np.where(is_equality, 0, links.family[firsts])
        keys, group = np.unique(scale * (family.max() + 1) + family, return_inverse=True)
        self._scale, self._is_of_x = keys // (family.max() + 1), keys % (family.max() + 1) == 0
        self._counts, is_fixed = np.bincount(group), np.zeros(len(firsts), bool)
        is_fixed[links.run[links.fixed]] = True
        super().__init__(links.run, unit, group, len(keys), is_equality, is_fixed)

    def resume(self, rho: Array, level: Array) -> bool:
        """Start from an earlier run's values, if its runs and its groups were the same."""
        by_run = rho[self._links.firsts]
        fits = len(level) == len(self.level) and np.array_equal(self._on_rows(by_run), rho)
        if fits:
            self.level, self._has_followed = level, True
            self._take(self._allowed(by_run))
        return fits

    def _allowed(self, wanted: Array) -> Array:
        self._level_nodes(wanted[: self._links.size])
        return wanted

    def _distance(self, squares: Array) -> float:
        """A few budgets count as much as all the entries."""
        return float(np.sqrt(np.max(self._by_group(squares) / self._counts)))

    def _within_range(self, level: Array, sizes: Array, duals: Array) -> Array:
        """That of `x` stays near its duals over its lengths, and any other near that of `x`."""
        scale, is_of_x = self._scale, self._is_of_x
        duals, sizes = (
            np.bincount(scale, self._by_group(each)) for each in (duals / self._unit, sizes * self._unit)
        )
        # Entries that rest on a bound of zero, as cash can, have no length but that of the others.
        counts = np.bincount(scale, self._counts)
        balanced = np.sqrt(duals / np.maximum(sizes, counts * sizes.sum() / counts.sum() / RANGE))[scale]
        is_known = is_of_x & (balanced > 0) & (balanced < np.inf)
        level = np.where(is_known, level.clip(balanced / RANGE**2, balanced * RANGE), level)
        level = level.clip(min=self._least)
        base = np.bincount(scale, level * is_of_x)[scale]
        base = np.where(base > 0, base, np.median(level[is_of_x]))
        return level.clip(base / RANGE, base * RANGE**2)
