"""The rules for self-loops, and for pairs that are given twice."""

from dataclasses import replace

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import ModelError
from cvxlap.graphs.edges import Edges, take

# Wide enough for weights that were computed in single precision.
EQUAL_WEIGHTS = 1e-6


def each_pair_once(edges: Edges, *, parallel_add: bool) -> Edges:
    """Without self-loops, and in the order given."""
    edges = _select(edges, np.flatnonzero(edges.heads != edges.tails))
    return _without_repeats(_parallel_added(edges) if parallel_add else edges)


def _select(edges: Edges, kept: Array) -> Edges:
    return replace(edges, heads=edges.heads[kept], tails=edges.tails[kept], weights=take(edges.weights, kept))


def _repeats(heads: Array, tails: Array, node_count: int) -> tuple[Array, Array, Array]:
    """The edges that come first with their ends, the other edges, and the edge that each of those repeats."""
    keys = heads.astype(np.int64) * node_count + tails
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    originals = firsts[which]
    is_first = originals == np.arange(len(keys))
    return np.flatnonzero(is_first), np.flatnonzero(~is_first), originals[~is_first]


def _parallel_added(edges: Edges) -> Edges:
    firsts, repeats, originals = _repeats(edges.heads, edges.tails, len(edges.nodes))
    totals = edges.weights.copy()
    if isinstance(totals, list):
        for repeat, original in zip(repeats.tolist(), originals.tolist(), strict=True):
            try:
                totals[original] = totals[original] + totals[repeat]
            except ValueError:
                raise ModelError(
                    f"{edges.name(original)} has parallel edges whose weights cannot be added: shapes "
                    f"{totals[original].shape} and {totals[repeat].shape}. Give each the blocks' shape."
                ) from None
    else:
        np.add.at(totals, originals, totals[repeats])
    return _select(replace(edges, weights=totals), firsts)


def _without_repeats(edges: Edges) -> Edges:
    lows, highs = np.minimum(edges.heads, edges.tails), np.maximum(edges.heads, edges.tails)
    firsts, repeats, originals = _repeats(lows, highs, len(edges.nodes))
    if not repeats.size:
        return edges
    earlier, later = take(edges.weights, originals), take(edges.weights, repeats)
    if isinstance(earlier, np.ndarray) and isinstance(later, np.ndarray):
        equal = _close(earlier, later)
    else:
        equal = np.fromiter(map(_same_array, earlier, later), bool)
    if not equal.all():
        k = int(np.argmin(equal))
        first, second = (np.array2string(np.asarray(side[k]), threshold=6) for side in (earlier, later))
        raise ModelError(
            f"{edges.name(originals[k])} is given twice with different weights, {first} and {second}. "
            "The graph is undirected: give each pair once, or symmetrize a matrix with (A + A.T) / 2. "
            "Spatial weights are symmetric only before they are row-standardized."
        )
    return _select(edges, firsts)


def _close(first: Array, second: Array) -> Array:
    return np.abs(first - second) <= EQUAL_WEIGHTS * np.maximum(first, second)


def _same_array(first: Array, second: Array) -> bool:
    try:
        return first is second or bool(_close(first, second).all())
    except ValueError:
        return False
