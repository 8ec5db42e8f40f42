"""Finds a large level that columns share, as readings near 1e9 that differ by a few units do."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxlap.arrays import Array, group_median
from cvxlap.kernels.composite.model import Composite
from cvxlap.presolve.survey import bounds, is_inequality, knots
from cvxlap.presolve.units import like_columns
from cvxlap.termination.kkt import absolute

_NEAR = 1e-3  # Of a row's terms. Where more cancels, a solver that does not know the level loses digits.
_SAMPLE = 64  # Among so few, values are that near to one another only if they share a level.


@np.errstate(all="ignore")
def find_levels(model: Composite, pairs: Callable[[], tuple[Array, Array]]) -> Array | None:
    """A point at which every row on its columns nearly vanishes. It is equal on these pairs of columns."""
    matrix, offset, is_limit = model.matrix, model.rows.offset, is_inequality(model.rows)
    is_alone = np.diff(matrix.indptr) == 1
    if not np.any(is_alone & (offset != 0)):
        return None
    own = _shown_by_own_rows(model, np.flatnonzero(is_alone & ~is_limit))
    is_large = np.abs(own) > 0
    sample = np.sort(own[is_large][:: np.count_nonzero(is_large) // _SAMPLE + 1])
    if len(sample) < 2 or np.median(np.abs(np.diff(sample) / sample[1:])) > _NEAR:
        return None

    heads, tails = pairs()
    like, centre = like_columns(model, heads, tails), np.zeros(len(own))
    middle = group_median(like[is_large], own[is_large])
    # With no more digits than the data needs, its sums are exact.
    grain = np.exp2(np.floor(np.log2(group_median(like[is_large], np.abs(own[is_large] - middle)))))
    centre[like[is_large]] = np.where(grain > 0, grain * np.rint(middle / grain), middle)
    centre = centre[like] * (own != 0)
    terms, left = absolute(matrix) @ np.abs(centre), matrix @ centre + offset
    is_near = (np.abs(left) <= _NEAR * terms) | (terms == 0)
    # A bound holds exactly. Another row must not get a larger offset, which would loosen its test.
    is_slack = is_limit & (left < 0) & (is_alone | (left >= offset))
    is_apart = np.array_equal(centre[heads], centre[tails]) and not centre[model.quadratic.indices].any()
    return centre if is_apart and np.all(is_near | is_slack) else None


def _shown_by_own_rows(model: Composite, rows: Array) -> Array:
    """Where one of these rows puts each column, or else bounds that are near each other. Otherwise NaN."""
    lower, upper = bounds(model)
    own = np.where(
        upper - lower <= 2 * _NEAR * np.abs(lower).clip(max=np.abs(upper)), (lower + upper) / 2, np.nan
    )
    own[model.matrix.indices[model.matrix.indptr[rows]]] = knots(model, rows)[1]
    own[model.quadratic.indices] = 0
    return own


def centred(model: Composite, centre: Array) -> Composite:
    """In `z - centre`, but for the constant `linear @ centre`."""
    return replace(model, rows=model.rows.changed(offset=model.rows.offset + model.matrix @ centre))
