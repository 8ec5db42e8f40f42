"""Puts private columns and constraint rows in the units of the coupled variable.

After that a node has only two scales, a length and a gradient, so tolerances that are relative to
those two do not depend on the user's units.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, entry_rows, maxima
from cvxlap.functions.base import is_cone
from cvxlap.functions.piecewise import is_kinked
from cvxlap.model.composite import Composite

_DEEPEST_NESTING = 20


def equilibrate(model: Composite, units: Array | float = 1.0) -> tuple[Composite, Array, Array]:
    """The scaled model, and the factors that turn its `z` and its duals into the original's.

    `units` are the factors of the coupled columns.
    """
    scalable = is_kinked(model.rows) | is_cone(model.rows)
    column_scale, row_scale = _spread_units(model, scalable, units)
    row_scale[~scalable] = 1
    if np.all(column_scale == 1) and np.all(row_scale == 1):
        return model, column_scale, row_scale
    ends = {end: model.rows[end] / row_scale for end in ("lower", "upper")}
    rows = model.rows.changed(offset=model.rows.offset * row_scale, **ends)
    scaled = replace(
        model,
        linear=model.linear * column_scale,
        quadratic=scale(model.quadratic, column_scale, column_scale),
        matrix=scale(model.matrix, row_scale, column_scale),
        rows=rows,
    )
    return scaled, column_scale, row_scale


def scale(matrix: Sparse, left: Array, right: Array) -> Sparse:
    data = matrix.data * np.repeat(left, np.diff(matrix.indptr))
    if np.any(right != 1):
        data *= right[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def typical_length(model: Composite) -> Array:
    """For each node of a scaled model, the geometric mean of its constraints' offsets; else zero."""
    offsets = np.abs(model.rows["offset"])
    telling = (is_kinked(model.rows) | is_cone(model.rows)) & (offsets > 0) & np.isfinite(offsets)
    counts = model.count(model.row_owner[telling])
    logs = model.count(model.row_owner[telling], np.log(offsets[telling]))
    return np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), 0)


def _spread_units(model: Composite, scalable: Array, units: Array | float) -> tuple[Array, Array]:
    """Walk outwards from the coupled columns, making the largest link of each step about one."""
    column_scale = np.where(model.integrality > 0, 1.0, model.coupled * units)
    matrix, row_scale = model.matrix, np.ones(len(model.rows))
    if column_scale.all():
        # Only the scalable rows matter, and they are usually a small share.
        matrix, wanted = matrix[scalable], scalable
    else:
        wanted = np.ones_like(scalable)
    cone = np.cumsum(~model.rows["continues"][wanted]) - 1
    link_cone, link_size = cone[entry_rows(matrix)], np.abs(matrix.data)
    cone_scale = np.zeros(len(cone))
    for _ in range(_DEEPEST_NESTING):
        _settle(cone_scale, link_cone, link_size * column_scale[matrix.indices])
        if column_scale.all() or not _settle(column_scale, matrix.indices, link_size * cone_scale[link_cone]):
            break
    if not column_scale.all():
        column_scale[column_scale == 0] = 1
        _settle(cone_scale, link_cone, link_size * column_scale[matrix.indices])
    cone_scale[cone_scale == 0] = 1
    row_scale[wanted] = cone_scale[cone]
    return column_scale, row_scale


def _settle(scales: Array, target: Array, size: Array) -> bool:
    """Fill the zeros of `scales` that a known link reaches. Powers of two cause no rounding."""
    largest = maxima(target, size, len(scales))
    reached = (scales == 0) & (largest > 0)
    scales[reached] = np.exp2(-np.round(np.log2(largest[reached])))
    return bool(reached.any())
