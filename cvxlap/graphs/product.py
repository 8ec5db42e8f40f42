"""The Cartesian product of graphs."""

import itertools
import math
from dataclasses import replace
from typing import Any, cast

import numpy as np

from cvxlap.arrays import Array, is_expression
from cvxlap.errors import ModelError, warn
from cvxlap.graphs.edges import Edges, Graph, Weights, distinct_objects, take
from cvxlap.graphs.reading import read_graph
from cvxlap.graphs.weights import checked_weights
from cvxlap.limits import require_memory, within_limits

NODE_BYTES, EDGE_BYTES = 72, 56
"""A tuple in a list; and two ends and a weight, while they are copied."""
SURELY_LABELS = 4
"""So many numbers in a row that do not start at 0, or so many that no edge names, are not positions."""
_OWN_LABELS = "For just the nodes that they name, pass networkx.Graph(edges)."


@within_limits
def product(*graphs: Any, weights: Any = None) -> Graph:
    """The Cartesian product of graphs, such as hour x weekday x place.

    Two nodes are joined when they differ in one coordinate, along an edge of that factor.

    Args:
        graphs: The factors, each in any form that `Problem` takes as `graph`.
        weights: One weight a factor, which multiplies that factor's own edge weights. Each is a number,
            or an array that broadcasts to the blocks' shape.

    Returns:
        A graph whose nodes are tuples, in the order of `itertools.product`.
    """
    if not graphs:
        raise ModelError("product needs at least one graph, as in product(hours, weekdays).")
    scales = _factor_weights(weights, len(graphs))
    factors = [_read_factor(graph, k, is_alone=len(graphs) == 1) for k, graph in enumerate(graphs)]
    sizes = [
        cast(int, factor.nodes[-1]) + 1 if factor.is_numbered else len(factor.nodes) for factor in factors
    ]
    _require_room(factors, sizes)
    factors = [_from_zero(factor, sizes[k], k) for k, factor in enumerate(factors)]

    heads, tails, origins = [], [], []
    scaled = [_scaled(factor, scales[k], k) for k, factor in enumerate(factors)]
    first_edge = 0
    for k, factor in enumerate(factors):
        numbers = np.arange(math.prod(sizes)).reshape(math.prod(sizes[:k]), sizes[k], -1)
        heads.append(numbers[:, factor.heads].ravel())
        tails.append(numbers[:, factor.tails].ravel())
        own_edges = first_edge + np.arange(len(factor.heads))
        origins.append(np.tile(np.repeat(own_edges, numbers.shape[2]), numbers.shape[0]))
        first_edge += len(own_edges)

    nodes = list(itertools.product(*(factor.nodes for factor in factors)))
    edge_weights = take(_joined(scaled), np.concatenate(origins))
    shown = "" if weights is None else f"[{', '.join(map(_shown, scales))}]"
    return Graph(Edges(nodes, np.concatenate(heads), np.concatenate(tails), edge_weights), shown)


def _shown(weight: Array) -> str:
    return np.array2string(np.asarray(weight), separator=", ", threshold=12, formatter={"all": "{:g}".format})


def _require_room(factors: list[Edges], sizes: list[int]) -> None:
    nodes = math.prod(sizes)
    edges = sum(nodes // size * len(factor.heads) for factor, size in zip(factors, sizes, strict=True))
    is_padded = any(size > len(factor.nodes) for factor, size in zip(factors, sizes, strict=True))
    require_memory(
        NODE_BYTES * nodes + EDGE_BYTES * edges,
        f"A product of {' x '.join(f'{size:,}' for size in sizes)} nodes",
        f"Numbered edges imply every node from 0. {_OWN_LABELS}"
        if is_padded
        else "Use fewer or coarser factors.",
    )


def _from_zero(factor: Edges, size: int, position: int) -> Edges:
    """A factor given as numbered edges has the nodes from 0 to its largest."""
    named = len(factor.nodes)
    if named == size:
        return factor
    labels = np.array(factor.nodes)
    is_run = named >= SURELY_LABELS and labels[0] + named == size
    if is_run or size - named > max(named, SURELY_LABELS):
        warn(
            f"Factor {position} of the product has every node from 0 to {size - 1:,}, though its edges name "
            f"only {named:,} of them, from {labels[0]}. {_OWN_LABELS}"
        )
    return replace(factor, nodes=range(size), heads=labels[factor.heads], tails=labels[factor.tails])


def _read_factor(graph: Any, position: int, is_alone: bool) -> Edges:
    try:
        factor = read_graph(graph)
    except ModelError as error:
        if is_alone:
            raise
        raise ModelError(f"In factor {position} of the product: {error}") from None
    if not factor.nodes and is_alone:
        raise ModelError("graph has no nodes. If it is a generator, it may be used up: pass a list.")
    if not factor.nodes:
        raise ModelError(f"Factor {position} of the product has no nodes. Give it one, or leave it out.")
    return factor


def _factor_weights(weights: Any, count: int) -> Weights:
    if weights is None:
        return np.ones(count)
    try:
        listed = [weights] if is_expression(weights) else list(weights)
    except TypeError:
        listed = [weights]
    if len(listed) != count:
        raise ModelError(f"product needs one weight a graph: expected {count}, got {len(listed)}.")
    return checked_weights(listed, lambda k: f"Factor {k} of the product")


def _scaled(factor: Edges, scale: Array, position: int) -> Weights:
    if isinstance(factor.weights, np.ndarray) and scale.ndim == 0:
        return factor.weights * scale
    try:
        distinct, which = _distinct(factor.weights)
        return take([np.asarray(weight * scale) for weight in distinct], which)
    except ValueError:
        raise ModelError(
            f"Factor {position} of the product has a weight of shape {scale.shape}, which does not broadcast "
            "with the weights of its edges. Give both the blocks' shape."
        ) from None


def _joined(factors: list[Weights]) -> Weights:
    if all(isinstance(factor, np.ndarray) for factor in factors):
        return np.concatenate(factors)
    return [weight for factor in factors for weight in take(*_distinct(factor))]


def _distinct(weights: Weights) -> tuple[list[Array], Array]:
    """Each distinct weight as an array, and which one each edge has. Shared arrays keep assembly quick."""
    if isinstance(weights, list):
        firsts, which = distinct_objects(weights)
        return [weights[k] for k in firsts.tolist()], which
    values, which = np.unique(weights, return_inverse=True)
    return list(map(np.asarray, values)), which
