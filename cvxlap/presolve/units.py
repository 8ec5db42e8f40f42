"""The size that each column is likely to have, from the data alone. Other units give the same sizes in those.

The coefficients show how columns compare, and the offsets how large they all are.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from cvxlap.arrays import Array, Sparse, components, entry_rows, group_median, maxima, totals
from cvxlap.functions.base import has_exponent
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import is_inequality, is_square
from cvxlap.functions.rows import Rows, ties
from cvxlap.functions.sums import steepest_slopes
from cvxlap.model.composite import Composite
from cvxlap.presolve.survey import CANCELLED
from cvxlap.stiffness import reciprocal
from cvxlap.termination.kkt import absolute

# Columns whose coefficients differ by less, but for this share at each end, iterate as if they did not.
_ALIKE, _OUTLIERS = 30, 0.05
_ROUGHLY, _MOST_STEPS = 1e-3, 20  # Of conjugate gradients. A size may be off by a factor of two.


def share_a_unit(model: Composite) -> bool:
    """Whether all columns seem to, which takes far less work than finding their units."""
    magnitudes, lengths = absolute(model.matrix), np.diff(model.matrix.indptr)
    means = magnitudes @ np.ones(len(model.linear)) * reciprocal(lengths)
    counts = np.bincount(model.matrix.indices, minlength=len(model.linear))
    shares = (reciprocal(means) @ magnitudes)[counts > 0] / counts[counts > 0]
    offsets = np.abs(model.rows.offset) * reciprocal(means * lengths)
    return _range(shares) <= _ALIKE and _range(offsets) <= _ALIKE**2


def _range(values: Array) -> float:
    """The ratio between the largest and the smallest, but for zeros and a few outliers."""
    values = np.sort(values[values > 0])
    outliers = int(_OUTLIERS * len(values))
    return float(values[-1 - outliers] / values[outliers]) if len(values) else 1.0


def like_columns(model: Composite, heads: Array, tails: Array) -> Array:
    """A number for the columns in one unit: these pairs, and those that a row adds or subtracts."""
    matrix, rows = model.matrix, model.rows
    row, sizes = entry_rows(matrix), np.abs(matrix.data)
    is_difference = np.abs(matrix @ np.ones(matrix.shape[1])) <= CANCELLED * totals(row, sizes, len(rows))
    is_pair = (row[1:] == row[:-1]) & (is_difference[row[1:]] | (sizes[1:] == sizes[:-1]))
    first, second = matrix.indices[:-1][is_pair], matrix.indices[1:][is_pair]
    return components(np.append(heads, first), np.append(tails, second), matrix.shape[1])


def column_sizes(model: Composite, like: Array) -> Array:
    matrix, count = model.matrix, like.max() + 1
    if not matrix.nnz:
        return np.ones(len(like))
    if count == 1:
        return np.full(len(like), _levels(model, np.ones(len(like)), like)[0] or 1)
    tie = ties(model.rows.changed(limited=False))
    run, group = tie[entry_rows(matrix)], like[matrix.indices]
    relative = np.exp(_balanced(run, group, np.log(np.abs(matrix.data) + 1e-300), count))[like]
    is_joined = (run[1:] == run[:-1]) & (group[1:] != group[:-1])
    part = components(group[:-1][is_joined], group[1:][is_joined], count)[like]
    levels = _levels(model, relative, part)
    if not levels.all():  # A column that bounds a limit's terms is as large as those.
        rows, sizes = model.rows, relative * levels[part]
        used = rows["limited"] * values_at(rows, absolute(matrix) @ sizes + np.abs(rows.offset))
        heads = np.flatnonzero((rows["kind"] == Limit.kind) & (np.diff(matrix.indptr) > 0))
        lengths = np.bincount(ties(rows), used)[ties(rows)[heads]] / (absolute(matrix[heads]) @ relative)
        owner = part[matrix.indices[matrix.indptr[heads]]]
        levels[owner] = np.where(levels[owner] > 0, levels[owner], group_median(owner, lengths))
    return relative * np.where(levels > 0, levels, 1)[part]


def values_at(rows: Rows, arguments: Array) -> Array:
    """Roughly, the size of each row's function at an argument of this size. A constraint has none."""
    slopes = np.fmin(steepest_slopes(rows), arguments / rows["delta"])
    return np.where(np.isfinite(slopes), slopes * arguments, 0)


def row_lengths(model: Composite, sizes: Array | None = None) -> Array:
    """How far the columns must move to make up each row's offset, in multiples of their sizes."""
    rows, sizes = model.rows, np.ones(len(model.linear)) if sizes is None else sizes
    norms = absolute(model.matrix) @ sizes
    lengths, terms = np.abs(rows.offset) * reciprocal(norms), np.flatnonzero(rows["limited"])
    if len(terms):
        heads = np.flatnonzero(rows["kind"] == Limit.kind)
        limit, own, room = heads.searchsorted(terms) - 1, rows[terms], np.abs(rows.offset[heads])
        of_squares = np.sqrt(2 * own["delta"] * room[limit])
        moves = np.where(is_square(own), of_squares, room[limit] / steepest_slopes(own))
        nearest = maxima(limit, norms[terms] * reciprocal(moves), len(heads))
        lengths[heads] = reciprocal(np.maximum(nearest, norms[heads] * reciprocal(room)))
    return lengths


def _balanced(run: Array, group: Array, logs: Array, count: int) -> Array:
    """The groups' log sizes that make each run's terms most alike, by Curtis and Reid's least squares."""
    lengths = np.bincount(run)
    uses: Sparse = sp.csr_array(
        (np.ones(len(run)), group, np.append(0, lengths.cumsum())), (len(lengths), count)
    )
    share, own = reciprocal(lengths), totals(group, np.ones(len(run)), count)
    spread = totals(group, logs - (share * totals(run, logs, len(lengths)))[run], count)
    normal = LinearOperator((count, count), lambda size: own * size - (share * (uses @ size)) @ uses)
    weights = sp.diags_array(reciprocal(own))
    return cg(normal, -spread, rtol=_ROUGHLY, atol=_ROUGHLY, maxiter=_MOST_STEPS, M=weights)[0]


def _levels(model: Composite, relative: Array, part: Array) -> Array:
    """For each part, the median factor that makes its rows' terms as large as their offsets, or zero."""
    matrix, rows = model.matrix, model.rows
    offsets = np.maximum(np.abs(rows.offset), has_exponent(rows))
    of_rows = row_lengths(replace(model, rows=rows.changed(offset=offsets)), relative)
    # A head with no column gets the part of its first term.
    row_part = part[matrix.indices.take(matrix.indptr[:-1], mode="clip")]
    levels, is_limit = np.zeros(part.max() + 1), is_inequality(rows) | (rows["kind"] == Limit.kind)

    def fill(owner: Array, lengths: Array) -> None:
        counts = (lengths > 0) & (levels[owner] == 0)
        levels[owner[counts]] = group_median(owner[counts], lengths[counts])

    # The first that shows a length counts. A limit may be far off, and a linear cost may be a penalty.
    fill(row_part, of_rows * ~is_limit)
    fill(row_part, of_rows * is_limit)
    if not levels.all():
        fill(part, np.abs(model.linear) * reciprocal(relative * model.typical_curvature()))
    return levels
