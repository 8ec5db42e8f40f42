"""When the graph is too stiff to be majorized. Such a step gains about the blocks' curvature over `alpha`."""

import numpy as np

from cvxlap.arrays import norm, weighted_square
from cvxlap.methods.base import Start
from cvxlap.methods.sweeps import SMALL, Iterate
from cvxlap.ties.laplacian import Laplacian

_STIFF = 0.08  # Below this ratio, solves with the Laplacian cost less than the steps that they save.
# So they do if the residual has not fallen to this share in so many sweeps, or iterations of shared steps.
# Those show no curvature.
_EXPECTED_GAIN, _WINDOW, _SHARED_WINDOW = 0.1, 8, 3
_FIRST_RHO = 1e-3, 0.25  # Its range, over the majorizer.


class StiffTies:
    def __init__(self, graph: Laplacian, is_shared: bool) -> None:
        self._graph, self._is_shared = graph, is_shared
        self._last: Iterate | None = None
        self._residuals: list[float] = []

    def at_start(self, start: Start) -> bool:
        graph = self._graph
        if self._is_shared and (graph.size <= SMALL or graph.resolvent.has_no_fill):
            return True  # The solve is then a small part of a step.
        return start.base_rho is not None and start.base_rho < graph.typical_weight / 2

    def review(self, new: Iterate) -> Start | None:
        """Where the solved form is to start, once it is needed."""
        old, self._last, residuals = self._last, new, self._residuals
        residuals.append(new.size)
        window = _SHARED_WINDOW if self._is_shared else _WINDOW
        if len(residuals) > window:
            is_stiff = min(residuals[-window // 3 :]) > _EXPECTED_GAIN * residuals[-window - 1]
        elif is_stiff := not self._is_shared and old is not None and new.residual > old.residual / 2:
            assert old is not None
            move = new.u - old.u
            is_stiff = (new.rho * move) @ (old.step - new.step) < _STIFF * weighted_square(new.rho, move)
        if old is None or not is_stiff:
            return None
        graph, root = self._graph, np.sqrt(self._graph.metric)
        moved = norm((new.u - old.u) * root * (graph.majorizer > 0))
        curvature = norm((new.y - old.y) / root) / moved if moved else 0.0
        # Far from the solution, a stiff graph's own gradient is a poor guess at its final one.
        gradient = -new.y if new.residual < norm(new.y) else None
        self._last = None
        return Start(
            new.u,
            gradient,
            float(np.clip(curvature / graph.typical_weight, *_FIRST_RHO)) * graph.typical_weight,
        )
