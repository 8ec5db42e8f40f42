"""Taking each accepted form of graph apart into ends and weights."""

import difflib
import reprlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, is_expression
from cvxlap.errors import ModelError
from cvxlap.graphs.edges import Graph, Listing
from cvxlap.graphs.matrices import FORMS, from_adjacency, is_adjacency, is_frame, square_frame


def list_edges(graph: Any, nodes: Sequence[Hashable] | None) -> Listing:
    """`nodes` are the blocks' labels, if there are blocks. They help to tell what a small array is."""
    if graph is None and nodes is not None:
        return _from_rows([])
    if isinstance(graph, Graph):
        edges = graph.arrays
        return Listing(edges.heads, edges.tails, edges.weights.copy(), edges.nodes, is_checked=True)
    if hasattr(graph, "is_multigraph"):
        return _from_networkx(graph)
    if is_frame(graph):
        return _from_frame(graph)
    if sp.issparse(graph):
        return from_adjacency(graph)
    if isinstance(graph, np.ndarray) and graph.ndim > 0:
        return _from_array(np.asarray(graph), nodes)
    if isinstance(graph, dict):
        return _from_dict(graph)
    if isinstance(graph, str | bytes | np.ndarray) or is_expression(graph) or not isinstance(graph, Iterable):
        raise ModelError(f"graph cannot be of type {type(graph).__name__}. {FORMS}")
    if "MultiEdge" in type(graph).__name__:
        # Left uncalled, a multigraph's edge view yields (u, v, key), and a key is no weight.
        return replace(_from_rows(list(graph() if callable(graph) else graph)), parallel_add=True)
    rows = list(iter(graph))
    matrix = _square_matrix(rows)
    if matrix is not None and is_adjacency(matrix, nodes):
        return from_adjacency(matrix)
    return _from_rows(rows)


def _from_networkx(graph: Any) -> Listing:
    nodes = list(graph)
    position = {node: k for k, node in enumerate(nodes)}
    heads, tails, weights = [], [], []
    for head, tail, weight in graph.edges(data="weight", default=1.0):
        heads.append(position[head])
        tails.append(position[tail])
        weights.append(weight)
    ends = np.array([heads, tails], dtype=np.intp)
    return Listing(ends[0], ends[1], weights, nodes, parallel_add=graph.is_multigraph())


def _from_frame(frame: Any) -> Listing:
    columns = list(frame.columns)
    if "source" in columns and "target" in columns:
        if "weight" in columns:
            weights = frame["weight"].to_numpy()
        elif near := [
            name for name in columns if difflib.get_close_matches(str(name).lower(), ["weight"], 1, 0.8)
        ]:
            raise ModelError(
                f"graph has a column {near[0]!r} but none named 'weight'. Rename it, or drop it."
            )
        else:
            weights = np.ones(len(frame))
        return Listing(_labels(frame["source"]), _labels(frame["target"]), weights)
    square = square_frame(frame)
    if square is None:
        raise ModelError(
            "A DataFrame of edges needs the columns 'source', 'target' and optionally 'weight'; got "
            f"{reprlib.repr(columns)}. Rename them, or label an adjacency matrix by node on both axes."
        )
    labels, values = square
    return replace(from_adjacency(values), nodes=labels, labelled=True)


def _labels(column: Any) -> Any:
    values = column.to_numpy()
    # NumPy would turn timestamps into values that no longer match the blocks' labels.
    return list(column) if values.dtype.kind in "mM" else values


def _from_dict(graph: dict[Any, Any]) -> Listing:
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in graph):
        raise ModelError(f"A dict as graph must map pairs (u, v) to weights. {FORMS}")
    return _from_rows([(*pair, weight) for pair, weight in graph.items()])


def _from_array(array: Array, nodes: Sequence[Hashable] | None) -> Listing:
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
    return Listing(array[:, 0], array[:, 1], array[:, 2] if array.shape[1] == 3 else np.ones(len(array)))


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
        rows = [_as_edge(row, k) for k, row in enumerate(rows)]
    weights = [row[2] if len(row) == 3 else 1.0 for row in rows]
    if any(kind is type(None) or issubclass(kind, Mapping) for kind in set(map(type, weights))):
        weights = list(map(_networkx_weight, weights))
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


def _networkx_weight(data: Any) -> Any:
    """`G.edges(data=True)` yields attributes, and `G.edges(data="weight")` None for a missing weight."""
    if isinstance(data, Mapping):
        return data.get("weight", 1.0)
    return 1.0 if data is None else data
