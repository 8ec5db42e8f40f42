"""Finds a large level that columns share, as readings near 1e9 that differ by a few units do."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxlap.arrays import Array, group_median
from cvxlap.kernels.composite.model import Composite
from cvxlap.presolve.survey import is_inequality, knots
from cvxlap.presolve.units import like_columns
from cvxlap.termination.kkt import absolute

_NEAR = (
    1e-3  # Of a row's terms. Where it cancels further, a solver that does not know the level loses digits.
)


@np.errstate(all="ignore")
def find_levels(model: Composite, pairs: Callable[[], tuple[Array, Array]]) -> Array | None:
    """A point at which every row on its columns nearly vanishes. It is equal on these pairs of columns."""
    matrix, offset, lengths = model.matrix, model.rows.offset, np.diff(model.matrix.indptr)
    if not offset[lengths == 1].any():
        return None
    is_bound = is_inequality(model.rows) & (lengths == 1)
    own, is_known = np.zeros(len(model.linear)), np.zeros(len(model.linear), bool)
    for rows in map(np.flatnonzero, (is_bound, ~is_bound & (lengths == 1))):  # A cost overrules a bound.
        columns = matrix.indices[matrix.indptr[rows]]
        own[columns], is_known[columns] = knots(model, rows)[1], True
    own[model.quadratic.indices] = 0
    shown = own[own != 0]
    if len(shown) < 2 or np.median(np.abs(np.diff(shown) / shown[1:])) > _NEAR:  # Most data ends here.
        return None

    heads, tails = pairs()
    like, centre, magnitudes = like_columns(model, heads, tails), np.zeros(len(own)), absolute(matrix)
    middle = group_median(like[own != 0], shown)
    # With no more digits than the data needs, its sums are exact.
    grain = np.exp2(np.floor(np.log2(group_median(like[own != 0], np.abs(shown - middle)))))
    centre[like[own != 0]] = np.where(grain > 0, grain * np.rint(middle / grain), middle)
    centre = centre[like] * ((own != 0) | ~is_known)
    terms, left = magnitudes @ np.abs(centre), matrix @ centre + offset
    is_near = (np.abs(left) <= _NEAR * terms) | (terms == 0)
    # A bound holds exactly. Another row must not get a larger offset, which would loosen its test.
    is_slack = is_inequality(model.rows) & (left < 0) & (is_bound | (left >= offset))
    # A bound on one side alone does not show where its column is.
    is_held = (is_near & (lengths == 1)) @ magnitudes > np.abs((is_near & is_bound) @ matrix)
    is_level = np.all(is_near | is_slack) and np.isin(like[centre != 0], like[is_held & (centre != 0)]).all()
    is_apart = np.array_equal(centre[heads], centre[tails]) and not centre[model.quadratic.indices].any()
    return centre if is_level and is_apart else None


def centred(model: Composite, centre: Array) -> Composite:
    """In `z - centre`, but for the constant `linear @ centre`."""
    return replace(model, rows=model.rows.changed(offset=model.rows.offset + model.matrix @ centre))
