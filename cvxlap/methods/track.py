"""What a run has reached so far: its best point, its best test, and whether it still gains."""

from typing import Any, NamedTuple

import numpy as np

from cvxlap.methods.base import Iterate, Mark, Model
from cvxlap.methods.stopping import SLACK, Estimate, Scales, allowed_gap
from cvxlap.termination.gate import Residuals

# A run has stalled if its residual takes this many iterations to halve, and this share of all so far.
_PATIENCE, _PATIENT_SHARE = 10, 0.1
# Nor has it stalled while its best point grows by this factor in that time.
_STRIDE = 10
# In allowed gaps: a rise that breaks the promise, and a fall that counts as progress.
_BEATEN, _GAINED = 10, 0.01
# A cone solver's value can be this many times further off than its answer.
_CONES = 1e3
# The test can be this much further off where the coupling is stiff, so that the blocks' curvature alone
# decides it, and where a need for Newton's method shows kinks or ties within blocks.
_UNDER_ADMM, _AFTER_NEWTON = 3, 10
# Blocks whose errors are this many times eps_rel may break their constraints, and make any way look flat.
_ROUGH = 10
# A run that has grown by this factor began far from a solution, so its first objective gives a scale.
_GROWN = 1e3
# The share of that objective which counts as zero, and the most of it that errors may account for.
_NEGLIGIBLE, _EXCUSED = 1e-10, 1e-4


class Tested(NamedTuple):
    iterate: Iterate
    estimate: Estimate
    residuals: Residuals
    details: Any
    """From `Blocks.keep`."""


class Track:
    first: Mark
    best: Iterate

    def __init__(self, model: Model, relative: float) -> None:
        self._model, self._relative = model, relative
        self.iteration = self._halved_at = 0
        self._grown_to = self.peak = 0.0
        """The length of the longest iterate, which gives a solution of zero a scale."""
        self.lowest = self._mismatch = np.inf
        """The best objective, raised by as much as its errors could have lowered it."""
        self.closest: Tested | None = None
        self.has_needed_newton = False
        self.standstills = 0
        """How many stalls in a row have brought nothing."""
        self._at_stall = (np.inf, np.inf)

    def add(self, iterate: Iterate) -> None:
        if not self.iteration:
            self.first = Mark.of(iterate)
        self.iteration += 1
        self.peak = max(self.peak, iterate.length)
        value = iterate.objective + self._model.blur(iterate)
        if not value > self.lowest:
            self.best, self.lowest = iterate, value
            if iterate.length > _STRIDE * self._grown_to:  # On the way out, the residual need not fall.
                self._grown_to, self._halved_at = iterate.length, self.iteration
        if iterate.mismatch < self._mismatch / 2:
            self._mismatch, self._halved_at = iterate.mismatch, self.iteration

    def replace_best(self, *candidates: Iterate) -> None:
        """By the best of these, even if that is worse, unless by more than errors could explain."""
        values = [iterate.objective + self._model.blur(iterate) for iterate in candidates]
        if not min(values) > self.lowest + self.first.magnitude + self.best.magnitude:
            self.best, self.lowest = candidates[int(np.argmin(values))], min(values)

    @property
    def _has_grown(self) -> bool:
        return self.peak > _GROWN * self.first.length and self.first.magnitude > 0

    @property
    def scales(self) -> Scales:
        return Scales(self.peak, _NEGLIGIBLE * self.first.magnitude if self._has_grown else np.inf)

    def add_test(self, tested: Tested) -> None:
        def rank(test: Tested) -> tuple[bool, float, float]:
            return self._is_refuted(test), test.estimate.shortfall, test.estimate.distance

        self.closest = min(tested, self.closest or tested, key=rank)

    def caution(self, iterate: Iterate) -> int:
        """How many times over the test must be passed."""
        return _AFTER_NEWTON if self.has_needed_newton else 1 if iterate.base_rho is None else _UNDER_ADMM

    def is_beaten(self, iterate: Iterate, gaps: float = _BEATEN) -> bool:
        excess, best = iterate.objective - self.lowest, self.best
        if not excess > 0:
            return False
        # Terms may cancel within a block. Where its curvature is unknown, only alpha shows their size.
        known = self._model.coupling.components.largest(self._model.curvature)
        terms = float(best.x**2 @ np.where(known > 0, np.minimum(known, best.alpha), best.alpha))
        hidden = (best.noise + iterate.noise) * (terms + _CONES * best.magnitude)
        return excess > min(self._margin(iterate, gaps) + hidden, self._most_excused)

    @property
    def _most_excused(self) -> float:
        """Far enough out, errors would excuse any value."""
        return _EXCUSED * max(self.first.magnitude, self.best.magnitude) if self._has_grown else np.inf

    def is_resolved(self, iterate: Iterate) -> bool:
        """Whether its objective means anything."""
        return not self._model.rounding(iterate) > self._most_excused

    def _is_refuted(self, tested: Tested) -> bool:
        """Whether the run has since gained more than the test thought possible."""
        return self.is_beaten(tested.iterate, min(SLACK * tested.estimate.gap + _GAINED, _BEATEN))

    def has_gained_on(self, value: float) -> bool:
        return value - self.lowest > self._margin(self.best, _GAINED)

    def _margin(self, iterate: Iterate, gaps: float) -> float:
        return gaps * allowed_gap(self._model, iterate, self._relative) + self._model.blur(iterate)

    @property
    def is_stalled(self) -> bool:
        return self.iteration - self._halved_at >= max(_PATIENCE, _PATIENT_SHARE * self.iteration)

    def distance(self, found: Estimate, iterate: Iterate, margin: float) -> float:
        """An estimate says nothing of a point that rounding hides, or that the run has beaten."""
        is_credible = self.is_resolved(iterate) and not self.is_beaten(iterate)
        return margin * max(found.distance, found.gap) if is_credible else np.inf

    def last_distance(self, end: Tested) -> tuple[float, bool]:
        """For a run that can do no more, and whether that leaves out a way along a flat."""
        found, iterate = end.estimate, end.iterate
        distance = (
            self.caution(iterate) * max(found.distance, found.gap) if self.is_resolved(iterate) else np.inf
        )
        is_flat = 1 < distance < np.inf and found.is_flat and iterate.noise <= _ROUGH * self._relative
        return 0 if is_flat else distance, is_flat

    def forget_pace(self) -> None:
        self._mismatch = np.inf

    def close_stall(self, still: bool) -> Tested | None:
        """Be as patient again. Gives the point to end at, if the run can do no better."""
        self._halved_at = self.iteration
        if self.closest is not None and self._is_refuted(self.closest):
            self.closest = None
        found = self.closest.estimate if self.closest else None
        excess = max(found.distance, found.gap) if found else np.inf
        (value, excess_before), self._at_stall = self._at_stall, (self.lowest, excess)
        if found is None or self.has_gained_on(value) or excess < excess_before / 2:
            self.standstills = 0
            return None
        self.standstills += still or self.standstills > 0 or found.gap <= 1 or found.is_flat
        # The less the test has shown, the more stalls it takes to give up.
        needed = 1 if excess <= 1 else 2 if found.is_flat else 4 if excess <= SLACK else 10
        return self.closest if self.standstills >= needed else None
