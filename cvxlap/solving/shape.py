"""The counts from which a method is chosen. They take one pass over the rows, before any node is found."""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.readings import Readings
from cvxlap.functions.base import trait
from cvxlap.functions.piecewise import Piecewise, is_constraint, is_kinked, is_square
from cvxlap.functions.rows import Rows, join_rows
from cvxlap.methods.single.undivided import Graph
from cvxlap.model.composite import Composite


class Shape(NamedTuple):
    """The graph's edges count among the rows."""

    variables: int
    """The entries of those that the user has written."""
    columns: int
    rows: int
    nonzeros: int
    smoothed: int
    """The entries on an edge whose cost has curvature."""
    curved: int
    """The objective's rows and diagonal entries that have curvature."""
    curved_limits: int
    """Such rows in constraints."""
    anchored: int
    """The columns with a square of their own, less the constraints that join columns. Only of one source."""
    has_cones: bool
    spectral_rows: int


def measure(readings: Readings, graph: Graph) -> Shape:
    models, (coupling, strength, edge_cost, *_) = [compiled.model() for compiled in readings], graph
    on_edges = int(np.count_nonzero(coupling.own_diagonal)) * coupling.width if strength else 0
    stored = getattr(coupling.matrix, "nnz", coupling.matrix.size) * coupling.width if strength else 0
    edges = (stored - on_edges) // 2
    rows = models[0].rows if len(models) == 1 else join_rows([model.rows for model in models])
    table = rows.table
    is_flat = is_kinked(table) | trait(table, "is_polyhedral")
    is_cost = ~(table["limited"] | trait(table, "is_cone"))
    variables = {id(v): v.size for source in readings.sources for v in source.leaves.variables}
    diagonal = sum(int(np.count_nonzero(np.diff(m.quadratic.indptr))) for m in models if m.quadratic.nnz)
    needs_cone = ~is_flat & ((table["kind"] != Piecewise.kind) | table["limited"])
    columns = sum(len(model.linear) for model in models)
    return Shape(
        variables=min(sum(variables.values()), columns),  # A symmetric one has fewer columns.
        columns=columns,
        rows=len(rows) + edges,
        nonzeros=sum(model.matrix.nnz + model.quadratic.nnz for model in models) + 2 * edges,
        smoothed=on_edges if edge_cost != "l1" else 0,
        curved=_count(rows, ~is_flat & is_cost) + diagonal,
        curved_limits=_count(rows, ~is_flat & ~is_cost),
        anchored=_anchored(models[0]) if len(models) == 1 else 0,
        has_cones=bool(needs_cone.any() or (edges and edge_cost == "l2")),
        spectral_rows=_count(rows, trait(table, "is_spectral")),
    )


def _anchored(model: Composite) -> int:
    matrix, is_alone = model.matrix, np.diff(model.matrix.indptr) == 1
    has_square = model.quadratic.diagonal() > 0
    is_own_square = is_alone & is_square(model.rows) & ~model.rows["limited"]
    has_square[matrix.indices[matrix.indptr[:-1][is_own_square]]] = True
    return int(np.count_nonzero(has_square)) - int(np.count_nonzero(is_constraint(model.rows) & ~is_alone))


def _count(rows: Rows, by_record: Array) -> int:
    return int(np.count_nonzero(rows.spread(by_record))) if by_record.any() else 0
