"""Turns all nodes' entries to the principal axes of their data, where that data is nearly collinear.

A coupling that treats all entries alike looks the same along any axes. Along these, each weakly
determined combination of entries is an entry of its own, with its own rho and stopping test.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse
from cvxlap.functions.rows import are_apart
from cvxlap.functions.sums import RowFunctions
from cvxlap.model.composite import Composite

_WIDEST = 64
_COLLINEAR, _DEPENDENT = 1e-4, 1e-14
_SAMPLE = 4000


def principal_axes(model: Composite) -> Array | None:
    """An orthogonal matrix with the axes as columns, or None if the entries are fine as they are."""
    width = len(model.entry_column) // len(model.nodes)
    plain = len(model.entry_column) == model.coupled.sum() and np.all(model.entry_sign == 1)
    if not 1 < width <= _WIDEST or not plain or model.integrality.any():
        return None
    place = np.full(len(model.linear), width, np.int8)  # Private columns share a spare place.
    place[model.entry_column.reshape(-1, width)] = np.arange(width)
    if len(model.rows) > _SAMPLE:
        sample = np.random.default_rng(0).choice(len(model.rows), _SAMPLE, replace=False)
        if _root_if_collinear(model, sample, place, width) is None:
            return None
    root = _root_if_collinear(model, np.arange(len(model.rows)), place, width)
    return None if root is None else np.linalg.svd(root)[2].T


def _root_if_collinear(model: Composite, rows: Array, place: Array, width: int) -> Array | None:
    """A square root of the nodes' pooled Hessian, as these rows estimate it."""
    picked, quadratic = model.matrix[rows], model.quadratic.tocoo()
    pooled = sp.csr_array((picked.data, place[picked.indices], picked.indptr), (len(rows), width + 1))
    if are_apart(model.rows):
        weights = RowFunctions(model.rows[rows]).typical_curvature()
    else:
        weights = model.functions.typical_curvature()[rows]
    weights *= len(model.rows) / max(len(rows), 1)
    hessian = (pooled.T @ sp.diags_array(weights) @ pooled).toarray()
    np.add.at(hessian, (place[quadratic.row], place[quadratic.col]), quadratic.data)
    hessian = hessian[:width, :width]
    unit = np.sqrt(hessian.diagonal().clip(min=0))
    scale = np.where(unit > 0, unit, 1)
    curvatures, axes = np.linalg.eigh(hessian / np.outer(scale, scale))
    if not np.any((curvatures > _DEPENDENT) & (curvatures < _COLLINEAR)):
        return None
    return np.sqrt(curvatures * (curvatures > _DEPENDENT))[:, None] * axes.T * unit


def column_map(model: Composite, axes: Array) -> Sparse:
    """The matrix that takes the rotated columns to the model's own."""
    entries, private = model.entry_column.reshape(len(model.nodes), -1), np.flatnonzero(~model.coupled)
    rows, columns, values = (
        part.ravel() for part in np.broadcast_arrays(entries[:, :, None], entries[:, None, :], axes)
    )
    places = np.concatenate([rows, private]), np.concatenate([columns, private])
    return sp.csr_array((np.concatenate([values, np.ones(len(private))]), places), (len(model.linear),) * 2)


def rotated(model: Composite, columns: Sparse) -> Composite:
    matrix, quadratic = (
        sp.csr_array(model.matrix @ columns),
        sp.csr_array(columns.T @ model.quadratic @ columns),
    )
    return replace(model, linear=columns.T @ model.linear, matrix=matrix, quadratic=quadratic)
