"""The scaling stage of a linked model: `z = centre + units * scaled`, for blocks and links alike."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.links.cut import Twins
from cvxlap.kernels.composite.model import Composite
from cvxlap.presolve.levels import centred, find_levels
from cvxlap.presolve.scaling import equilibrate
from cvxlap.presolve.units import like_columns


class Scaled:
    """It keeps its units for as long as the model keeps its shape, so that a last run's state stays valid."""

    def __init__(self, whole: Composite, places: Array, twins: Twins, kin: Array, last: "Scaled | None") -> None:
        """`places` are those of the entries in `x`. The graph joins the entries with one number in `kin`."""
        is_used, first = whole.entry_sign != 0, np.zeros(len(kin), int)
        columns, numbers = whole.entry_column[is_used], kin[places[is_used]]
        first[numbers] = columns
        pairs = np.append(twins.in_block, columns), np.append(twins.in_links, first[numbers])
        is_plain = np.all(whole.entry_sign == 1) and np.all(twins.sign == 1)
        centre = find_levels(whole, *pairs) if is_plain else None
        self.centre = np.zeros(len(whole.linear)) if centre is None else centre
        self._shape = whole.matrix.shape, centre is None
        whole = whole if centre is None else centred(whole, centre)
        if last is not None and last._shape == self._shape and last.scaling.fits(whole.rows):
            self.scaling, self.is_new = last.scaling, not np.array_equal(self.centre, last.centre)
        else:
            self.scaling, self.is_new = equilibrate(whole, like_columns(whole, *pairs)), True
        self.units, self.levels = np.ones(len(kin)), np.zeros(len(kin))
        """This and `levels` are those of `x`."""
        self.units[places[is_used]] = self.scaling.columns[columns]
        self.levels[places[is_used]] = self.centre[columns]

    def apply(self, whole: Composite) -> Composite:
        return self.scaling.apply(centred(whole, self.centre) if self.centre.any() else whole)

    def restored(self, z: Array, y: Array) -> tuple[Array, Array]:
        return self.centre + self.scaling.columns * z, self.scaling.rows * y
