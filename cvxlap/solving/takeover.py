"""Hands a run to Newton's method on the whole model, or to the single solve, when the policy says so."""

import math
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any

import cvxpy as cp

from cvxlap.arrays import Array
from cvxlap.errors import BlockError
from cvxlap.methods.base import Start
from cvxlap.methods.driver import Run
from cvxlap.methods.newton.judge import Point
from cvxlap.methods.single.solve import Found
from cvxlap.solving.answered import Answered
from cvxlap.solving.claims import LinkedClaims, UnlinkedClaims
from cvxlap.solving.linked import LinkedSolve
from cvxlap.solving.policy import Candidate, Pace
from cvxlap.solving.proofs import Proofs
from cvxlap.solving.routes import Route
from cvxlap.solving.sweeper import Sweeper
from cvxlap.termination import gate


class Takeover:
    """A run like the one that it wraps. If the other method gives up, that one goes on from where it was."""

    def __init__(
        self,
        run: Run | LinkedSolve,
        sweeper: Sweeper,
        pace: Pace,
        candidates: list[Candidate],
        start: Start,
        relative: float,
        solve_as_one: Callable[[], Answered | None],
        to_user_axes: Callable[[Array], Array],
        reserve: Answered | None,
        claims: LinkedClaims | UnlinkedClaims,
        proofs: Proofs,
    ) -> None:
        """`reserve` is an inaccurate answer of the single solve, which the run may improve on."""
        self._run, self._sweeper, self._pace, self._candidates, self._start = (
            run,
            sweeper,
            pace,
            candidates,
            start,
        )
        self._relative, self._solve_as_one, self._to_user_axes = relative, solve_as_one, to_user_axes
        self._iterates: Iterator[Any] = iter(run)
        self._iterate: Any = None
        self._point: Point | None = None
        self._reserve, self._claims, self._proofs = reserve, claims, proofs
        self._newtons: gate.Errors | None = None
        self._answered: Answered | None = None
        self._residuals: list[float] = []
        self._cost = math.inf
        """That of the last way that has had its turn."""

    @property
    def status(self) -> str | None:
        if self._point is None:
            return (self._answered or self._run).status
        return self._newtons and gate.of_point(self._newtons)

    @property
    def errors(self) -> gate.Errors | None:
        return (self._answered or self._run).errors if self._point is None else self._newtons

    @property
    def constant(self) -> float:
        """What the objective of its present iterate leaves out."""
        return 0.0 if self._answered else self._claims.constant

    @property
    def algorithm(self) -> str:
        return (self._answered or self._run).algorithm if self._point is None else "newton"

    def __iter__(self) -> Iterator[Any]:
        pace, seen = self._pace, self._residuals
        if (yield from self._try(pace.pays_at_once)):
            return
        while self._run.status is None:
            try:
                with self._proofs.on_verdicts():
                    self._iterate = next(self._iterates)
            except StopIteration:
                break
            except BlockError as failure:
                yield from self._after_failure(failure)
                return
            seen.append(self._iterate.residual)
            yield self._iterate
            if self._run.status is None and (yield from self._try(partial(pace.pays_after, seen))):
                return
            if self._run.status is None and self._reserve and pace.should_settle(len(seen)):
                break
        else:
            for iterate in self._iterates:  # A run may show its best point last.
                self._iterate = iterate
                yield iterate
        if self._run.status != gate.OPTIMAL:
            yield from self._end_in_doubt()

    def _after_failure(self, failure: BlockError) -> Iterator[Any]:
        """Unless the model is at fault, any other way is now worth its price."""
        if failure.kind is not cp.SolverError or not (
            yield from self._try(lambda candidate: candidate.cost < math.inf)
        ):
            raise failure

    def _end_in_doubt(self) -> Iterator[Any]:
        waiting = len(self._candidates)
        if (yield from self._try(partial(self._pace.pays_for_accuracy, len(self._residuals)))):
            return
        if self._reserve and (
            self._run.status is None
            or self._reserve.details().objective < self._iterate.objective + self.constant
        ):
            self._answered = self._reserve
            yield from self._answered
        elif len(self._candidates) < waiting:
            yield self._iterate

    def _try(self, pays: Callable[[Candidate], bool]) -> Generator[Any, None, bool]:
        """Each way has one turn, the cheapest first. Says whether one has found the solution."""
        for candidate in sorted(filter(pays, self._candidates), key=lambda each: each.cost):
            self._candidates.remove(candidate)
            self._cost = candidate.cost
            if self._pace.fits_limits(candidate, len(self._residuals)) and (
                yield from (
                    self._by_newton(candidate) if isinstance(candidate, Route) else self._by_library()
                )
            ):
                return True
        return False

    def _by_newton(self, route: Route) -> Generator[Point, None, bool]:
        self._route = route
        starts = ([] if self._iterate is None else [self._run.resumption(self._iterate).x]) + [self._start.x]
        for point in route.points(starts, self._relative, self._claims.constant):
            self._point, self._newtons = point, None
            if point.has_converged:  # Its next step, which is the distance to go, is too short to matter.
                x = route.resumption(point, len(self._start.x)).x
                residuals = self._claims.of_details(x, point.objective, route.details(point))
                self._newtons = gate.errors(residuals, self._relative, 0)
            yield point
            if self.status:
                return True
        if last := self._point:
            if (last.is_unproven or last.has_converged) and isinstance(self._run, Run):
                self._run.go_on_from(route.resumption(last, len(self._start.x))._replace(found_by="newton"))
            self._point = None
        return False

    def _by_library(self) -> Generator[Found, None, bool]:
        self._reserve = answered = self._solve_as_one()
        if answered and answered.status == gate.OPTIMAL:
            self._answered = answered
            yield from answered
        return self._answered is not None

    def return_to_best(self, last: Any) -> Any:
        with self._proofs.on_verdicts():
            return self._kept(last) or self._run.return_to_best(self._last_iterate())

    def best_of(self, last: Any) -> Any:
        return self._kept(last) or self._run.best_of(self._last_iterate())

    def _last_iterate(self) -> Any:
        return next(self._iterates) if self._iterate is None else self._iterate

    def _kept(self, last: Any) -> Point | Found | None:
        """Another method's point, if it can be the answer. Under constraints, only Newton's last can."""
        is_answer = isinstance(last, Point) and (
            last.has_converged or not len(self._route.system.constraints)
        )
        self._point = last if is_answer and not self._reserve else None
        self._answered = self._answered or self._reserve
        return self._answered.details() if self._answered else self._point

    def resumption(self, iterate: Any) -> Start:
        """Along the user's axes."""
        pace, cost = self._pace, self._pace.cost(len(self._residuals))
        if self._answered and isinstance(iterate, Found):
            end = self._answered.resumption(iterate)
            # One slow run among quick ones does not give the single solve all later ones.
            return end if self._start.cost is None else Start(end.x, cost=pace.usual(cost + self._cost))
        if isinstance(iterate, Point):
            end = self._route.resumption(iterate, len(self._start.x))
            end = end._replace(found_by="newton", cost=pace.usual(cost + self._route.cost))
        else:
            end = self._run.resumption(iterate)._replace(cost=pace.usual(cost))
        return end.mapped(self._to_user_axes)

    def details(self) -> Found | list[Any] | None:
        """None if the blocks no longer hold the private variables and the duals of the last iterate."""
        if self._answered:
            return self._answered.details()
        if self._point is not None:
            return self._route.details(self._point)
        if isinstance(self._run, LinkedSolve):
            return self._run.details()
        return self._sweeper.details() if self._run.has_details else None
