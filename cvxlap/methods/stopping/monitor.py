"""The stopping test of MM and the splitting: when it is due, the claim, and when a run is stuck."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cvxlap.arrays import Array, norm
from cvxlap.coupling.majorizers import proximal_weights
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.methods.base import Tolerances
from cvxlap.methods.mm import majorize_and_minimize
from cvxlap.methods.stopping.distance import UNKNOWN, Distance, Estimate, History
from cvxlap.methods.stopping.incumbent import Incumbent
from cvxlap.methods.stopping.infeasible import is_held_open
from cvxlap.methods.stopping.measures import Measures, Scales
from cvxlap.methods.stopping.unbounded import Watch
from cvxlap.methods.sweeps import ROUNDING, TIGHTEST, Iterate, Model, Sweeps
from cvxlap.termination import gate
from cvxlap.ties.links import Links

# The longest step that is worth a test, in multiples of eps_rel. Shared steps must be short enough for a
# feasible point too: the second multiple, and at most the third figure.
_WORTH_TESTING, _IF_SHARED, _ROUGHEST = 10, 4e-4, 1e-8
_LEAST_GAIN, _MOST_GAIN = 2, 10  # By how much a step must shrink after a test has failed.
_VANISHED = 1e-9  # A solution of zero is measured against this share of the longest iterate.
_SMALL_MARGIN = 10  # The test is an estimate, and a small model's steps cost almost nothing.
# Once the objective is proven, a run goes on for this many times as long before it settles for a flat. That
# is at least so many iterations, and the last number if it is small and has any residual left.
_LONGER, _FLAT_WAIT, _SMALL_WAIT = 1.5, 50, 150
# Iterations in which the step has not halved: before links are suspected, and then twice as many each time;
# before they are suspected whatever the step shows; and before more steps are of no use.
_SUSPECT, _STALLED, _STUCK = 6, 30, 400
_APART, _WIDE = 1e-6, 1e-4  # Links that cannot be met keep the steps longer: always, and usually.
_UNSEEN = 1e-2  # A step that gains less than this share of the allowed gap may lead along a flat.
_EXPANSION, _MOST_EXPANSIONS = 4, 10  # A line search may end far beyond the point's size.
_STILL = 1e-10  # A step that is too short to matter.
_NEAR = 100  # In allowances. A point that is further off is no answer, even an inaccurate one.


class Monitor:
    last: Iterate

    def __init__(self, model: Model, tolerances: Tolerances) -> None:
        self._model, self._tolerances = model, tolerances
        self.scales, self._history = Scales(model, tolerances.relative), History()
        self.incumbent = Incumbent(model.graph, self.scales) if model.graph else None
        self._watch = Watch(model, self.incumbent) if self.incumbent else None
        self.status: str | None = None
        self.errors: gate.Errors | None = None
        self.has_details = True
        """Whether the blocks hold the private variables and the duals of `last`."""
        self.iteration = self.halved_at = self._gained_at = 0
        self._least = self._record = self._flat_from = self._next_test = self._target = self._lowest = np.inf
        self._tested_at = np.inf
        """The incumbent's value at the last test."""
        self.has_moved = False
        """A line search has found a better point, which is the incumbent."""
        self._patience, self._is_shared = _SUSPECT, False

    @property
    def waited(self) -> int:
        return self.iteration - self.halved_at

    def forget_pace(self) -> None:
        """The steps that follow are not like those before."""
        self._least = self._target = np.inf

    def excess_of_rho(self) -> float:
        """Where the step has vanished: by what factor `rho` is so high that its rounding hides the slope."""
        return Measures(self.scales, self.last).dual_errors if self.last.size <= _STILL else 0.0

    def show(self, iterate: Iterate) -> None:
        """Make it the last. The blocks must hold its details."""
        self.last = iterate
        self._model.blocks.release()
        if self.incumbent and iterate.is_feasible:
            self.incumbent.add(iterate)

    def review(
        self,
        iterate: Iterate,
        settle: Callable[[], Iterate] | None = None,
        before_test: Callable[[], None] = lambda: None,
    ) -> Sweeps[None]:
        """`settle` solves the blocks to the end, where an iterate is not feasible."""
        self._follow(iterate)
        measures, suffices = Measures(self.scales, iterate), self._residual_suffices(iterate)
        is_stuck = self._is_stuck() and max(measures.gap, measures.violation) <= _NEAR
        is_due = is_stuck or (self._is_due(iterate) and measures.gap <= 1 and measures.violation <= 1)
        is_suspect = not (is_due or suffices) and self._is_suspect(iterate, measures)
        del measures
        if settle and not iterate.is_feasible and (suffices or is_due or is_suspect):
            yield
            self.show(settle())
            suffices = suffices and self._residual_suffices(self.last)
        if suffices:
            self.status = gate.of_word("solved")
            return
        if self._watch and iterate.is_feasible:
            yield from self._watch.review(iterate, self.iteration, is_stuck)
        if is_due:
            before_test()
            yield from self._test(is_stuck)
        elif is_suspect:
            self._look_for_a_certificate()

    def _follow(self, iterate: Iterate) -> None:
        self.iteration, self._is_shared = self.iteration + 1, not iterate.is_exact
        self.has_moved = False
        self.show(iterate)
        if self.iteration == 1:
            self.scales.begin_at(iterate)
        if not self._model.graph:
            self._history.follow(iterate, self.iteration)
        if iterate.size < self._least / 2:
            self._least, self.halved_at = iterate.size, self.iteration
        if iterate.size < self._record / 2:
            self._record = iterate.size
            self._note_progress()

    def _note_progress(self) -> None:
        self._gained_at, self._lowest = self.iteration, self.incumbent.lowest if self.incumbent else np.inf

    @property
    def tests(self) -> bool:
        return self._model.is_convex and self._tolerances.relative > 0 and not self._tolerances.frobenius

    def _residual_suffices(self, iterate: Iterate) -> bool:
        """The rules that read only the residual: the paper's, `eps_abs`, and that for a local solution."""
        absolute, relative, is_frobenius = self._tolerances
        if is_frobenius:
            return self.iteration >= 2 and iterate.residual <= absolute + relative * (
                self._gap + iterate.length
            )
        if absolute > 0 and iterate.residual + iterate.error <= absolute:
            return bool(np.abs(iterate.rows - iterate.u).max() <= absolute)
        return not self._model.is_convex and relative > 0 and self._is_settled(iterate)

    @cached_property
    def _gap(self) -> float:
        graph = self._model.graph
        assert graph is not None
        return graph.coupling.frobenius_gap(proximal_weights(graph.majorizer), graph.strength)

    def _is_due(self, iterate: Iterate) -> bool:
        if not self.tests or self.iteration >= self._next_test:
            return self.tests
        relative = self._tolerances.relative
        longest = _WORTH_TESTING * relative if iterate.is_exact else min(_IF_SHARED * relative, _ROUGHEST)
        is_short = iterate.size <= min(self._target, max(longest, TIGHTEST))
        return is_short and (not iterate.is_feasible or self._is_settled(iterate))

    def _is_settled(self, iterate: Iterate) -> bool:
        """Whether the step is short and the gradients cancel."""
        assert self.incumbent is not None
        length, relative = iterate.length + _VANISHED * self.incumbent.peak, self._tolerances.relative
        if (step := norm(iterate.step)) > relative * length:
            return False
        if max(step, iterate.noise * iterate.length / 100) <= 10 * ROUNDING * length:
            return True
        scale = norm(iterate.y)
        if (
            scale <= relative * iterate.proximal_norm
        ):  # No edge is stretched, so the objective gives the scale.
            scale = max(scale, min(iterate.magnitude / length, iterate.proximal_norm))
        # Duals belong to x and not to z, so the residual at x limits their accuracy.
        if self._model.has_duals and iterate.residual > 20 * relative * scale:
            return False
        return iterate.dual_norm + iterate.error <= relative * scale

    def _is_stuck(self) -> bool:
        if not self.tests or self.iteration - self._gained_at < max(_STUCK, self._gained_at / 2):
            return False
        if self.incumbent and (self._is_shared or self.incumbent.has_gained_on(self._lowest)):
            self._note_progress()
            return False
        return True

    def _is_suspect(self, iterate: Iterate, measures: Measures) -> bool:
        """Solving the blocks to the end is costly this far off, but only that shows them infeasible."""
        ties = self._model.ties
        if not isinstance(ties, Links) or self.waited < self._patience or not iterate.size > _APART:
            return False
        return self.waited >= _STALLED or (
            iterate.size > _WIDE and is_held_open(ties, iterate, measures.sizes)
        )

    def _look_for_a_certificate(self) -> None:
        ties, self._patience = self._model.ties, 2 * self.waited
        assert isinstance(ties, Links)
        self._model.blocks.keep()
        if is_held_open(ties, self.last, Measures(self.scales, self.last).sizes):
            self._model.proofs.claim_infeasible(self.last)

    def test_if_near(self, has_gained: bool) -> Sweeps[None]:
        """After a Newton step. Far out along a slope, its gain is all that shows the slope."""
        is_short = self.last.size <= _WORTH_TESTING * self._tolerances.relative
        if self._is_settled(self.last) if has_gained else is_short:
            yield from self._test(is_last=False)

    def _test(self, is_last: bool) -> Sweeps[None]:
        """The gate checks the residuals, and the distance is estimated only if those pass."""
        self.last = self._on_kinks(self.last)
        residuals, subgradient = self._model.checks.of_iterate(self.last)
        iterate, incumbent = self.last, self.incumbent
        scales, is_small, measures = self.scales, iterate.is_small, Measures(self.scales, iterate)
        errors = partial(gate.errors, residuals, self._tolerances.relative)
        has_vanished = not residuals.objective > residuals.rounding
        scales.gates_gap = np.inf if has_vanished else errors(0).allowed_gap
        is_exact_fit = bool(incumbent) and has_vanished and iterate.magnitude <= residuals.rounding
        gap = max(measures.gap, 0 if has_vanished and incumbent else measures.seen_dual_errors(subgradient))
        del subgradient
        self.errors = errors(max(gap, _SMALL_MARGIN * errors(0).stationarity * (is_small and not is_last)))
        is_stationary, found = errors(0, is_flat=True).worst <= 1, UNKNOWN
        if self.errors.worst <= 1 or (is_last and incumbent):
            found = yield from self._estimate(iterate, measures, is_stationary and errors(None).worst <= 1)
            distance = found.worst * (_SMALL_MARGIN if is_small else 1)
            if is_stationary and (
                is_last or self._has_waited(measures, residuals.stationarity > 0, is_exact_fit)
            ):
                distance = min(distance, _along_a_flat(found, measures, is_exact_fit))
            self.errors = errors(max(gap, distance))
        if self.errors.worst <= 1 and not (yield from self._is_credible(iterate)):
            self.errors = errors(np.inf)
        self._plan_next_test(self.errors.worst, measures)
        if (
            (is_last or self.errors.worst <= 1)
            and found.drift is not None
            and (yield from self._goes_on(found.drift))
        ):
            return
        self.status = gate.of_point(self.errors, is_last)
        if self.status == gate.INACCURATE:
            self.return_to_best(wants_details=True)

    def _estimate(self, iterate: Iterate, measures: Measures, is_tight: bool) -> Sweeps[Estimate]:
        """Among many links, a residual that could hide no gain in all of them together needs no factor."""
        distance = Distance(self._model, iterate, measures, self._history, self._is_shared)
        if (yield from distance.strays()):
            return UNKNOWN
        is_plain = is_tight and not iterate.is_small and not self._model.graph
        if is_plain and max(measures.dual_gap / _UNSEEN, measures.dual_errors) <= 1:
            return Estimate(0, 0)
        return (yield from distance.estimate())

    def _has_waited(self, measures: Measures, has_residual: bool, is_exact_fit: bool) -> bool:
        """Long enough for a faint slope to have shown. After a step that is only rounding, none would."""
        iterate, incumbent = self.last, self.incumbent
        if incumbent and not is_exact_fit and incumbent.has_gained_on(self._tested_at):
            return False
        is_rounding = iterate.size <= 10 * ROUNDING and measures.dual_errors <= _UNSEEN
        is_still = incumbent and (iterate.size <= _STILL if is_exact_fit else is_rounding)
        return bool(is_still) or self.iteration >= max(
            self._flat_from, _SMALL_WAIT * (iterate.is_small and has_residual)
        )

    def _plan_next_test(self, excess: float, measures: Measures) -> None:
        if excess <= 1:
            return
        gain = np.clip(excess, _LEAST_GAIN, _MOST_GAIN) if excess < np.inf else _LEAST_GAIN
        self._target = min(self._target, self.last.size / gain)
        if self.iteration >= self._next_test or (self._next_test == np.inf and measures.dual_gap <= 1):
            self._next_test = max(_LONGER * self.iteration, _FLAT_WAIT)
            self._flat_from = min(self._flat_from, self._next_test)
        self._tested_at = self.incumbent.lowest if self.incumbent else np.inf

    def _goes_on(self, drift: Array) -> Sweeps[bool]:
        """An expanding line search, by steps of MM. Says whether it has gained."""
        incumbent, x, count = self.incumbent, self.last.u, 0
        assert incumbent is not None
        value = incumbent.lowest
        while count < _MOST_EXPANSIONS:
            yield
            self._model.blocks.keep()
            trial = self.exact_step(x + _EXPANSION**count * drift)
            if (
                trial is None
                or not trial.objective + 2 * incumbent.measured(trial).error_bound < incumbent.lowest
            ):
                break
            incumbent.add(trial)
            count += 1
        self.has_moved = count > 1 and incumbent.has_gained_on(value)  # One step gains by MM alone.
        if self.has_moved:
            self._note_progress()
        return self.has_moved

    def _on_kinks(self, iterate: Iterate) -> Iterate:
        """Near a solution the move is so short that the blocks' slopes give their new cost."""
        ties = self._model.ties
        if not isinstance(ties, Links) or np.array_equal(
            z := ties.on_kinks(iterate.answer, iterate.u), iterate.answer
        ):
            return iterate
        rows = ties.rows(z)
        cost = iterate.blocks_objective + iterate.y[: ties.size] @ (rows - iterate.rows)[: ties.size]
        return replace(
            iterate, answer=z, rows=rows, blocks_objective=cost, ties_objective=ties.value(z, rows)
        )

    def _is_credible(self, iterate: Iterate) -> Sweeps[bool]:
        """An estimate says nothing of a point that rounding hides, or that the run has beaten."""
        if (incumbent := self.incumbent) is None:
            return True
        if incumbent.is_beaten(iterate):  # Rounding or a broken constraint may have set the record.
            yield
            self._model.blocks.keep()
            incumbent.replace(self.exact_step(incumbent.best.u) or incumbent.best, iterate)
        return incumbent.is_resolved(iterate) and not incumbent.is_beaten(iterate)

    def exact_step(self, x: Array) -> Iterate | None:
        """One of MM, which never rises from a feasible point. None if it is too far out for a solver."""
        assert self._model.graph is not None
        with suppress(BlockError, NoSolutionError):
            return next(majorize_and_minimize(self._model.blocks, self._model.graph, x))
        return None

    def return_to_best(self, wants_details: bool) -> None:
        """The blocks must be solved there again for their private variables and duals."""
        incumbent = self.incumbent
        if not (incumbent and incumbent.count and incumbent.has_gained_on(self.last.objective)):
            return
        self._model.blocks.release()
        self.last, self.has_details = incumbent.best, False
        again = self.exact_step(incumbent.best.u) if wants_details else None
        if again is not None and not incumbent.is_beaten(again, gaps=0.3):
            self.last, self.has_details = (
                replace(again, y=self.last.y, step=self.last.step, rho=self.last.rho),
                True,
            )


def _along_a_flat(found: Estimate, measures: Measures, is_exact_fit: bool) -> float:
    """The estimate without a distance that gains nothing measurable. An exact fit has nothing to gain."""
    if is_exact_fit and found.may_be_flat:
        return 0.0
    if not (found.may_be_flat and measures.dual_gap <= 1):
        return np.inf
    unseen = np.clip(10 * measures.error_bound / measures.allowed_gap, _UNSEEN, 1)
    return max(min(found.distance, found.gain / unseen), found.gain)
