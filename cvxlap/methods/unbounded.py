"""Tells a problem whose objective falls without bound from one whose solution is only far away."""

from collections.abc import Callable, Generator

import numpy as np

from cvxlap.arrays import Array, norm
from cvxlap.errors import NoSolutionError
from cvxlap.methods.base import Iterate, Mark, Model, same_step
from cvxlap.methods.stopping import let_go
from cvxlap.methods.track import Track

# A solution is looked for this many times further out than the iteration has come. The near look is safe
# from rounding, and the far one is as far as double precision allows.
_NEAR, _FAR = 1e3, 1e10
# A run has itself looked far enough once it has grown by this factor without its descent levelling off.
_RUNAWAY = 1e11
# So has one that comes to a halt this far out, where rounding may be all that stops it.
_STRANDED = 1e8
# After this much growth, a run looks ahead. No solver can show that a logarithm is unbounded, so there it
# looks until the point has outgrown its start by all the digits that there are.
_DISTANT, _ENDLESS = 1e5, 1e16
# A logarithm falls as far in each decade, and a bounded objective by less than this share of that.
_UNSLACKENED = 0.5
# A fall that keeps this share of its slope over a thousandfold growth is a straight line.
_STRAIGHT = 0.1
# Along a ray with less energy than this, relative to the majorizer's, no edge stretches.
_FLAT = 1e-11


class Watch:
    def __init__(self, model: Model, track: Track, claim: Callable[[], None]) -> None:
        """`claim` says that the last sweep lies on a ray. It returns only if the gate is not convinced."""
        self._model, self._track, self._claim = model, track, claim
        self._last: Iterate | None = None
        self._slope = 0.0
        """How steeply the objective fell on the first part of a long way out."""
        self._milestones: list[Mark] = []
        """The best point, each time that it has grown tenfold."""
        self._next_probe = 0
        self._blocks_are_bounded = False

    def review(self, iterate: Iterate) -> Generator[Iterate, None, None]:
        """Make the claim if the problem seems unbounded. It yields once a sweep."""
        last, self._last, iteration = self._last, iterate, self._track.iteration
        if self._has_run_away(_RUNAWAY) and (yield from self._has_unbounded_block(iterate)):
            self._claim()
        if self._passes_a_far_milestone() and (yield from self._keeps_falling(iterate)):
            self._claim()
        if last is None or iteration < self._next_probe or not same_step(last, iterate, 1e-6):
            return
        if iterate.step_length > iterate.noise * iterate.length:
            # A stiff run's far look can fall short of a kink. Linear programs can say whether there is one.
            if (yield from _drifts_forever(self._model, iterate)) and (
                not self._model.blocks.is_polyhedral() or (yield from self._has_unbounded_block(iterate))
            ):
                self._claim()
            self._next_probe = int(1.2 * iteration) + 5

    def review_ending(self, iterate: Iterate) -> Generator[Iterate, None, None]:
        """The same, for a run that can get no further."""
        if self._has_run_away(_STRANDED) and (yield from self._has_unbounded_block(iterate)):
            self._claim()

    def _has_run_away(self, growth: float) -> bool:
        first, best = self._track.first, self._track.best
        if not best.length > _NEAR * first.length > 0:
            return False
        slope = (first.objective - best.objective) / best.length
        self._slope = self._slope or slope
        return best.length > growth * first.length and slope > self._slope / _NEAR > 0

    def way_out(self) -> tuple[Array, float] | None:
        """How the best point has moved over its last thousandfold growth, and what that gained.

        No edge stretches along this way, and the entries that have settled stay where they are.
        """
        best, components = self._track.best, self._model.coupling.components
        before = next((old for old in reversed(self._milestones) if _NEAR * old.length <= best.length), None)
        if before is None:
            return None
        way, fall = components.mean(best.x - before.x), before.objective - best.objective
        way[np.abs(way) <= components.largest(np.abs(before.x))] = 0
        return (way, fall) if fall > 0 and way.any() else None

    def _passes_a_far_milestone(self) -> bool:
        best, marks = self._track.best, self._milestones
        if not best.length > (10 * marks[-1].length if marks else 0):
            return False
        marks.append(Mark.of(best))
        return best.length > _DISTANT * marks[0].length

    def _keeps_falling(self, iterate: Iterate) -> Generator[Iterate, None, bool]:
        """Whether each further thousandfold growth gains about as much again, until none can be trusted."""
        found, x = self.way_out(), self._track.best.x
        if found is None:
            return False
        (way, fall), stretch = found, _NEAR
        while True:
            weights = self._model.resolvable(np.full(len(x), _NEAR**3 * fall / norm(stretch * way) ** 2))
            near = _envelope(self._model, x + stretch / _NEAR * way, weights)
            yield iterate
            far = _envelope(self._model, x + stretch * way, weights)
            yield iterate
            if not far < near - _UNSLACKENED * fall:
                return False
            growth = stretch * norm(x) / self._milestones[0].length
            # A stiff run starts with tiny steps, and falls along a straight line for that long.
            endless = _ENDLESS ** (2 if near - far > _STRAIGHT * stretch * fall else 1)
            if growth > endless or (growth > _RUNAWAY and (yield from self._has_unbounded_block(iterate))):
                return True
            stretch *= _NEAR

    def _has_unbounded_block(self, iterate: Iterate) -> Generator[Iterate, None, bool]:
        """Without one the sum is bounded, however far away its least value lies."""
        if self._blocks_are_bounded:
            return False
        self._model.blocks.keep()
        try:
            self._model.blocks.check_bounded()
        except NoSolutionError:
            return True
        self._blocks_are_bounded = True
        yield iterate
        return False


def _envelope(model: Model, centre: Array, weights: Array) -> float:
    """The least of the blocks' objective plus a proximal term, which is finite even outside their domain."""
    sweep = let_go(model, centre, np.zeros(len(centre)), weights)
    return np.nan if sweep is None else sweep.objective + float(weights @ (sweep.x - centre) ** 2) / 2


def _drifts_forever(model: Model, iterate: Iterate) -> Generator[Iterate, None, bool]:
    """Whether the objective falls without bound along the step that the iteration keeps taking."""
    stride = norm(iterate.imbalance / iterate.alpha)
    slope = float(iterate.imbalance @ (iterate.imbalance / iterate.alpha))
    for reach in (_NEAR, _FAR):
        stretch = reach * max(1.0, iterate.length / stride)
        sweep = let_go(model, iterate.x, iterate.force, iterate.alpha / stretch)
        yield iterate
        if sweep is None:
            return reach > _NEAR
        ray = (sweep.x - iterate.x) / stretch
        rise = sweep.objective - iterate.blocks_objective
        falls = np.isnan(sweep.objective) or rise < -0.5 * slope * stretch
        energy = model.strength * model.coupling.energy(ray)
        flat = energy <= _FLAT * model.typical_weight * float(ray @ (model.metric * ray))
        if not (falls and flat and norm(ray) > 0.5 * stride):
            return False
    return True
