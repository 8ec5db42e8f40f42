"""Recognises a model in which every node is exactly a linear term minus a multiple of `log_det`."""

from functools import lru_cache

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.reader import Reader
from cvxlap.compiler.source import Source


def log_det_weights(reader: Reader, source: Source) -> Array | None:
    """Each node's weight on `log_det`, or None if anything else is in the model."""
    variables = source.leaves.variables
    restricted = any(v.num_attributes > 1 for v in variables)
    if restricted or reader.blocks or reader.quadratics or reader.width != len(source.entry_index):
        return None
    place = np.empty(reader.width, int)
    place[source.entry_index] = np.arange(reader.width)
    sizes = np.bincount(source.entry_owner)
    starts = np.cumsum(sizes) - sizes
    weights = np.zeros(len(sizes))
    # `X >> 0` adds nothing to the domain of log_det.
    for columns, weight in reader.log_dets + [(columns, 0.0) for columns, _ in reader.semidefinite]:
        owner, side = source.entry_owner[place[columns[0]]], round(len(columns) ** 0.5)
        own = source.entry_index[starts[owner] : starts[owner] + sizes[owner]]
        if not side**2 == len(columns) == len(own):
            return None
        if not all((numbers - own[0]).astype(int).tobytes() in _orders(side) for numbers in (columns, own)):
            return None
        weights[owner] += weight
    return weights if np.all(weights > 0) and np.all(np.isfinite(weights)) else None


@lru_cache(maxsize=8)
def _orders(side: int) -> tuple[bytes, bytes]:
    """The positions of a square matrix's entries, read by rows and by columns."""
    positions = np.arange(side**2).reshape(side, side)
    return positions.tobytes(), positions.tobytes(order="F")
