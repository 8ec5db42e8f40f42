"""Tells a problem whose objective falls without bound from one whose solution is only far away."""

import numpy as np

from cvxlap.arrays import Array, norm
from cvxlap.errors import NoSolutionError
from cvxlap.methods.stopping.incumbent import Incumbent, Mark
from cvxlap.methods.sweeps import Iterate, Model, Sweeps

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
_SAME = 1e-6  # Steps that differ by less are those of a drift.


class Watch:
    """Of feasible iterates under the graph's term alone."""

    def __init__(self, model: Model, incumbent: Incumbent) -> None:
        assert model.graph is not None
        self._model, self._graph, self._incumbent = model, model.graph, incumbent
        self._last: Iterate | None = None
        self._slope = 0.0
        """How steeply the objective fell on the first part of a long run outwards."""
        self._milestones: list[Mark] = []
        """The best point, each time that it has grown tenfold."""
        self._next_probe = 0
        self._blocks_are_bounded = False

    def review(self, iterate: Iterate, iteration: int, is_stuck: bool) -> Sweeps[None]:
        """Make the claim if the problem seems unbounded."""
        last, self._last, claim = self._last, iterate, self._model.proofs.claim_unbounded
        if self._has_run_away(_STRANDED if is_stuck else _RUNAWAY) and (
            yield from self._has_unbounded_block()
        ):
            claim()
        if self._passes_a_far_milestone() and (yield from self._keeps_falling()):
            claim()
        if last is None or iteration < self._next_probe or not _is_same_step(last, iterate):
            return
        if norm(iterate.step) > iterate.noise * iterate.length:
            # A stiff run's far look can fall short of a kink. Linear programs can say whether there is one.
            if (yield from self._drifts_forever(iterate)) and (
                not self._model.blocks.is_polyhedral() or (yield from self._has_unbounded_block())
            ):
                claim()
            self._next_probe = int(1.2 * iteration) + 5

    def _has_run_away(self, growth: float) -> bool:
        first, best = self._incumbent.first, self._incumbent.best
        if not best.length > _NEAR * first.length > 0:
            return False
        slope = (first.objective - best.objective) / best.length
        self._slope = self._slope or slope
        return best.length > growth * first.length and slope > self._slope / _NEAR > 0

    def _direction(self) -> tuple[Array, float] | None:
        """How the best point has moved over its last thousandfold growth, and what that gained.

        No edge stretches along it, and the entries that have settled stay where they are.
        """
        best, graph = self._incumbent.best, self._graph
        before = next((old for old in reversed(self._milestones) if _NEAR * old.length <= best.length), None)
        if before is None:
            return None
        direction, fall = graph.mean(best.u - before.x), before.objective - best.objective
        direction[np.abs(direction) <= graph.largest(np.abs(before.x))] = 0
        fall *= np.log(_NEAR) / np.log(best.length / before.length)  # It may have grown further.
        return (direction, fall) if fall > 0 and direction.any() else None

    def _passes_a_far_milestone(self) -> bool:
        best, marks = self._incumbent.best, self._milestones
        if not best.length > (10 * marks[-1].length if marks else 0):
            return False
        marks.append(Mark.of(best))
        return best.length > _DISTANT * marks[0].length

    def _keeps_falling(self) -> Sweeps[bool]:
        """Whether each further thousandfold growth gains about as much again, until none can be trusted."""
        found, x = self._direction(), self._incumbent.best.u
        if found is None:
            return False
        (direction, fall), stretch = found, _NEAR
        while True:
            weights = self._graph.resolvable(
                np.full(len(x), _NEAR**3 * fall / norm(stretch * direction) ** 2)
            )
            near = yield from self._envelope(x + stretch / _NEAR * direction, weights)
            far = yield from self._envelope(x + stretch * direction, weights)
            if not far < near - _UNSLACKENED * fall:
                return False
            growth = stretch * norm(x) / self._milestones[0].length
            # A stiff run starts with tiny steps, and falls along a straight line for that long.
            endless = _ENDLESS ** (2 if near - far > _STRAIGHT * stretch * fall else 1)
            if growth > endless or (growth > _RUNAWAY and (yield from self._has_unbounded_block())):
                return True
            stretch *= _NEAR

    def _has_unbounded_block(self) -> Sweeps[bool]:
        """Without one the sum is bounded, however far away its least value lies."""
        if self._blocks_are_bounded:
            return False
        yield
        self._model.blocks.keep()
        try:
            self._model.blocks.check_bounded()
        except NoSolutionError:
            return True
        self._blocks_are_bounded = True
        return False

    def _envelope(self, centre: Array, weights: Array) -> Sweeps[float]:
        """The blocks' Moreau envelope, which is finite even outside their domain."""
        sweep = yield from self._model.probe(centre, weights)
        return np.nan if sweep is None else sweep.objective + float(weights @ (sweep.x - centre) ** 2) / 2

    def _drifts_forever(self, iterate: Iterate) -> Sweeps[bool]:
        """Whether the objective falls without bound along the step that the iteration keeps taking."""
        graph, stride, slope = self._graph, norm(iterate.step), float(iterate.correction @ iterate.step)
        for reach in (_NEAR, _FAR):
            stretch = reach * max(1.0, iterate.length / stride)
            weights = iterate.rho / stretch
            sweep = yield from self._model.probe(iterate.u - iterate.gradient / weights, weights)
            if sweep is None:
                return reach > _NEAR
            ray = (sweep.x - iterate.u) / stretch
            rise = sweep.objective - iterate.blocks_objective
            falls = np.isnan(sweep.objective) or rise < -0.5 * slope * stretch
            is_flat = graph.value(ray, ray) <= _FLAT * graph.typical_weight * float(
                ray @ (graph.metric * ray)
            )
            if not (falls and is_flat and norm(ray) > 0.5 * stride):
                return False
        return True


def _is_same_step(old: Iterate, new: Iterate) -> bool:
    """The dual residual has stayed as it was, as it does where the objective is linear."""
    allowed = _SAME * new.dual_norm
    return abs(new.dual_norm - old.dual_norm) < allowed and norm(new.correction - old.correction) < allowed
