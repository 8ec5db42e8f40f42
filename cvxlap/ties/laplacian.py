"""The graph's squared term as the only tie: `q(x) = strength * x @ L @ x / 2`."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxlap.admm.rho import Rho
from cvxlap.arrays import Array, Sparse, even_spans, norm
from cvxlap.coupling.majorizers import proximal_weights, typical_weight
from cvxlap.coupling.resolvent import Resolvent
from cvxlap.ties.base import CHUNK, STIFFEST, Map, Ties

_ROUNDING = 1e-14
_RESOLVED = 1e-12  # Of a block's curvature. With a lower weight, its prox has fewer than four digits.
_LOWEST_RHO = 1e-20  # Of the majorizer. A lower one would not show in a solve, even beside its constants.


class Laplacian(Ties):
    def __init__(
        self,
        resolvent: Resolvent,
        strength: float,
        majorizer: Array,
        offsets: Array,
        curvature: Callable[[], Array],
    ) -> None:
        """`majorizer` is zero on entries that need none. `offsets` says where each node starts in `x`."""
        self.resolvent, self.coupling, self.strength = resolvent, resolvent.coupling, strength
        self.majorizer, self.offsets, self._curvature = majorizer, offsets, curvature
        self.size = self.coupling.size
        self.spans = even_spans(self.size, CHUNK, self.coupling.width)

    @cached_property
    def is_coupled(self) -> bool:
        return self.strength > 0 and bool(self.coupling.own_diagonal.any())

    @property
    def curvature(self) -> Array:
        """A rough guess at the blocks', or zero."""
        return self._curvature()

    @cached_property
    def metric(self) -> Array | float:
        """ADMM's `rho` on each entry is this times one number."""
        return self.coupling.components.relative_curvature(self.curvature)

    @cached_property
    def typical_weight(self) -> float:
        """The majorizer, on the scale of that number."""
        return typical_weight(self.majorizer / self.metric)

    @cached_property
    def matrix(self) -> Sparse:
        """`strength * L`, with a row for each entry."""
        return self.strength * sp.csr_array(self.coupling.with_width(1).matrix)

    def resolvable(self, weights: Array) -> Array:
        """Proximal weights, raised where the blocks' curvature would lose them in rounding."""
        return np.maximum(weights, _RESOLVED * self.curvature)

    def gradient(self, x: Array) -> Array:
        gradient = self.coupling.apply(x)
        gradient *= self.strength
        return gradient

    def exact_gradient(self, x: Array) -> Array:
        """Slower, but the rounding of strong edges does not hide weak ones."""
        return self.strength * self.coupling.apply_to_differences(x)

    def gradient_of(self, chunk: int, x: Array) -> Array:
        """That chunk of `L @ x`, without the strength."""
        return (self._chunks[chunk] @ x.reshape(-1, self.coupling.width)).ravel()

    @cached_property
    def _chunks(self) -> list[Sparse | Array]:
        matrix, width = self.coupling.matrix, self.coupling.width
        if len(self.spans) == 1:
            return [matrix]
        return [matrix[span.start // width : span.stop // width] for span in self.spans]

    def energy(self, x: Array, gradient: Array) -> float:
        quick = 0.5 * float(x @ gradient)
        cancels = quick < 1e-7 * self._largest_weight * float(x @ x)
        return self.value(x, x) if cancels else quick

    @cached_property
    def _largest_weight(self) -> float:
        return float(self.majorizer.max())

    def start(self, z: Array, rho: Array) -> None:
        self._z, self._rho, self._rhs = z, rho, np.empty(self.size)

    def load(self, chunk: int, target: Array) -> None:
        span = self.spans[chunk]
        np.multiply(self._rho[span], target, out=self._rhs[span])

    def solve(self, tolerance: float, each: Map) -> Array:
        allowed = max(tolerance, _ROUNDING) * norm(self._z)
        self._z = self.resolvent.solve(self._rhs, self._rho, self.strength, self._z, allowed, tolerance)
        return self._z

    def rows_of(self, chunk: int) -> Array:
        return self._z[self.spans[chunk]]

    @cached_property
    def stiffness(self) -> Array:
        known = self.coupling.components.largest(self.curvature)
        return np.where(known > 0, known, typical_weight(known) if known.any() else self.typical_weight)

    def edge_weights(self) -> Array:
        return self.majorizer

    def value(self, z: Array, u: Array) -> float:
        return self.strength * self.coupling.energy(z)

    def dual_residual(self, z: Array, y: Array) -> Array:
        return self.exact_gradient(z) + y

    def factorable(self, curvature: Array, rho: Array) -> Array:
        return np.minimum(curvature, STIFFEST * np.maximum(rho, self.majorizer))

    def inverse(self, curvature: Array, allowed: Array) -> Callable[[Array], Array]:
        return self.resolvent.for_once(curvature, self.strength, allowed, share=0.01)

    def largest(self, values: Array) -> Array:
        return self.coupling.components.largest(values)

    def mean(self, values: Array) -> Array:
        return self.coupling.components.mean(values)

    def sum_by_function(self, values: Array) -> Array:
        return np.repeat(np.add.reduceat(values, self.offsets[:-1]), np.diff(self.offsets))

    def typical(self, sizes: Array) -> Array:
        """Those of its node."""
        widths = np.diff(self.offsets)
        return np.repeat(np.sqrt(np.add.reduceat(sizes * sizes, self.offsets[:-1]) / widths), widths)


class LaplacianRho(Rho):
    """All of `x` is one run, since one value keeps the solves with the Laplacian cheap."""

    def __init__(self, ties: Laplacian, first: float) -> None:
        self._ties, self._root = ties, np.sqrt(ties.metric)
        self._range = _LOWEST_RHO * ties.typical_weight, float((ties.majorizer / ties.metric).max())
        one = np.zeros(1, int)
        super().__init__(np.zeros(ties.size, np.int8), np.array([first]), one, 1, one > 0)

    @property
    def base(self) -> float:
        return self._rho.item()

    def update(self, u: Array, y: Array, error: float = 0.0) -> bool:
        return super().update(u * self._root * (self._ties.majorizer > 0), y / self._root, error)

    def _within_range(self, level: Array, sizes: Array, duals: Array) -> Array:
        return self._allowed(level * self._unit) / self._unit

    def _allowed(self, wanted: Array) -> Array:
        return wanted.clip(*self._range)

    def _on_rows(self, by_run: Array) -> Array:
        ties = self._ties
        return ties.resolvable(proximal_weights(ties.majorizer, by_run.item() * ties.metric))
