"""The edges of a Laplacian, for the costs that are not its quadratic form."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import ModelError

EDGE_COSTS = ("squared", "l1", "l2")


class Differences(NamedTuple):
    """One for each entry of each edge, sorted by edge."""

    matrix: Sparse
    weights: Array
    edge: Array


def check_edge_cost(edge_cost: object, coupling: Coupling) -> None:
    if not isinstance(edge_cost, str) or edge_cost not in EDGE_COSTS:
        raise ModelError(
            f"There is no edge_cost {edge_cost!r}. Choose from {', '.join(map(repr, EDGE_COSTS))}."
        )
    root = coupling.root
    if edge_cost != "squared" and (
        root is None or np.any(np.diff(root.indptr) != 2) or np.any(root.data[::2] != -root.data[1::2])
    ):
        raise ModelError(
            f"edge_cost={edge_cost!r} needs edges, and this laplacian is not that of a graph: its rows must "
            "sum to zero, with no positive entry off the diagonal. Pass graph=, or write the cost as a link."
        )


def differences(coupling: Coupling, offsets: Array) -> Differences:
    """`offsets` says where each node starts."""
    root, width = coupling.root, coupling.width
    assert root is not None
    ends = root.indices.reshape(-1, 2).astype(np.int64) * width
    nodes = np.sort(np.searchsorted(offsets, ends, side="right"), axis=1)
    edge = np.unique(nodes[:, 0] * (len(offsets) + 1) + nodes[:, 1], return_inverse=True)[1]
    order = np.argsort(edge, kind="stable")
    columns = ends[order][:, None, :] + np.arange(width)[:, None]
    count = len(order) * width
    entries = np.tile([1.0, -1.0], count), columns.ravel(), 2 * np.arange(count + 1)
    weights = root.data[::2][order] ** 2
    return Differences(
        sp.csr_array(entries, (count, coupling.size)), weights.repeat(width), edge[order].repeat(width)
    )
