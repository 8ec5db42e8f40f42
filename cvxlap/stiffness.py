"""Gives units to the rows and columns that have none, from those that they are tied to."""

from collections.abc import Callable

import numpy as np

from cvxlap.arrays import Array, Sparse

_HIDDEN_EDGES = 1e-16  # Edges of less than this share of a block's curvature are lost in its rounding.
DEEPEST_NESTING = 20  # Columns that are more rows than this from a known one stay unknown.


def reciprocal(values: Array) -> Array:
    """Zero stays zero."""
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 0)


def are_hidden(edges: Array, curvature: Array) -> Array:
    """The entries that have edges of this total weight, and lose them in rounding."""
    return (edges > 0) & (edges < _HIDDEN_EDGES * curvature)


def spread_stiffness(
    squared: Sparse, stiffness: Array, row_units: Callable[[Array], Array] = reciprocal
) -> tuple[Array, Array]:
    """Walk outwards from the columns with a stiffness. Gives each column's and each row's, or zero.

    `squared` has the squares of the rows' coefficients. `row_units` turns each row's inverse curvature
    into its stiffness.
    """
    unit = np.zeros(squared.shape[0])
    for _ in range(DEEPEST_NESTING):
        unit = np.where(unit > 0, unit, row_units(squared @ reciprocal(stiffness)))
        reached = stiffness if stiffness.all() else np.where(stiffness > 0, stiffness, unit @ squared)
        if np.array_equal(reached, stiffness):
            break
        stiffness = reached
    return stiffness, unit
