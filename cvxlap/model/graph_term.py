"""Adds the graph's term to the links."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse
from cvxlap.coupling.edge_costs import Differences, differences
from cvxlap.coupling.operator import Coupling
from cvxlap.functions.euclidean_norm import EuclideanNorm
from cvxlap.functions.rows import Rows, join_rows, make_rows
from cvxlap.model.composite import Composite, stack_rows


def with_graph(
    links: Composite, coupling: Coupling, strength: float, edge_cost: str, offsets: Array, is_complex: bool
) -> Composite:
    """Its rows come last."""
    if not (strength > 0 and coupling.matrix.diagonal().any()):
        return links
    if edge_cost == "squared":
        return replace(links, quadratic=links.quadratic + squared_cost(links, coupling, strength))
    size, width = coupling.size, len(links.linear)
    matrix, weights, edge = differences(coupling, offsets)
    if not is_complex and np.bincount(links.entry_column[:size]).max() > 1:
        matrix, weights, edge = _distinct(matrix, weights, edge, links, 1 if edge_cost == "l1" else 2)
    if edge_cost == "l1" and not is_complex:
        rows = make_rows(np.zeros(len(edge)), lower=-strength * weights, upper=strength * weights)
    else:
        # The modulus of a complex entry is the norm of its two parts.
        run = edge if edge_cost == "l2" else np.arange(len(edge)) // 2
        matrix, rows = _norms(matrix, strength * weights, run)
    return replace(
        links,
        matrix=stack_rows([links.matrix, matrix @ _to_entries(links, size)], [0, 0], width),
        rows=join_rows([links.rows, rows]),
        row_owner=np.zeros(len(links.rows) + len(rows), int),
    )


def with_squares(model: Composite, term: Coupling) -> Composite:
    """As rows if it can be. On one diagonal with a stiff term, other curvature would be lost in rounding."""
    differences, weights = term.squares
    assert weights is not None
    weights = weights.ravel()
    if not (len(weights) and weights.min() > 0):
        return replace(model, quadratic=sp.csr_array(model.quadratic + term.matrix))
    rows = make_rows(np.zeros(len(weights)), lower=-np.inf, upper=np.inf, delta=1 / weights)
    return replace(
        model,
        matrix=stack_rows([model.matrix, differences], [0, 0], len(model.linear)),
        rows=join_rows([model.rows, rows]),
        row_owner=np.zeros(len(model.rows) + len(rows), int),
    )


def squared_cost(model: Composite, coupling: Coupling, strength: float) -> Sparse:
    """Its Hessian in the model's columns."""
    to_entries, laplacian = _to_entries(model, coupling.size), sp.csr_array(coupling.with_width(1).matrix)
    return sp.csr_array(to_entries.T @ (strength * laplacian) @ to_entries)


def _to_entries(model: Composite, size: int) -> Sparse:
    arrays = model.entry_sign[:size], model.entry_column[:size], np.arange(size + 1)
    return sp.csr_array(arrays, (size, len(model.linear)))


def _distinct(matrix: Sparse, weights: Array, edge: Array, links: Composite, power: int) -> Differences:
    """One row for all those that join the same two columns, as the halves of symmetric matrices do."""
    ends = matrix.indices.reshape(-1, 2)
    (head, tail), sign = links.entry_column[ends].T, links.entry_sign[ends].prod(axis=1)
    keys = 2 * (head.astype(np.int64) * len(links.linear) + tail) + (sign > 0)
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    kept, merged = firsts[order], np.bincount(which, weights**power)[order] ** (1 / power)
    return Differences(matrix[kept], merged, edge[kept])


def _norms(matrix: Sparse, weights: Array, run: Array) -> tuple[Sparse, Rows]:
    continues = np.diff(run, prepend=-1) == 0
    largest = np.maximum.reduceat(weights, np.flatnonzero(~continues))[np.cumsum(~continues) - 1]
    rows = make_rows(np.zeros(len(run)), kind=EuclideanNorm.kind, weight=largest, continues=continues)
    return sp.csr_array(sp.diags_array(weights / largest) @ matrix), rows
