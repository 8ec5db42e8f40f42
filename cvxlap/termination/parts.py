"""What a part adds to the KKT conditions. It runs where the part's kernel lives."""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, totals
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.composite.model import Composite
from cvxlap.stiffness import reciprocal
from cvxlap.termination.kkt import KNOWN, Conditions, Gradient, Sums

Share = tuple[Sums, Gradient]
"""The sums of a part's rows and private columns, and the gradient on its entries."""


class Surroundings(NamedTuple):
    """Of a part's entries."""

    x: Array
    force: Array
    """What the rest of the model adds to the gradient."""
    floor: Array
    least: float
    """The floor of a private column."""


def kernel_share(around: Surroundings, kernel: Kernel) -> Share | None:
    """Of its last update. There is none for blocks that were not read as rows."""
    found = kernel.solution()
    return None if found is None else share(*found, around)


@np.errstate(all="ignore")
def share(model: Composite, z: Array, y: Array, around: Surroundings) -> Share:
    x, force, floor, least = around
    column, sign, width, is_used = model.entry_column, model.entry_sign, len(z), model.entry_sign != 0
    conditions, q, b = Conditions(model, KNOWN), model.linear, model.rows.offset
    if np.array_equal(column, np.arange(width)) and np.all(sign == 1):
        sums, gradient, _ = conditions.balance(q, b, x, y, floor)
        gradient.residual[:] += force
        return sums, gradient
    z, floors = z.copy(), np.full(width, least)
    z[column[is_used]], floors[column[is_used]] = (sign * x)[is_used], floor[is_used]
    sums, gradient, sizes = conditions.balance(q, b, z, y, floors)
    private = Gradient(*(each[~model.coupled] for each in gradient))
    sums = Sums.of([sums, private.sums(sizes[~model.coupled], private.rounding)])
    # The copies of a column, as in a symmetric matrix, share it evenly.
    each = reciprocal(totals(column, is_used, width))[column]
    residual = (gradient.residual + totals(column, sign * force, width))[column] * sign * each
    cost = np.where(is_used, gradient.cost[column] * each, np.inf)
    return sums, Gradient(residual, cost, gradient.held[column] * each)
