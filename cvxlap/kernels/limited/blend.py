"""Sets the weight of a limit's terms by interpolation, far sooner than a new saddle could be built."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.newton.saddle import Terms


class Blend:
    """In `light` their weight is negligible. `heavy` is the same, but for the huge weight that is given."""

    def __init__(self, light: Terms, heavy: Terms, huge: float) -> None:
        # All but `delta`, which comes last, are linear in the weight. It is inversely so.
        self._linear = [
            (start, np.subtract(end, start, out=np.zeros_like(start), where=end != start) / huge)
            for start, end in zip(light[:-1], heavy[:-1], strict=True)
        ]
        self._delta, self._squares = light.delta, light.delta != heavy.delta
        self._unit_delta = heavy.delta * huge

    def at(self, weights: Array) -> Terms:
        """`weights` is a column, with one weight a node."""
        delta = np.where(self._squares, self._unit_delta / weights, self._delta)
        return Terms._make([*(start + weights * slope for start, slope in self._linear), delta])
