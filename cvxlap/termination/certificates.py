"""Checks the claims that a model has no solution: a Farkas vector, or a ray."""

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, maxima
from cvxlap.functions.rows import Rows
from cvxlap.functions.sums import RowFunctions
from cvxlap.kernels.conic.program import ConeProgram
from cvxlap.model.composite import Composite
from cvxlap.stiffness import reciprocal
from cvxlap.termination.gate import REACH, Farkas, Ray
from cvxlap.termination.kkt import ROUNDING, absolute
from cvxlap.termination.rows import RowTerms

_STRIDE = 1e3  # Between the far points at which a ray is tried.


def farkas(program: ConeProgram, cones: Rows, y: Array) -> Farkas:
    """On the cone form of the constraints. A library's duals can lie just outside their cones."""
    y = y - RowFunctions(cones).prox(y, np.ones(len(y)))
    matrix, b = sp.csr_array(program.A), program.b
    sizes, counts = absolute(matrix), np.diff(matrix.indptr)
    shares = reciprocal(sizes @ np.ones(matrix.shape[1]))
    lengths = np.abs(b * shares)[b * shares != 0]
    # A column that is faint in every row that ties it to others is in larger units than they are.
    units = maxima(matrix.indices, sizes.data * (shares * (counts > 1)).repeat(counts), matrix.shape[1])
    reach = (np.median(lengths) if len(lengths) else 1) / np.where(units > 0, units, 1)
    # A column that has a bound on the side that it is pushed to goes no further.
    row_gradient, rows = y @ matrix, np.flatnonzero(counts[: program.equalities + program.inequalities] == 1)
    gains, columns = matrix.data[matrix.indptr[rows]], matrix.indices[matrix.indptr[rows]]
    stops = gains * row_gradient[columns] < 0
    np.minimum.at(reach, columns[stops], np.abs(b[rows[stops]] / gains[stops]) / REACH)
    dual_residual = (np.abs(row_gradient) - ROUNDING * (np.abs(y) @ sizes)).clip(min=0)
    return Farkas(-(y @ b) - ROUNDING * np.abs(y) @ np.abs(b), dual_residual @ reach)


def ray(model: Composite, z: Array, direction: Array) -> Ray:
    """A row or a cost that moves by no more than the direction's own error counts as still."""
    rows, sizes = RowTerms(model.rows), absolute(model.matrix)
    start, moves = model.matrix @ z + model.rows.offset, model.matrix @ direction
    absolute_terms = sizes @ np.abs(direction)
    moves = _beyond_error(moves, absolute_terms)
    # From here on, every row that moves has left its offset far behind.
    first = REACH * np.max(np.abs(start) * reciprocal(np.abs(moves)), initial=1 / np.abs(direction).max())
    breach, values, steps = 0.0, [], first * _STRIDE ** np.arange(3)
    for step in steps:
        u = start + step * moves
        values.append(rows.values(u))
        own = rows.by_run(rows.limit_sizes(step * absolute_terms, values[-1]))
        breach = np.max(rows.outside(u) * reciprocal(own), initial=breach)
    second_derivative = np.abs(model.quadratic @ direction) * reciprocal(
        absolute(model.quadratic) @ np.abs(direction)
    )
    rises, lengths = np.diff(values, axis=0), np.diff(steps)
    straight, curved = rises[:, rows.is_cost & rows.is_finite], rises[:, rows.is_cost & ~rows.is_finite]
    slopes = _beyond_error(
        lengths * (model.linear @ direction) + straight.sum(axis=1),
        lengths * (np.abs(model.linear) @ np.abs(direction)) + np.abs(straight).sum(axis=1),
    )
    falls = -slopes - _beyond_error(curved.sum(axis=1), np.abs(curved).sum(axis=1))
    return Ray(np.max(second_derivative, initial=breach), *falls)


def _beyond_error(values: Array, terms: Array) -> Array:
    return np.where(REACH * np.abs(values) < terms, 0, values)
