"""Compares linear constraints in pairs."""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, concatenated_ranges
from cvxlap.model.composite import Composite
from cvxlap.presolve.survey import CANCELLED, is_linear, knots


class Pairs(NamedTuple):
    ratio: Array
    """The one row's coefficients over the other's. It is NaN if they are not parallel."""
    excess: Array
    """The one row's value where the other is zero."""


def compare(model: Composite, rows: Array, others: Array) -> Pairs:
    matrix, is_constraint = model.matrix, is_linear(model.rows)
    lengths, ratio, excess = np.diff(matrix.indptr), *np.full((2, len(rows)), np.nan)
    is_alike = is_constraint[rows] & is_constraint[others] & (lengths[rows] == lengths[others])
    at = np.flatnonzero(is_alike & (lengths[rows] > 0))
    rows, others, lengths = rows[at], others[at], lengths[rows[at]]
    ratio[at] = knots(model, rows)[0] / knots(model, others)[0]
    excess[at] = _difference(model.rows.offset[rows], ratio[at] * model.rows.offset[others])

    one, other = (concatenated_ranges(matrix.indptr[each], lengths) for each in (rows, others))
    pair = at.repeat(lengths)
    differs = _difference(matrix.data[one], ratio[pair] * matrix.data[other]) != 0
    ratio[pair[differs | (matrix.indices[one] != matrix.indices[other])]] = np.nan
    return Pairs(ratio, excess)


def _difference(one: Array, other: Array) -> Array:
    return (one - other) * (np.abs(one - other) > CANCELLED * np.abs(one))
