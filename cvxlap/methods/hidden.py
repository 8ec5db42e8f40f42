"""Where rounding in a block hides its edges, only its own curvature can show that a point is right."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.methods.base import ROUNDING, TIGHTEST, Blocks

# Displaced by its whole size, an entry that its block does hold comes back to within this share of it.
_STRAYED = 1e-3


def strays(blocks: Blocks, x: Array, subgradient: Array, weights: Array, displacement: Array) -> bool:
    """Whether a displaced entry fails to come back, under these faint weights."""
    weights = blocks.levelled(np.maximum(weights, ROUNDING * blocks.curvature()))
    blocks.keep()
    try:
        end = blocks.prox(x + displacement + subgradient / weights, weights, TIGHTEST).x
    except (NoSolutionError, BlockError):
        return True
    return bool(np.any((np.abs(end - x) > _STRAYED * displacement) & (displacement > 0)))
