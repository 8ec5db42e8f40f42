"""The one loop that runs every method, and proposes how it ends."""

from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxlap.arrays import Array, norm
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.methods import leap
from cvxlap.methods.admm import ADMM
from cvxlap.methods.auto import Automatic
from cvxlap.methods.base import TIGHTEST, Iterate, Method, Model, Start, proximal_weights
from cvxlap.methods.mm import MM, AcceleratedMM
from cvxlap.methods.shared import SharedSteps, targets
from cvxlap.methods.stopping import SLACK, Tolerances, estimate, is_settled, is_still
from cvxlap.methods.track import Tested, Track
from cvxlap.methods.unbounded import Watch
from cvxlap.methods.uncoupled import minimize_separately
from cvxlap.termination import gate

# Block solves are asked for an error of this share of the residual, and no more than the loosest.
_SHARE, _LOOSEST = 1e-2, 3e-3
# A looser first sweep would throw away a good start.
_WARM = 1e-7
# After so many Newton steps in a row, ADMM may be the faster way across the blocks' kinks.
_MOST_LEAPS = 12
# What rho is multiplied by where the iteration stands still short of the solution.
_LOOSENING = 1e-6
# Under more than this share of eps_rel, a probe slides a linear program across its face. That fails the
# test, and costs as much as a cold solve.
_ON_FACES = 1e-8
# A search along one way makes each step this many times longer, until it is far beyond the point's size.
_STRIDE, _MOST_STRIDES = 4, 10
# A run that has come a long way starts such a search at this share of it.
_ONWARD = 0.01
# A brief probe makes blocks seem firmer than they are, so its test must be passed this many times over.
_BRIEF_MARGIN = 20
# No step can be seen to gain on an objective that is within this many times its rounding.
_EXACT_FIT = 10

Sweeps = Generator[Iterate, None, None]


def make_method(algorithm: str, model: Model, start: Start) -> Method:
    if algorithm == "mm" or not model.convex:
        return MM(model, start.x)
    if algorithm == "anderson":
        return AcceleratedMM(model, start.x)
    return ADMM(model, start) if algorithm == "admm" else Automatic(model, start)


class Run:
    """Iterating gives the current iterate once a sweep; `status` is set when that ends by itself.

    A sweep that only probes gives the last iterate again.
    """

    _shown: Iterate

    def __init__(
        self,
        model: Model,
        algorithm: str,
        start: Start,
        tolerances: Tolerances,
        check: Callable[[Iterate], tuple[gate.Residuals, Iterate]],
        claim_unbounded: Callable[[], None],
    ) -> None:
        self._model, self._start, self._tolerances = model, start, tolerances
        self._check, self._claim_unbounded = check, claim_unbounded
        self.errors: gate.Errors | None = None
        """Of its last claim."""
        self._method = make_method(algorithm, model, start)
        self._adaptive = algorithm in ("auto", "admm")
        self.status: str | None = None
        self.has_details = True
        """Whether the blocks hold the private variables and the duals of the last iterate given."""
        self._track = Track(model, tolerances.relative)
        self._watch = Watch(model, self._track, claim_unbounded)
        self._accuracy = TIGHTEST
        self._worth_testing, self._next_leap = np.inf, 0
        self._leapt_from: Iterate | None = None
        self._is_sharing = False
        if tolerances.frobenius:
            self._gap = model.coupling.frobenius_gap(proximal_weights(model.majorizer), model.strength)

    @property
    def algorithm(self) -> str:
        """The one that is running now."""
        return self._method.name

    def resumption(self, iterate: Iterate) -> Start:
        """What a later run needs in order to go on from one of this run's iterates."""
        return Start(iterate.x, iterate.force, self._method.base_rho)

    def go_on_from(self, start: Start) -> None:
        """A better point, which another method has found."""
        self._start, self._accuracy = start, _WARM
        self._restart(start)

    def best_of(self, last: Iterate) -> Iterate:
        """What a run that is cut short at `last` hands back."""
        track = self._track
        if self._is_sharing:
            with suppress(BlockError, NoSolutionError, KeyboardInterrupt):
                return self._settled(last)
        return track.best if track.iteration and track.has_gained_on(last.objective) else last

    def return_to_best(self, last: Iterate) -> Iterate:
        """`best_of`, with the blocks solved there again for their private variables and duals."""
        if self._is_sharing:
            return self._settled(last)
        best = self.best_of(last)
        if best is last:
            return last
        self._model.blocks.release()
        again = self._exact_step(best.x)
        if again is None or self._track.is_beaten(again, gaps=1):
            self.has_details = False
            return best
        return replace(best, x=again.x, blocks_objective=again.blocks_objective, energy=again.energy)

    def _settled(self, last: Iterate) -> Iterate:
        """A feasible point, from solving the blocks to the end while the coupling is held still."""
        return ADMM(self._model, Start(last.anchor, last.force, last.base_rho)).step(_WARM)

    def _exact_step(self, x: Array) -> Iterate | None:
        """One of MM, which never rises from a feasible point."""
        with suppress(BlockError, NoSolutionError):
            return MM(self._model, x, exact=True).step(TIGHTEST)
        return None

    def __iter__(self) -> Sweeps:
        model, tolerances = self._model, self._tolerances
        if not model.is_coupled:
            end, has_arrived = yield from minimize_separately(
                model, self._start.x, tolerances, self._claim_unbounded
            )
            if model.convex:
                self._propose(self._check(end)[0], 0 if has_arrived else np.inf, is_last=True)
            else:
                self.status = gate.of_word("solved")
            return
        # Monotone descent needs exact block solves; the other methods tighten them as they go.
        monotone = self._method.name == "mm"
        is_warm = self._start.force is not None or self._start.x.any()
        self._accuracy = TIGHTEST if monotone else _WARM if is_warm else _LOOSEST
        if self._adaptive and model.convex and model.blocks.shares_steps():
            yield from self._share_steps()
        while self.status is None:
            iterate = self._step()
            if self._residual_suffices(iterate):
                self.status = gate.of_word("solved")
            yield iterate
            if self.status is None:
                yield from self._watch.review(iterate)
            if self.status is None and model.convex and tolerances.relative and not tolerances.frobenius:
                if self._track.is_stalled:
                    yield from self._get_unstuck()
                elif self._is_worth_testing(iterate):
                    yield from self._test()
            if not monotone:
                self._accuracy = _next_accuracy(self._shown, self._accuracy, self._track.iteration)

    def _share_steps(self) -> Sweeps:
        """Let the blocks iterate along with the coupling. If no test passes, ADMM goes on from there."""
        model, tolerances = self._model, self._tolerances
        if self._start.found_by:  # The blocks have not been there yet.
            self._exact_step(self._start.x)
        steps, usual = SharedSteps(model, self._start), (self._method, self._accuracy)
        self._restart(steps.end)
        for target in targets(tolerances.relative):
            self._is_sharing = True
            # An exact update hears from every kernel, and so names all the nodes without a solution.
            with suppress(NoSolutionError):
                yield from steps.until(target)
            self._is_sharing = False
            if steps.is_lost:
                self._method, self._accuracy = usual
                return
            self._restart(steps.end)
            self._accuracy = 3 * target if steps.has_arrived else _WARM
            if not steps.has_arrived or tolerances.frobenius or not tolerances.relative:
                return
            yield self._step()
            if self._is_settled():
                yield from self._test_briefly()
            if self.status is not None:
                return

    def _errors(self, residuals: gate.Residuals, distance: float) -> gate.Errors:
        return gate.errors(residuals, self._tolerances.relative, distance)

    def _propose(
        self, residuals: gate.Residuals, distance: float, is_flat: bool = False, *, is_last: bool = False
    ) -> None:
        self.errors = gate.errors(residuals, self._tolerances.relative, distance, is_flat)
        self.status = gate.of_point(self.errors, is_last)

    def _test_briefly(self) -> Sweeps:
        iterate, track = self._shown, self._track
        residuals, true = self._check(iterate)
        if not self._errors(residuals, 0).worst <= 1:
            return
        found = yield from estimate(self._model, true, self._tolerances.relative, track.scales, is_brief=True)
        if found and (distance := track.distance(found, iterate, _BRIEF_MARGIN)) <= 1:
            if (yield from self._goes_further(iterate.x, found.drift)):
                return
            self._propose(residuals, distance)
        yield iterate

    def _step(self) -> Iterate:
        self._shown = iterate = self._method.step(self._accuracy)
        self._model.blocks.release()
        self._track.add(iterate)
        return iterate

    def _residual_suffices(self, iterate: Iterate) -> bool:
        """The rules that read only the residual: the paper's, `eps_abs`, and that for a local solution."""
        absolute, relative = self._tolerances.absolute, self._tolerances.relative
        if self._tolerances.frobenius:
            allowed = absolute + relative * (self._gap + iterate.length)
            return self._track.iteration >= 2 and iterate.residual <= allowed
        if absolute > 0 and iterate.residual + iterate.error <= absolute:
            return True
        return not self._model.convex and relative > 0 and self._is_settled()

    def _is_settled(self) -> bool:
        return is_settled(self._model, self._shown, self._tolerances.relative, self._track.peak)

    def _is_worth_testing(self, iterate: Iterate) -> bool:
        if not (iterate.mismatch < self._worth_testing and self._is_settled()):
            return False
        scale = iterate.proximal_force + norm(iterate.force)
        return not self._is_polyhedral or iterate.mismatch <= _ON_FACES * self._tolerances.relative * scale

    @cached_property
    def _is_polyhedral(self) -> bool:
        return self._model.blocks.is_polyhedral()

    def _test(self, may_end: bool = True) -> Sweeps:
        if self._method.anderson:  # A run's memory peaks here, and most end here.
            self._method.anderson.make_room()
        iterate, track, (residuals, true) = self._shown, self._track, self._check(self._shown)
        found = yield from estimate(self._model, true, self._tolerances.relative, track.scales)
        self._worth_testing = 0
        if found is not None:
            unmet, estimated = self._errors(residuals, 0).worst, found
            if unmet > 1:  # There is at least so far to go.
                found = found._replace(distance=max(found.distance, unmet), is_flat=False)
            tested = Tested(iterate, found, residuals, self._model.blocks.keep())
            if found.shortfall <= SLACK and track.is_beaten(iterate):
                yield iterate
                # Rounding or a broken constraint may have set the record.
                track.replace_best(self._exact_step(track.best.x) or track.best, iterate)
            track.add_test(tested)
            if may_end and (distance := track.distance(estimated, iterate, track.caution(iterate))) <= 1:
                if (yield from self._goes_further(iterate.x, found.drift)):
                    return
                self._propose(residuals, distance)
            # Where constraints stop the probe, the distance falls more slowly than the residual.
            excess = max(min(found.distance, 1e100) ** 2, found.gap, 1)
            hoped = iterate.mismatch / (2 * excess * track.caution(iterate))
            self._worth_testing = min(max(hoped, TIGHTEST * iterate.proximal_force), iterate.mismatch / 3)
        yield iterate

    def _get_unstuck(self) -> Sweeps:
        """Test the point, try Newton's method, and then end or start ADMM afresh."""
        track = self._track
        still = is_still(self._shown, track.peak, exact=self._accuracy < 1e-9)
        if still or self._is_settled():
            yield from self._test()
        if self.status is None and self._may_leap(still):
            yield from self._leap(self._shown if still or self._leapt_from is track.best else track.best)
        if self.status is not None:
            return
        iterate, best, end = self._shown, track.best, track.close_stall(still)
        if end is not None:
            yield from self._watch.review_ending(iterate)
            if (yield from self._goes_further(end.iterate.x, end.estimate.drift)):
                return
            # Far out, the blocks' errors can hide a faint pull from the probe.
            way_out = self._watch.way_out()
            if way_out and (yield from self._goes_further(best.x, _ONWARD * way_out[0])):
                return
            self._propose(end.residuals, *track.last_distance(end), is_last=True)
            self._model.blocks.keep(end.details)
            last = end.iterate if self.status == gate.OPTIMAL else self.return_to_best(end.iterate)
            if last is not iterate:
                yield last
        elif self._adaptive and still and track.standstills == 1:
            base_rho = iterate.base_rho or self._model.typical_weight
            self._restart(Start(iterate.anchor, iterate.force, _LOOSENING * base_rho))
        elif self._adaptive and track.is_beaten(iterate) and iterate.mismatch > 100 * best.mismatch:
            self._restart(Start(best.anchor, best.force, best.base_rho))

    def _goes_further(self, x: Array, way: Array | None) -> Generator[Iterate, None, bool]:
        """Step ever further this way, which stretches no edge, and go on from there if that gains."""
        model, track, value, steps = self._model, self._track, self._track.lowest, 0
        while way is not None and steps < _MOST_STRIDES:
            model.blocks.keep()
            trial = self._exact_step(x + _STRIDE**steps * way)
            yield self._shown
            if (
                trial is None
                or not trial.objective + model.blur(trial) + model.rounding(trial) < track.lowest
            ):
                break
            track.add(trial)
            steps += 1
        # One step gains by MM alone.
        if steps < 2 or not track.has_gained_on(value):
            return False
        self._restart(Start(track.best.x, track.best.force))
        return True

    @cached_property
    def _leap_price(self) -> float:
        return leap.price(self._model)

    def _may_leap(self, still: bool) -> bool:
        """Newton's method may cost about as much as the run has so far, unless nothing else can help."""
        iteration = self._track.iteration
        if not self._adaptive or not (still or iteration >= max(self._next_leap, self._leap_price)):
            return False
        return self._can_leap

    @cached_property
    def _can_leap(self) -> bool:
        return leap.is_affordable(self._model)

    def _leap(self, base: Iterate) -> Sweeps:
        track, width = self._track, self._model.widest
        self._leapt_from, base_rho = track.best if base is track.best else self._leapt_from, base.base_rho
        self._next_leap = track.iteration + max(2 * width, track.iteration // 2)
        rho, is_pivot = base.alpha, False
        for _ in range(_MOST_LEAPS):
            value = track.lowest
            full_step, found, overshoot = yield from leap.leap(self._model, base, rho, self._shown, track)
            if full_step is not None:
                track.has_needed_newton = True
            gained = track.has_gained_on(value)
            if found is not None:
                self._next_leap = track.iteration + width
                yield from self._land(found, base_rho, is_last=not gained)
            if self.status is not None:
                return
            # Measured on the kinks that stopped a step, the next can go along them.
            fell_short = full_step is not None and full_step.falls_short(value - track.lowest)
            if overshoot is not None and fell_short and (gained or not is_pivot):
                base, is_pivot = overshoot, True
            elif found is not None and (gained or is_pivot):
                base, rho, is_pivot = self._shown, self._shown.alpha, False
            else:
                return

    def _land(self, landing: leap.Landing, base_rho: float | None, is_last: bool) -> Sweeps:
        self._shown, self._accuracy = landing.iterate, TIGHTEST
        self._restart(landing.start._replace(base_rho=base_rho))
        model, settled = self._model, self._is_settled()
        has_arrived = landing.remaining <= SLACK * self._tolerances.relative
        is_exact_fit = landing.iterate.magnitude <= _EXACT_FIT * model.rounding(landing.iterate)
        if is_last or settled or has_arrived or is_exact_fit:
            # Under stiff coupling the duals are still far off where x no longer is.
            yield from self._test(may_end=settled or is_last or not model.has_duals)
        if self.status is None:
            yield self._step()
            if self._is_settled():
                yield from self._test()

    def _restart(self, start: Start) -> None:
        base_rho = start.base_rho or self._method.base_rho or self._model.typical_weight
        self._method = ADMM(self._model, start._replace(base_rho=base_rho))
        self._track.forget_pace()
        self._worth_testing = np.inf


def _next_accuracy(iterate: Iterate, accuracy: float, iteration: int) -> float:
    """Keep the block solves' error well below the residual that it would otherwise hide."""
    share = _SHARE * min(1.0, 15 / iteration) ** 2  # In a long run, the errors must not add up.
    wanted = min(share * iterate.mismatch / (iterate.proximal_force or 1), _LOOSEST)
    if iterate.error > 10 * _SHARE * iterate.mismatch:
        wanted = min(wanted, accuracy / 100)
    return max(wanted, TIGHTEST)
