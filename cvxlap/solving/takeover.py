"""Hands a run to Newton's method on the whole model, where that pays."""

from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from cvxlap.algorithms.base import Start
from cvxlap.algorithms.driver import Run
from cvxlap.algorithms.links.run import Found
from cvxlap.kernels.composite.model import Composite
from cvxlap.kernels.coupled.judge import Judge, Point
from cvxlap.kernels.coupled.newton import MOST_STEPS, Newton
from cvxlap.kernels.coupled.system import System
from cvxlap.kernels.links.kernel import LinkKernel
from cvxlap.kernels.links.whole import Whole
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
        links: Callable[[], LinkKernel] | None,
        start: Start,
        options: Options,
        deadline: Deadline,
    ) -> None:
        """`links` gives what ties the blocks. Without it there is no takeover."""
        self._run, self._sweeper, self._start = run, sweeper, start
        self._options, self._deadline = options, deadline
        self._iterates: Iterator[Any] = iter(run)
        self._iterate: Any = None
        self._point: Point | None = None
        self._payoff: Payoff | None = None
        self._count, is_linked = 0, isinstance(run, LinkedSolve)
        recipes = sweeper.composite_recipes()
        is_known = 0 < len(recipes) == len(sweeper.parts)
        is_known = is_known and (is_linked or all(_has_own_columns(recipe.model) for recipe in recipes))
        if links and is_known and _leave_the_choice(options):
            self._payoff = Payoff(recipes, sweeper.entries(), links, is_linked, start.is_by_newton)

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
        if self._payoff and self._payoff.pays_at_once() and (yield from self._take_over(self._payoff)):
            return
        for iterate in self._iterates:
            self._iterate, self._count = iterate, self._count + 1
            yield iterate
            payoff = self._payoff if self._run.status is None else None
            if payoff and payoff.pays_after(iterate.residual) and (yield from self._take_over(payoff)):
                return
        payoff = self._payoff if self._run.status == "optimal_inaccurate" else None
        if payoff and payoff.pays_for_accuracy() and not (yield from self._take_over(payoff)):
            yield self._iterate

    def _take_over(self, payoff: Payoff) -> Generator[Point, None, bool]:
        """Says whether it has found the solution."""
        self._payoff, links = None, payoff.links
        is_hurried = (
            self._count + MOST_STEPS > self._options.max_iters or payoff.price > self._deadline.remaining
        )
        if is_hurried and not payoff.is_smooth:  # A later solve could not go on from its duals.
            return False
        self._whole = Whole(payoff.recipes, payoff.places, links)
        model, size = self._whole.model, len(self._start.x)
        starts = []
        for start in ([] if self._iterate is None else [self._run.resumption(self._iterate)]) + [self._start]:
            starts.append(z := np.zeros(len(model.linear)))
            z[model.entry_column[:size]] = model.entry_sign[:size] * start.x
        self._system = system = System(self._whole, payoff.arrangement)
        for point in Newton(system, Judge(system, links.kin, self._options.eps_rel)).points(starts):
            self._point = point
            yield point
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
        is_answer = isinstance(last, Point) and (last.is_optimal or not len(self._system.constraints))
        self._point = last if is_answer else None
        return self._point

    def resumption(self, iterate: Any) -> Start:
        if not isinstance(iterate, Point):
            return self._run.resumption(iterate)
        model, size = self._whole.model, len(self._start.x)
        x = model.entry_sign[:size] * iterate.z[model.entry_column[:size]]
        if not iterate.is_optimal:
            return Start(x, is_by_newton=True)
        found = Found(*self._whole.link_duals(iterate.z, self._system.duals))
        if isinstance(self._run, LinkedSolve):
            return Start(x, links=found, is_by_newton=True)
        return Start(x, -found.duals[:size], is_by_newton=True)

    def details(self) -> list[Any]:
        if self._point is not None:
            return self._whole.shares(self._point.z, self._system.duals)
        return (self._run if isinstance(self._run, LinkedSolve) else self._sweeper).details()


def _leave_the_choice(options: Options) -> bool:
    is_named = options.algorithm != "auto" or options.solver is not None
    return not is_named and options.stopping == "relative" and options.eps_rel > 0


def _has_own_columns(model: Composite) -> bool:
    """The graph's term alone does not know that entries are one, as the halves of a symmetric matrix are."""
    return np.count_nonzero(model.coupled) == len(model.entry_column)
