"""Taking each accepted form of graph apart into ends and weights."""

import reprlib
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, is_expression
from cvxlap.errors import ModelError, warn
from cvxlap.graphs.edges import Graph, Listing
from cvxlap.graphs.frames import cells, from_frame, is_frame
from cvxlap.graphs.mappings import (
    edge_weights,
    edges_in_view,
    from_neighbours,
    from_networkx,
    is_by_pair,
    is_edge_view,
)
from cvxlap.graphs.matrices import FORMS, from_adjacency, is_adjacency
from cvxlap.graphs.tables import Columns, find_ends, from_columns, from_table, records_as_columns
from cvxlap.limits import listed


def list_edges(graph: Any, nodes: Sequence[Hashable] | None) -> Listing:
    """`nodes` are the blocks' labels, if there are blocks. They help to tell what a small array is."""
    if graph is None and nodes is not None:
        return _from_rows([])
    if isinstance(graph, Graph):
        edges = graph.arrays
        return Listing(edges.heads, edges.tails, edges.weights.copy(), edges.nodes, is_checked=True)
    if hasattr(graph, "is_multigraph"):
        return from_networkx(graph)
    if is_edge_view(graph):
        return replace(_from_rows(edges_in_view(graph)), parallel_add="Multi" in type(graph).__name__)
    if is_frame(graph):
        return from_frame(graph, nodes)
    if getattr(getattr(graph, "index", None), "nlevels", 0) == 2 and graph.dtype.kind in "biuf":  # A Series.
        ends = [(end, cells(graph.index.get_level_values(end))) for end in range(2)]
        return from_columns([*ends, ("weight", cells(graph))])
    if hasattr(graph, "id_order") or hasattr(graph, "unique_ids"):
        return _from_libpysal(graph)
    if sp.issparse(graph):
        return from_adjacency(graph)
    if isinstance(graph, np.ndarray) and graph.ndim > 0:
        if np.ma.isMaskedArray(graph) and not graph.dtype.names and np.ma.is_masked(graph):
            warn("The mask of graph is ignored. To leave those edges out of a matrix, pass graph.filled(0).")
        return _from_array(np.asarray(graph), nodes)
    if isinstance(graph, Mapping):
        return _from_mapping(graph)
    if isinstance(graph, str | bytes | np.ndarray) or is_expression(graph) or not isinstance(graph, Iterable):
        raise ModelError(f"graph cannot be of type {type(graph).__name__}. {FORMS}")
    return _from_list(listed(graph, "graph", may_be_empty=nodes is None or len(nodes) == 1), nodes)


def _from_libpysal(weights: Any) -> Listing:
    listing, ids = from_adjacency(weights.sparse), getattr(weights, "unique_ids", None)
    ids = weights.id_order if ids is None else ids
    return listing if ids is None else replace(listing, nodes=list(ids), labelled=True)


def _from_mapping(graph: Mapping[Any, Any]) -> Listing:
    if is_by_pair(graph):
        return _from_rows([(*pair, weight) for pair, weight in graph.items()])
    is_flat = all(
        isinstance(each, Collection) and not isinstance(each, Mapping | str) for each in graph.values()
    )
    # Nodes may have the names of columns, but no column holds the name of another.
    if is_flat and (ends := find_ends(list(graph))):
        columns = [(name, list(column)) for name, column in graph.items()]
        if not any(isinstance(cell, str) and cell in graph for at in ends for cell in columns[at][1]):
            return from_table(columns, ends)
    return from_neighbours(graph)


def _from_list(rows: list[Any], nodes: Sequence[Hashable] | None) -> Listing:
    names = getattr(rows[0], "_fields", ()) if rows else ()
    if names and all(type(row) is type(rows[0]) for row in rows):
        if table := _from_fields(list(zip(names, map(list, zip(*rows, strict=True)), strict=True))):
            return table
        if names[0] == "Index":
            warn(
                "Each edge of graph starts at a table's index. If that is no node, use "
                "itertuples(index=False)."
            )
    if rows and all(isinstance(row, Mapping) for row in rows):
        columns = records_as_columns(rows)
        if ends := find_ends([name for name, _ in columns]):
            return from_table(columns, ends)
    matrix = _square_matrix(rows)
    if matrix is not None and is_adjacency(matrix, nodes):
        return from_adjacency(matrix)
    return _from_rows(rows)


def _from_fields(columns: Columns) -> Listing | None:
    """None if the fields are an edge as they stand, whatever the third is called."""
    ends = find_ends([name for name, _ in columns])
    return from_table(columns, ends) if ends and (max(ends) > 1 or len(columns) > 3) else None


def _from_array(array: Array, nodes: Sequence[Hashable] | None) -> Listing:
    if array.ndim == 1 and array.dtype.names:
        # `tolist` would turn times into integers.
        fields = [(name, list(array[name])) for name in array.dtype.names]
        return _from_fields(fields) or _from_rows(list(zip(*(each for _, each in fields), strict=True)))
    if array.ndim == 1 and (array.size == 0 or array.dtype.kind in "OV"):
        return _from_rows(array.tolist())
    if array.ndim == 2 and array.shape[0] == array.shape[1] and is_adjacency(array, nodes):
        return from_adjacency(array)
    if array.ndim != 2 or array.shape[1] not in (2, 3):
        remedy = "Transpose it." if array.ndim == 2 and len(array) in (2, 3) else FORMS
        raise ModelError(
            "An array as graph must be a square adjacency matrix, or have one edge a row and shape (m, 2) or "
            f"(m, 3); got shape {array.shape}. {remedy}"
        )
    return from_columns(list(enumerate(array.T)))


def _square_matrix(rows: list[Any]) -> Array | None:
    """Nested lists of numbers as an array, if it is square. Tuples are always edges."""
    if not rows or not all(isinstance(row, list | np.ndarray) for row in rows):
        return None
    try:
        if any(len(row) != len(rows) or any(map(is_expression, row)) for row in rows):
            return None
        matrix = np.array(rows)
    except (TypeError, ValueError):
        return None
    return matrix if matrix.ndim == 2 and matrix.dtype.kind in "biufc" else None


def _from_rows(rows: list[Any]) -> Listing:
    if not (set(map(type, rows)) <= {tuple, list} and set(map(len, rows)) <= {2, 3}):
        rows = [_as_edge(row, k) for k, row in enumerate(rows) if not (type(row) is list and not row)]
    weights = edge_weights([row[2] if len(row) == 3 else 1.0 for row in rows])
    return Listing([row[0] for row in rows], [row[1] for row in rows], weights)


def _as_edge(row: Any, position: int) -> tuple[Any, ...]:
    try:
        edge = () if isinstance(row, str | bytes | Mapping) or is_expression(row) else tuple(row)
    except TypeError:
        edge = ()
    if len(edge) not in (2, 3):
        raise ModelError(
            f"Item {position} of graph is {reprlib.repr(row)}, which is not an edge. Write (u, v) or "
            "(u, v, weight), or pass an adjacency matrix as a square array."
        )
    return edge
