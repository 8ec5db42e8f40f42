"""Finds a large level that columns share, as readings near 1e9 that differ by a few units do."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxlap.arrays import Array, group_median
from cvxlap.functions.piecewise import is_inequality
from cvxlap.model.composite import Composite
from cvxlap.presolve.survey import bounds, knots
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
    if len(sample) < 2 or np.quantile(np.abs(np.diff(sample) / sample[1:]), 0.25) > _NEAR:
        return None

    heads, tails = pairs()
    like, centre = like_columns(model, heads, tails), np.zeros(len(own))
    middle = group_median(like[is_large], own[is_large])
    spread = group_median(like[is_large], np.abs(own[is_large] - middle))
    grain = np.exp2(np.floor(np.log2(spread)))  # With no more digits than the data needs, sums are exact.
    middle = np.where(grain > 0, grain * np.rint(middle / grain), middle)
    centre[like[is_large]] = middle * (spread <= _NEAR * np.abs(middle))
    centre = centre[like] * (own != 0)
    magnitudes = absolute(matrix)
    for _ in range(2):  # Columns that fail go back to zero, which may fail others.
        terms, left = magnitudes @ np.abs(centre), matrix @ centre + offset
        # A bound holds exactly. Another row must not get a larger offset, which would loosen its test.
        is_slack = is_limit & (left < 0) & (is_alone | (left >= offset))
        fails = ~((np.abs(left) <= _NEAR * terms) | (terms == 0) | is_slack) @ magnitudes > 0
        fails[heads[centre[heads] != centre[tails]]] = True
        if not fails.any():
            return centre if centre.any() else None
        centre[np.isin(like, like[fails])] = 0
    return None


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
