"""Solves a problem with links: by their ADMM and, where that is slow, as one program."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cvxlap.algorithms.base import Blocks, Start
from cvxlap.algorithms.links.base import Visit
from cvxlap.algorithms.links.infeasible import blamed
from cvxlap.algorithms.links.run import LinkedRun
from cvxlap.algorithms.shared import STEPS_AN_ITERATION
from cvxlap.arrays import Array
from cvxlap.compiler.links.joining import links_alone
from cvxlap.compiler.plan import Plan
from cvxlap.compiler.trees import show
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import BlockError, ModelError, NoSolutionError, UnmetLinksError
from cvxlap.kernels.links.graph import with_graph
from cvxlap.kernels.links.kernel import LinkKernel
from cvxlap.kernels.links.single import solve_near
from cvxlap.kernels.links.whole import Whole, single_cost
from cvxlap.solving.deadline import Deadline
from cvxlap.solving.layout import Layout
from cvxlap.solving.merged import Merged
from cvxlap.solving.options import Options
from cvxlap.solving.sweeper import Sweeper

_MOST_SHOWN = 5
_QUICK = 0.1  # In seconds. Nobody minds a single solve that takes no longer.


def refuse_with_links(options: Options, is_convex: bool) -> None:
    need = "the squared edge cost alone, with no links or shared variables"
    if not is_convex:
        raise ModelError(f"Nonconvex or integer blocks need {need}. Solve this model with plain CVXPY.")
    if options.algorithm in ("mm", "anderson"):
        raise ModelError(f"algorithm={options.algorithm!r} needs {need}. Use 'auto' or 'admm'.")
    if options.tolerances.frobenius:
        raise ModelError(f"stopping='frobenius' needs {need}. Use 'relative'.")


class Linker:
    """Keeps the links' kernel for as long as they and the graph stay the same."""

    def __init__(self, plan: Plan, layout: Layout, edge_cost: str) -> None:
        self._plan, self._layout, self._edge_cost = plan, layout, edge_cost
        self._known: tuple[tuple[Any, ...], LinkKernel] | None = None

    def kernel(self, coupling: Coupling, strength: float, sweeper: Sweeper) -> LinkKernel:
        """With no links, it is the graph's term alone."""
        links, layout = self._plan.links, self._layout
        if self._known is None or self._known[0] != (links, coupling, strength):
            own = links_alone(coupling.size) if links is None else links
            model = with_graph(own, coupling, strength, self._edge_cost, layout.offsets, layout.is_complex)
            self._known = (links, coupling, strength), LinkKernel(model, sweeper.owners())
        return self._known[1]

    def describe(self, rows: Array | None = None) -> str:
        """As the user wrote these rows, or all."""
        assert self._plan.links is not None
        pieces = self._plan.links_written_as(np.arange(len(self._plan.links.rows)) if rows is None else rows)
        more = f" and {len(pieces) - _MOST_SHOWN:,} more" if len(pieces) > _MOST_SHOWN else ""
        shown = "; ".join(show(piece, 100) for piece in pieces[:_MOST_SHOWN]) + more
        return shown or ("edges, quadratic terms or " if rows is None else "by ") + "shared variables"


class Finish(NamedTuple):
    """The answer of the single solve."""

    x: Array
    objective: float
    residual: float
    details: list[Any]


class LinkedSolve:
    has_details = True

    def __init__(
        self, sweeper: Sweeper, links: LinkKernel, start: Start, options: Options, deadline: Deadline
    ) -> None:
        self._sweeper, self._links, self._size = sweeper, links, len(start.x)
        self._options, self._deadline = options, deadline
        distinct = links.distinct
        blocks: Blocks = Merged(sweeper, distinct) if distinct.counts.max() > 1 else sweeper
        x = start.x[distinct.kept[distinct.kept < self._size]]
        self._run = LinkedRun(blocks, links, x, start.links, options.tolerances)
        self._recipes = sweeper.composite_recipes()
        self.status: str | None = None
        self.algorithm = "admm"
        self._last: Visit | Finish
        self._finish: Finish | None = None

    def __iter__(self) -> Iterator[Visit | Finish]:
        if len(rows := self._links.contradictions()):
            raise UnmetLinksError(rows)
        run, options = self._run, self._options
        may_join = len(self._recipes) == len(self._sweeper.parts) and options.algorithm == "auto"
        may_join &= options.eps_rel > 0
        for visit in run:
            self._last, self.status = visit, run.status
            if self.status == "infeasible" and may_join and self._price <= _QUICK:
                self._solve_as_one()  # A second opinion.
            if self.status == "infeasible":
                raise self._unmet(visit)
            if self.status is None and may_join and run.is_slow and self._has_paid():
                may_join = False
                self._solve_as_one()
            if self.status is None and not may_join and run.is_stuck:
                self._give_up(visit)
            yield self._last
            if self.status is not None:
                return

    def _has_paid(self) -> bool:
        """Whether the steps have cost about as much as the single solve will."""
        step = self._links.cost + sum(recipe.cost for recipe in self._recipes)
        return self._run.iteration * STEPS_AN_ITERATION * step >= self._price

    @cached_property
    def _price(self) -> float:
        return single_cost([self._links.model, *(recipe.model for recipe in self._recipes)])

    def _solve_as_one(self) -> None:
        links, visit = self._links, self._run.settled()
        whole = Whole(self._recipes, self._sweeper.entries(), links)
        z = whole.joined(visit.answer, [z for z, _ in self._sweeper.details()])
        sizes = np.pad(self._run.measures.sizes(visit), (0, len(z) - len(visit.answer)))
        limits = self._options.eps_rel, self._deadline.remaining
        magnitude = min(abs(visit.objective), self._run.measures.start or np.inf)  # The point may be far off.
        single = solve_near(whole.model, z, sizes, magnitude, *limits)
        if single.status == "infeasible":
            raise self._unmet(visit)
        if single.status == "unbounded":
            raise NoSolutionError("unbounded", ())
        if single.status != "failed":
            x = whole.model.entry_sign * single.z[whole.model.entry_column]
            self._finish = Finish(x, whole.value(single.z), 0.0, whole.shares(single.z, single.y))
            if single.status == "optimal":
                self._last, self.status, self.algorithm = self._finish, "optimal", "single"

    def _give_up(self, visit: Visit) -> None:
        """With the better of the two answers, if there is any."""
        if self._run.is_near(visit):
            self._last, self.status = self._run.settled(), "optimal_inaccurate"
        if self._finish and (self.status is None or self._finish.objective < self._last.objective):
            self._last, self.status, self.algorithm = self._finish, "optimal_inaccurate", "single"

    def _unmet(self, visit: Visit) -> UnmetLinksError:
        return UnmetLinksError(self._links.model_rows(blamed(self._links, visit)))

    def return_to_best(self, last: Visit) -> Visit:
        """Its blocks are feasible, though its links may not be."""
        self._last = last = self._run.settled()
        return last

    def best_of(self, last: Visit | Finish) -> Visit | Finish:
        with suppress(BlockError, NoSolutionError, KeyboardInterrupt):
            return self.return_to_best(last) if isinstance(last, Visit) else last
        return last

    def resumption(self, iterate: Visit | Finish) -> Start:
        if isinstance(iterate, Finish):
            return Start(iterate.x[: self._size])
        x = iterate.chosen[self._links.distinct.place][: self._size].copy()
        return Start(x, links=self._run.state(iterate))

    def details(self) -> list[Any]:
        """Those of the parts, and then those of the links."""
        last = self._last
        if isinstance(last, Finish):
            return last.details
        return [
            *self._sweeper.details(),
            (last.answer, self._links.row_duals(last.answer, last.chosen, last.duals)),
        ]
