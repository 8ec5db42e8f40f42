"""Hands a run to Newton's method on the whole model, where that pays."""

from collections.abc import Callable, Generator, Iterator
from typing import Any

from cvxlap.algorithms.base import Start
from cvxlap.algorithms.driver import Run
from cvxlap.kernels.coupled.judge import Point
from cvxlap.kernels.coupled.newton import MOST_STEPS
from cvxlap.solving.deadline import Deadline
from cvxlap.solving.linked import LinkedSolve
from cvxlap.solving.options import Options
from cvxlap.solving.payoff import Payoff
from cvxlap.solving.sweeper import Sweeper


class Takeover:
    """A run like the one that it wraps. If Newton's method gives up, that one goes on from where it was."""

    def __init__(
        self,
        run: Run | LinkedSolve,
        sweeper: Sweeper,
        payoffs: list[Payoff],
        start: Start,
        options: Options,
        deadline: Deadline,
    ) -> None:
        self._run, self._sweeper, self._payoffs, self._start = run, sweeper, payoffs, start
        self._options, self._deadline = options, deadline
        self._iterates: Iterator[Any] = iter(run)
        self._iterate: Any = None
        self._point: Point | None = None
        self._residuals: list[float] = []

    @property
    def status(self) -> str | None:
        return self._run.status if self._point is None else "optimal" if self._point.is_optimal else None

    @property
    def algorithm(self) -> str:
        return self._run.algorithm if self._point is None else "newton"

    @property
    def has_details(self) -> bool:
        return self._point is not None or self._run.has_details

    def __iter__(self) -> Iterator[Any]:
        if (yield from self._try(Payoff.pays_at_once)):
            return
        for iterate in self._iterates:
            self._iterate = iterate
            self._residuals.append(iterate.residual)
            yield iterate
            if self._run.status is None and (
                yield from self._try(lambda each: each.pays_after(self._residuals))
            ):
                return
        if self._run.status == "optimal_inaccurate":
            waiting, count = len(self._payoffs), len(self._residuals)
            has_ended = yield from self._try(lambda each: each.pays_for_accuracy(count))
            if not has_ended and len(self._payoffs) < waiting:
                yield self._iterate

    def _try(self, pays: Callable[[Payoff], bool]) -> Generator[Point, None, bool]:
        """Each route has one turn, the cheapest first. Says whether one has found the solution."""
        for payoff in sorted(filter(pays, self._payoffs), key=lambda each: each.price):
            self._payoffs.remove(payoff)
            if (yield from self._take_over(payoff)):
                return True
        return False

    def _take_over(self, payoff: Payoff) -> Generator[Point, None, bool]:
        self._route = payoff.route
        is_hurried = (
            len(self._residuals) + MOST_STEPS > self._options.max_iters
            or payoff.price > self._deadline.remaining
        )
        if is_hurried and not payoff.route.is_smooth:  # A later solve could not go on from its duals.
            return False
        starts = ([] if self._iterate is None else [self._run.resumption(self._iterate).x]) + [self._start.x]
        for point in self._route.points(starts, self._options.eps_rel):
            self._point = point
            yield point
        if self._point and self._point.is_unproven and isinstance(self._run, Run):
            self._run.go_on_from(self.resumption(self._point))
        if self.status != "optimal":
            self._point = None
        return self._point is not None

    def return_to_best(self, last: Any) -> Any:
        return self._kept(last) or self._run.return_to_best(self._last_iterate())

    def best_of(self, last: Any) -> Any:
        return self._kept(last) or self._run.best_of(self._last_iterate())

    def _last_iterate(self) -> Any:
        return next(self._iterates) if self._iterate is None else self._iterate

    def _kept(self, last: Any) -> Point | None:
        """Newton's point, if it can be the answer. Under constraints only its last one is feasible."""
        is_answer = isinstance(last, Point) and (last.is_optimal or not len(self._route.system.constraints))
        self._point = last if is_answer else None
        return self._point

    def resumption(self, iterate: Any) -> Start:
        if not isinstance(iterate, Point):
            return self._run.resumption(iterate)
        return self._route.resumption(iterate, len(self._start.x))._replace(is_by_newton=True)

    def details(self) -> list[Any]:
        if self._point is not None:
            return self._route.details(self._point)
        return (self._run if isinstance(self._run, LinkedSolve) else self._sweeper).details()
