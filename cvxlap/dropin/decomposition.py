"""A CVXPY problem, split into its squared graph terms and the rest."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arguments import strength_value
from cvxlap.coupling.operator import Coupling
from cvxlap.solving.engine import Engine

Terms = list[tuple[Any, cp.Expression]]


def is_nonnegative(factor: Any) -> bool:
    return bool(factor.is_nonneg() if isinstance(factor, cp.Expression) else factor >= 0)


class Decomposition:
    def __init__(self, engine: Engine, squares: list[tuple[Any, Coupling]], blocks: str) -> None:
        """Each of the `squares` adds its factor times `x @ L @ x`. `blocks` says what those are."""
        self.engine, self._blocks = engine, blocks
        self._factors = [factor for factor, _ in squares]
        self._couplings = [each.doubled() if engine.layout.is_complex else each for _, each in squares]

    def describe(self) -> str:
        count = len(self._couplings)
        graph = f", with {count:,} graph term{'s' * (count > 1)}" if count else ""
        return f"{len(self.engine.layout.labels):,}, {self._blocks}{graph}"

    @cached_property
    def _no_coupling(self) -> Coupling:
        layout = self.engine.layout
        width = int(layout.offsets[1]) if layout.is_uniform else 1
        size = int(layout.offsets[-1]) // width
        return Coupling(sp.csr_array((size, size)), width, sp.csr_array((0, size)))

    def coupling(self) -> tuple[Coupling, float]:
        if not self._couplings:
            return self._no_coupling, 0.0
        if not all(map(is_nonnegative, self._factors)):
            raise cp.DCPError(
                "The penalty has the wrong sign. Add it when minimizing, subtract it when maximizing."
            )
        strengths = [2 * strength_value(factor) for factor in self._factors]
        largest = int(np.argmax(strengths))
        total = self._couplings[largest]
        for at, (coupling, strength) in enumerate(zip(self._couplings, strengths, strict=True)):
            if at != largest and strength > 0:
                total = total.plus(coupling, strength / strengths[largest])
        return total, strengths[largest]
