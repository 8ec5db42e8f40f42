"""What a part adds to the KKT conditions. It runs where the part's kernel lives."""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, totals, where
from cvxlap.functions.base import is_smooth, trait
from cvxlap.functions.piecewise import is_inequality
from cvxlap.functions.sums import RowFunctions
from cvxlap.kernels.base import Kernel
from cvxlap.model.composite import Composite
from cvxlap.stiffness import reciprocal
from cvxlap.termination.kkt import KNOWN, Conditions, Gradient, Sums

_EXACT_FIT = 1e-8  # Of its size before terms cancel. A smaller loss needs its rounding measured row by row.

Share = tuple[Sums, Gradient]
"""The sums of a part's rows and private columns, and the gradient on its entries."""


class Surroundings(NamedTuple):
    """Of a part's entries."""

    x: Array
    tie_gradient: Array
    """What the rest of the model adds to the gradient."""
    floor: Array
    least: float
    """The floor of a private column."""
    curvature: Array | None
    """The part's own, if that is at hand."""


def kernel_share(around: Surroundings, kernel: Kernel) -> Share | None:
    """Of its last update. There is none for blocks that were not read as rows."""
    found = kernel.solution()
    return None if found is None else share(*found, around)


@np.errstate(all="ignore")
def share(model: Composite, z: Array, y: Array, around: Surroundings) -> Share:
    x, tie_gradient, floor, least, _ = around
    column, sign, width, is_used = model.entry_column, model.entry_sign, len(z), model.entry_sign != 0
    is_plain = np.array_equal(column, np.arange(width)) and np.all(sign == 1)
    if is_plain and (found := _with_losses_apart(model, y, around)):
        return found
    z, floors = z.copy(), np.full(width, least)
    z[column[is_used]], floors[column[is_used]] = (sign * x)[is_used], floor[is_used]
    sums, gradient, sizes, _ = Conditions(model, KNOWN).balance(model.linear, model.rows.offset, z, y, floors)
    private = Gradient(*(each[~model.coupled] for each in gradient))
    sums = Sums.of([sums, private.sums(sizes[~model.coupled], private.rounding)])
    # The copies of a column, as in a symmetric matrix, share it evenly.
    each = reciprocal(totals(column, is_used, width))[column]
    residual = (gradient.residual + totals(column, sign * tie_gradient, width))[column] * sign * each
    cost = np.where(is_used, gradient.cost[column] * each, np.inf)
    return sums, Gradient(residual, cost, gradient.held[column] * each)


def _with_losses_apart(model: Composite, y: Array, around: Surroundings) -> Share | None:
    """Smooth losses hold most of the data. Their duals are slopes, and the curvature gives their size."""
    (x, tie_gradient, floor, _, curvature), rows = around, model.rows
    is_loss = (is_smooth(rows) | (rows["delta"] > 0)) & trait(rows, "is_finite") & ~rows["limited"]
    if curvature is None or not (curvature.any() and is_loss.any()):
        return None
    at, sizes, u = where(is_loss), np.maximum(np.abs(x), floor), model.matrix @ x + rows.offset
    is_slack = is_inequality(rows) & (u < 0) & (y == 0)
    losses, slopes, others = RowFunctions(rows[at]), np.zeros(len(y)), np.flatnonzero(~(is_loss | is_slack))
    u, curvature_terms = u[at], curvature * sizes
    if not (terms := np.abs(losses.values(u)).sum()) > _EXACT_FIT * (curvature_terms @ sizes):
        return None
    slopes[at], rest = losses.slopes(u), model.reordered(None, others)
    sums, (residual, cost, held), *_ = Conditions(rest, KNOWN).balance(
        rest.linear, rest.rows.offset, x, y[others], floor
    )
    row_gradient = slopes @ model.matrix
    return sums._replace(terms=sums.terms + terms), Gradient(
        residual + row_gradient + tie_gradient, cost + curvature_terms + np.abs(row_gradient), held
    )
