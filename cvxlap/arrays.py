"""Array types and small index helpers that every layer shares."""

from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = sp.csr_array


def norm(vector: Array) -> float:
    flat = vector.ravel()
    return float(np.sqrt(flat @ flat))


def totals(index: Array, amounts: Array, size: int) -> Array:
    """The sum of the amounts at each index. Unlike `bincount`, it gives floats for no input too."""
    return np.bincount(index, amounts, size).astype(float, copy=False)


def concatenated_ranges(starts: Array, lengths: Array) -> Array:
    """The ranges `starts[i], ..., starts[i] + lengths[i] - 1`, one after another."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1] if len(ends) else 0)
