"""The loop around the steps: it retunes them, tests them, and says when they are stuck."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import LINKS, BlockError, NoSolutionError
from cvxlap.methods.base import TIGHTEST, Blocks
from cvxlap.methods.links.base import Links, Visit
from cvxlap.methods.links.infeasible import is_held_open
from cvxlap.methods.links.measures import Measures
from cvxlap.methods.links.probe import UNSEEN, Probe
from cvxlap.methods.links.steps import Steps
from cvxlap.methods.links.tuning import Tuner
from cvxlap.methods.shared import STEPS_AN_ITERATION, Retunes, targets
from cvxlap.methods.stopping import Tolerances
from cvxlap.termination import gate

_ACCURACY, _ROUGHEST = 1e-2, 1e-3  # What exact blocks are asked for, as a share of the step, and at most.
_FEASIBLE = 1e-8  # What they are asked for where the point may be the answer.
_WARM = 1e-6  # The length that a step is taken to have at a start that comes with its duals.
_WORTH_TESTING = 10  # In multiples of eps_rel. No longer step has passed.
_LEAST_GAIN, _MOST_GAIN = 2, 10  # By how much a step must shrink after a test has failed.
# The steps have stalled if they have not shrunk by this factor in this many iterations.
_PACE, _STALL = 10, 50
_FIRST_DOUBT = 10  # Iterations without such a gain before the links are suspected, and then twice as many.
# The test is an estimate. With so few arguments a step costs only NumPy's calls, so it gets a margin.
# Among more, an imbalance that could hide no gain in all of them together needs no probe.
_SMALL, _SMALL_MARGIN = 2000, 10
_APART, _WIDE = 1e-6, 1e-4  # Links that cannot be met keep the steps longer: always, and usually.
# Once the objective is proven, a run goes on for this many times as long before it settles for a flat.
_LONGER = 1.5
_SMALL_WAIT = 150  # Iterations. A small one can afford to see whether a faint residual is a slope.
_STUCK = 10  # Times a stall, after which more steps are of no use.
_NEAR = 100  # In allowances. A point that is further off is no answer, even an inaccurate one.


class State(NamedTuple):
    """What a later run can go on from."""

    visit: Visit
    level: Array
    scales: tuple[float, float]


class Found(NamedTuple):
    """The solution of another method."""

    z: Array
    duals: Array


class LinkedRun:
    def __init__(
        self,
        blocks: Blocks,
        links: Links,
        x: Array,
        state: State | Found | None,
        tolerances: Tolerances,
        constant: float,
        check: Callable[[Visit], tuple[gate.Residuals, Array]],
        claim_infeasible: Callable[[Visit], None],
    ) -> None:
        """It starts from `state` if that fits the links, and else from `x`."""
        self._check, self._claim_infeasible = check, claim_infeasible
        self.errors: gate.Errors | None = None
        """Of its last claim."""
        self._blocks, self._links, self._tolerances = blocks, links, tolerances
        self._tuner, self._steps, self._retunes = Tuner(blocks, links), Steps(blocks, links), Retunes()
        self.measures = Measures(blocks, links, self._tuner.stiffness, tolerances.relative, constant)
        self._probe = Probe(blocks, links, self.measures, tolerances.relative)
        self.status: str | None = None
        self.iteration = self._gained_at = 0
        self._least, self._flat_from, self._doubt = np.inf, np.inf, _FIRST_DOUBT
        self._target = _WORTH_TESTING * tolerances.relative
        if blocks.shares_steps():  # Their own steps must be short enough for a feasible point.
            self._target = next(targets(tolerances.relative))
        shape = links.matrix.shape
        last = state.visit if isinstance(state, State) else state
        fits = last is not None and (len(last.duals), len(last.z)) == shape
        self._is_found = isinstance(state, Found) and fits
        if isinstance(state, Found) and fits:
            self._steps.restart(state.z, links.arguments(state.z), state.duals, self._tuner.rho)
            self._steps.size = _WARM
        elif isinstance(state, State) and fits and self._tuner.resume(state.visit.rho, state.level):
            self._restart(state.visit)
            self._steps.size = _WARM
            self.measures.start, self.measures.peak = state.scales
        else:
            z = links.agreed(np.zeros(shape[1]), np.pad(x, (0, links.size - len(x))))
            self._steps.restart(z, links.arguments(z), np.zeros(shape[0]), self._tuner.rho)

    def state(self, visit: Visit) -> State:
        return State(visit, self._tuner.level, (self.measures.start, self.measures.peak))

    @property
    def _waited(self) -> int:
        """Iterations since the steps last shrank at their pace."""
        return self.iteration - self._gained_at

    @property
    def _is_stuck(self) -> bool:
        return self._tolerances.relative > 0 and self._waited >= max(_STUCK * _STALL, self._gained_at)

    def __iter__(self) -> Iterator[Visit]:
        """One visit for each few steps. `status` is set before the last, which is `settled`."""
        if self._is_found:  # The blocks have not been there yet.
            self.settled()
        while self.status is None:
            with np.errstate(all="ignore"):
                visit = self._judged(self._iterate())
            yield visit
            if self.status is None and self.iteration == self._retunes.next:
                with np.errstate(all="ignore"):
                    if start := self._tuner.review(visit):
                        self._restart(start)

    def settled(self) -> Visit:
        """The present point, with the blocks solved to the end."""
        self._blocks.release()
        with np.errstate(all="ignore"):
            return self._steps.settle(max(min(3 * self._steps.size, _FEASIBLE), TIGHTEST))

    def _restart(self, visit: Visit) -> None:
        self._steps.restart(visit.z, visit.chosen, visit.duals, self._tuner.rho)

    def _iterate(self) -> Visit:
        steps, retunes = self._steps, self._retunes.takes(self.iteration)
        self.iteration += 1
        tolerance = float(np.clip(_ACCURACY * steps.size, TIGHTEST, _ROUGHEST))
        try:
            for step in range(STEPS_AN_ITERATION - 1):
                steps.step(tolerance, retunes and not step)
            visit = steps.step(tolerance, wants_visit=True)
        except NoSolutionError:  # An exact update hears from every kernel, and so names all such nodes.
            visit = self.settled()
        except OverflowError:
            visit = None
        if visit is None:
            raise BlockError(LINKS, "their update overflowed. Rescale the model's data.")
        if steps.size < self._least / _PACE:
            self._least, self._gained_at = steps.size, self.iteration
        return visit

    def _judged(self, visit: Visit) -> Visit:
        measures, size, absolute = self.measures, self._steps.size, self._tolerances.absolute
        if self.iteration == 1:
            measures.begin_at(visit)
        self._probe.follow(visit, self.iteration)
        is_due = self._tolerances.relative and (size <= self._target or self.iteration >= self._flat_from)
        if absolute and visit.residual <= absolute:
            visit = self.settled()
            if max(visit.residual, np.abs(visit.reached - visit.chosen).max()) <= absolute:
                self.status = gate.of_word("solved")
        elif is_due and measures.gap(visit) <= 1 and measures.violation(visit) <= 1:
            visit = self._tested()
        elif self._is_suspect(visit):
            self._doubt, visit = 2 * self._waited, self.settled()
            self._blocks.keep()
            if is_held_open(self._links, visit, measures.sizes(visit)):
                self._claim_infeasible(visit)
        if (
            self.status is None
            and self._is_stuck
            and max(measures.gap(visit), measures.violation(visit)) <= _NEAR
        ):
            visit = self._tested(is_last=True)
        return visit

    def _is_suspect(self, visit: Visit) -> bool:
        """Solving the blocks to the end is costly this far off, but only that shows them infeasible."""
        waited, size = self._waited, self._steps.size
        if waited < self._doubt or not size > _APART:
            return False
        return waited >= _STALL or (
            size > _WIDE and is_held_open(self._links, visit, self.measures.sizes(visit))
        )

    def _tested(self, is_last: bool = False) -> Visit:
        measures, is_small = self.measures, len(self._links.offset) <= _SMALL
        visit = self._steps.on_kinks(self.settled())
        residuals, subgradient = self._check(visit)
        errors = partial(gate.errors, residuals, self._tolerances.relative)
        measures.gates_gap = errors(0).allowed_gap if residuals.objective > residuals.rounding else np.inf
        bound = measures.bound(visit)
        is_balanced = errors(0, is_flat=True).worst <= 1
        has_waited = self.iteration >= max(
            self._flat_from, _SMALL_WAIT * (is_small and residuals.stationarity > 0)
        )
        may_be_flat = is_balanced and bound <= 1 and has_waited
        doubts = [measures.blur(visit), measures.misstatement(visit, subgradient)]
        if measures.gates_gap == measures.allowed_gap(visit):  # It has passed only the looser test so far.
            doubts.append(measures.gap(visit))
        if is_small and not is_last:
            doubts.append(_SMALL_MARGIN * errors(0).stationarity)
        self.errors = errors(max(doubts))
        self._blocks.keep()
        if self.errors.worst <= 1:
            is_plain = not is_small and bound <= UNSEEN and measures.blur(visit, visit.error) <= 1
            if self._probe.strays(visit):
                self.errors = errors(np.inf)
            elif not (is_plain and is_balanced and errors(None).worst <= 1):
                margin = _SMALL_MARGIN if is_small and not may_be_flat else 1
                self.errors = errors(margin * self._probe.excess(visit, may_be_flat))
                if not self.errors.worst <= 1 and self._probe.has_factored:
                    self._links.factor(visit.rho)
        self.status, excess = gate.of_point(self.errors, is_last), self.errors.worst
        gain = np.clip(np.sqrt(excess), _LEAST_GAIN, _MOST_GAIN) if excess < np.inf else _LEAST_GAIN
        self._target = min(self._target, self._steps.size / gain)
        if self.iteration >= self._flat_from or (self._flat_from == np.inf and bound <= 1):
            self._flat_from = max(_LONGER * self.iteration, _STALL)
        return visit
