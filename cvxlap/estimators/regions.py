"""Makes neighbours that have fused exactly equal, and numbers the regions that they form."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

_WIDEST = 3  # In resolutions. Small steps that add up to more are a slope, and not the solver's error.
_FINER = 10


def fused(
    solution: np.ndarray, adjacency: sp.csr_array, resolution: np.ndarray, as_whole: bool
) -> np.ndarray:
    """Neighbours' entries that agree to their `resolution` take their median: one by one, or `as_whole`."""
    values = solution.reshape(len(solution), -1)
    edges, (count, width) = sp.triu(adjacency, format="coo"), values.shape
    finest = (
        np.broadcast_to(resolution, solution.shape)
        .reshape(values.shape)
        .clip(min=np.finfo(float).tiny ** 0.5)
    )
    steps = np.abs(values[edges.row] - values[edges.col]) / np.minimum(finest[edges.row], finest[edges.col])
    steps = steps.max(axis=1, keepdims=True) if as_whole else steps
    allowed = np.ones(steps.shape)
    while True:
        edge, entry = np.nonzero(steps <= allowed)
        heads, tails = (end[edge] * steps.shape[1] + entry for end in (edges.row, edges.col))
        label = _components(heads, tails, count * steps.shape[1]).reshape(count, -1)
        group = (label * width + np.arange(width) if as_whole else label).ravel()
        order = np.lexsort((values.ravel(), group))
        sizes = np.bincount(group)
        lasts = np.cumsum(sizes) - 1
        spread = (values.ravel()[order[lasts]] - values.ravel()[order[lasts - sizes + 1]])[group]
        is_slope = spread.reshape(count, width) > _WIDEST * finest
        if not is_slope.any():
            return values.ravel()[order[lasts - sizes // 2]][group].reshape(solution.shape)
        allowed[(is_slope.any(axis=1, keepdims=True) if as_whole else is_slope)[edges.row]] /= _FINER


def regions(solution: np.ndarray, adjacency: sp.csr_array) -> np.ndarray:
    """Numbered from 0, in the order of their first nodes."""
    values, edges = solution.reshape(len(solution), -1), sp.triu(adjacency, format="coo")
    is_fused = (values[edges.row] == values[edges.col]).all(axis=1)
    return _components(edges.row[is_fused], edges.col[is_fused], len(values))


def _components(heads: np.ndarray, tails: np.ndarray, size: int) -> np.ndarray:
    graph = sp.csr_array((np.ones(len(heads), bool), (heads, tails)), (size, size))
    return connected_components(graph, directed=False)[1].astype(np.intp)
