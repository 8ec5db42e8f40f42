"""The best of a run's feasible iterates, as far as their errors let that be told."""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array
from cvxlap.methods.stopping.measures import Measures, Scales
from cvxlap.methods.sweeps import Iterate
from cvxlap.ties.laplacian import Laplacian

# In allowed gaps: a rise that breaks the promise, and a fall that counts as progress.
_BEATEN, _GAINED = 3, 0.003
_CONES = 1e3  # A cone solver's value can be this many times further off than its answer.
# A run that has grown by the first factor began far from a solution, so its first objective gives a scale.
# Errors may account for no more than the second share of that.
_GROWN, _EXCUSED = 1e3, 1e-4


class Mark(NamedTuple):
    """What is worth keeping of an iterate that lies far back."""

    x: Array
    objective: float
    magnitude: float
    length: float

    @staticmethod
    def of(iterate: Iterate) -> "Mark":
        return Mark(iterate.u, iterate.objective, iterate.magnitude, iterate.length)


class Incumbent:
    first: Mark
    best: Iterate

    def __init__(self, graph: Laplacian, scales: Scales) -> None:
        self._graph, self._scales = graph, scales
        self.count, self.peak = 0, 0.0
        """The second is the length of the longest iterate."""
        self.lowest = np.inf
        """The best objective, raised by as much as its errors could have lowered it."""

    def add(self, iterate: Iterate) -> None:
        if not self.count:
            self.first = Mark.of(iterate)
        self.count, self.peak = self.count + 1, max(self.peak, iterate.length)
        if not (value := iterate.objective + self.measured(iterate).error_bound) > self.lowest:
            self.best, self.lowest = iterate, value

    def replace(self, *candidates: Iterate) -> None:
        """By the best of these, even if that is worse, unless by more than errors could explain."""
        values = [iterate.objective + self.measured(iterate).error_bound for iterate in candidates]
        if not min(values) > self.lowest + self.first.magnitude + self.best.magnitude:
            self.best, self.lowest = candidates[int(np.argmin(values))], min(values)

    def measured(self, iterate: Iterate) -> Measures:
        return Measures(self._scales, iterate)

    def is_beaten(self, iterate: Iterate, gaps: float = _BEATEN) -> bool:
        excess, best = iterate.objective - self.lowest, self.best
        if not excess > 0:
            return False
        # Terms may cancel within a block. Where its curvature is unknown, only rho shows their size.
        known = self._graph.largest(self._graph.curvature)
        terms = float(best.u**2 @ np.where(known > 0, np.minimum(known, best.rho), best.rho))
        hidden = (best.noise + iterate.noise) * (terms + _CONES * best.magnitude)
        return excess > min(self._margin(iterate, gaps) + hidden, self._most_excused)

    def is_resolved(self, iterate: Iterate) -> bool:
        """Whether its objective means anything."""
        return not self.measured(iterate).rounding > self._most_excused

    def has_gained_on(self, value: float) -> bool:
        return value - self.lowest > self._margin(self.best, _GAINED)

    @property
    def _most_excused(self) -> float:
        """Far enough out, errors would excuse any value."""
        has_grown = self.peak > _GROWN * self.first.length and self.first.magnitude > 0
        return _EXCUSED * max(self.first.magnitude, self.best.magnitude) if has_grown else np.inf

    def _margin(self, iterate: Iterate, gaps: float) -> float:
        measures = self.measured(iterate)
        return gaps * measures.allowed_gap + measures.error_bound
