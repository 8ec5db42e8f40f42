"""The scaling stage of a linked model: `z = centre + units * scaled`, for blocks and links alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, totals
from cvxlap.functions.base import trait
from cvxlap.model.composite import Composite
from cvxlap.presolve.levels import centred, find_levels
from cvxlap.presolve.scaling import Scaling, equilibrate
from cvxlap.presolve.units import like_columns, share_a_unit
from cvxlap.structure.cut import Twins

Groups = Callable[[], Array]
"""It gives a number for each entry of `x`, which those share that the graph joins."""


class Scaled(NamedTuple):
    scaling: Scaling
    centre: Array
    units: Array
    """This and `levels` are those of `x`."""
    levels: Array

    def apply(self, whole: Composite) -> Composite:
        return self.scaling.apply(centred(whole, self.centre) if self.centre.any() else whole)

    def suits(self, groups: Groups) -> bool:
        """The graph's term has no offsets, so entries that it joins need one level."""
        if not self.levels.any():
            return True
        numbers, levels = groups(), np.zeros(len(self.levels))
        levels[numbers] = self.levels
        return np.array_equal(levels[numbers], self.levels)

    def restored(self, z: Array, y: Array) -> tuple[Array, Array]:
        return self.centre + self.scaling.columns * z, self.scaling.rows * y


def find_scaled(
    whole: Composite, places: Array, twins: Twins, groups: Groups, last: Scaled | None
) -> Scaled | None:
    """`places` are those of the entries in `x`. The `last` is kept if it fits, and with it a run's state.

    None if there is no level, and curvature gives `rho` the unit of every column.
    """
    if trait(whole.rows, "is_spectral").any():  # A matrix function has units of its own.
        return None
    is_used, size = whole.entry_sign != 0, len(places)
    columns, places = whole.entry_column[is_used], places[is_used]

    def pairs() -> tuple[Array, Array]:
        numbers, first = groups()[places], np.zeros(size, int)
        first[numbers] = columns
        return np.append(twins.in_block, columns), np.append(twins.in_links, first[numbers])

    centre = find_levels(whole, pairs) if np.all(whole.entry_sign == 1) and np.all(twins.sign == 1) else None
    if centre is None:
        if last is None and _is_curved(whole, twins):
            return None
        centre = np.zeros(len(whole.linear))
    is_alike = last and (len(centre), centre.any()) == (len(last.centre), last.centre.any())
    if last and is_alike and last.scaling.fits(whole.rows):
        if np.array_equal(centre, last.centre):
            return last
        scaling = last.scaling
    else:
        model = centred(whole, centre) if centre.any() else whole
        like = np.zeros(len(centre), int) if share_a_unit(model) else like_columns(model, *pairs())
        scaling = equilibrate(model, like)
    units, levels = np.ones(size), np.zeros(size)
    units[places], levels[places] = scaling.columns[columns], centre[columns]
    return Scaled(scaling, centre, units, levels)


def _is_curved(whole: Composite, twins: Twins) -> bool:
    curvature = whole.typical_curvature()
    curvature += totals(twins.in_links, curvature[twins.in_block], len(curvature))
    curvature[twins.in_block] = curvature[twins.in_links]
    return bool(curvature.all())
