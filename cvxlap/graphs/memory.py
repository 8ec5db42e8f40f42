"""Refusing a dense matrix that is too large to handle."""

import numpy as np
import psutil

from cvxlap.arrays import Array
from cvxlap.errors import ModelError

# Index arrays, a transpose and the incidence matrix are alive together.
BYTES_PER_NONZERO = 96


def require_room(matrix: Array, name: str) -> None:
    """The first test needs only the shape: one pass over a huge view or memory map could take hours."""
    _require(8 * matrix.size, matrix, name)
    _require(BYTES_PER_NONZERO * int(np.count_nonzero(matrix)), matrix, name)


def _require(needed: int, matrix: Array, name: str) -> None:
    available = psutil.virtual_memory().available
    if needed > available:
        size = " x ".join(f"{length:,}" for length in matrix.shape)
        raise ModelError(
            f"{name} is a dense {size} matrix. Handling it takes at least {needed / 1e9:,.1f} GB of memory, "
            f"and {available / 1e9:,.1f} GB is available. Pass a scipy.sparse matrix instead."
        )
