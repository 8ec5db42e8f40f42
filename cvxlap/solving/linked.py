"""Solves a problem with links: by their ADMM and, where that is slow, as one node."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cvxlap.algorithms.base import Iterate, Start
from cvxlap.algorithms.links.base import Visit
from cvxlap.algorithms.links.infeasible import blamed
from cvxlap.algorithms.links.run import LinkedRun
from cvxlap.algorithms.shared import STEPS_AN_ITERATION
from cvxlap.algorithms.uncoupled import minimize_separately
from cvxlap.arrays import Array
from cvxlap.compiler.plan import Plan
from cvxlap.compiler.trees import show
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import BlockError, ModelError, NoSolutionError, UnmetLinksError
from cvxlap.executors import make_executor
from cvxlap.kernels.base import Part
from cvxlap.kernels.composite.kernel import CompositeRecipe
from cvxlap.kernels.conic.kernel import ConicRecipe
from cvxlap.kernels.links.graph import with_graph
from cvxlap.kernels.links.kernel import LinkKernel
from cvxlap.kernels.links.whole import Whole
from cvxlap.kernels.routing import exact_batches
from cvxlap.solving.layout import Layout
from cvxlap.solving.options import Options
from cvxlap.solving.sweeper import Sweeper

_MOST_SHOWN = 5
_STEPS_AS_ONE = 3000  # Solving the model as one node costs about as much as this many steps.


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

    def solve(
        self, sweeper: Sweeper, coupling: Coupling, strength: float, start: Start, options: Options
    ) -> "LinkedSolve":
        links, layout = self._plan.links, self._layout
        assert links is not None
        if self._known is None or self._known[0] != (links, coupling, strength):
            model = with_graph(links, coupling, strength, self._edge_cost, layout.offsets, layout.is_complex)
            self._known = (links, coupling, strength), LinkKernel(model)
        return LinkedSolve(sweeper, self._known[1], start, options)

    def describe(self, rows: Array | None = None) -> str:
        """As the user wrote these rows, or all."""
        assert self._plan.links is not None
        pieces = self._plan.links_written_as(np.arange(len(self._plan.links.rows)) if rows is None else rows)
        more = f" and {len(pieces) - _MOST_SHOWN:,} more" if len(pieces) > _MOST_SHOWN else ""
        shown = "; ".join(show(piece, 100) for piece in pieces[:_MOST_SHOWN]) + more
        return shown or ("quadratic terms, edges or shared variables" if rows is None else "by shared variables")


@dataclass(eq=False)
class LinkedSolve:
    """Its iterates are the run's visits, and then those of the whole."""

    _sweeper: Sweeper
    _links: LinkKernel
    _start: Start
    _options: Options
    status: str | None = None
    algorithm: str = "admm"

    @cached_property
    def _run(self) -> LinkedRun:
        return LinkedRun(self._sweeper, self._links, self._start.x, self._start.links, self._options.tolerances)

    def __iter__(self) -> Iterator[Visit | Iterate]:
        if len(rows := self._links.contradictions()):
            raise UnmetLinksError(rows)
        run, may_join = self._run, self._may_join()
        for visit in run:
            if run.status == "infeasible":
                raise self._unmet(visit)
            self._visit, self.status = visit, run.status
            yield visit
            if self.status is None and may_join and run.is_slow and self._is_worth_joining():
                may_join, self._visit = False, run.settled()
                with suppress(BlockError):
                    self.status = yield from self._solve_as_one()
                    return
                self.algorithm = "admm"

    def _may_join(self) -> bool:
        are_known = all(isinstance(part.recipe, CompositeRecipe) for part in self._sweeper.parts)
        return are_known and self._options.eps_rel > 0

    def _is_worth_joining(self) -> bool:
        """A large model first gets about as much time as that would take."""
        costs = [part.recipe.cost for part in self._sweeper.parts]
        models = [self._links.model, *(part.recipe.model for part in self._sweeper.parts)]  # type: ignore[attr-defined]
        price = _SOLVES * sum(ConicRecipe(model, self._options.solver_choice).cost for model in models)
        return self._run.iteration * STEPS_AN_ITERATION * (sum(costs) + _STEP * len(self._links.offset)) >= price

    def _solve_as_one(self) -> Any:
        parts: list[Any] = list(self._sweeper.parts)
        places, solver = np.concatenate([part.entries for part in parts]), self._options.solver_choice
        self._whole = Whole([part.recipe for part in parts], places, self._links.model)
        model = self._whole.model
        kind = ConicRecipe if solver.name or K("CON",0) else next(exact_batches(model))[0]
        part = Part("whole", kind(model, solver), model.nodes, np.arange(self._links.size))
        self._joined, self.algorithm = Sweeper(make_executor("serial", None), [part]), "single"
        x, status = self._visit.chosen[: self._links.size], None
        try:
            status = yield from minimize_separately(self._joined, x, self._options.tolerances)
        except NoSolutionError as verdict:
            if verdict.status == "infeasible":
                raise self._unmet(self._visit) from None
            raise NoSolutionError(verdict.status, ()) from None
        return status

    def _unmet(self, visit: Visit) -> UnmetLinksError:
        return UnmetLinksError(self._links.model_rows(blamed(self._links, visit)))

    def return_to_best(self, last: Visit | Iterate) -> Visit | Iterate:
        """Its blocks are feasible, though its links may not be."""
        if isinstance(last, Visit):
            self._visit = last = self._run.settled()
        return last

    def best_of(self, last: Visit | Iterate) -> Visit | Iterate:
        with suppress(BlockError, NoSolutionError, KeyboardInterrupt):
            return self.return_to_best(last)
        return last

    def resumption(self, iterate: Visit | Iterate) -> Start:
        size = len(self._start.x)
        if isinstance(iterate, Visit):
            return Start(iterate.chosen[:size].copy(), links=self._run.state(iterate))
        return Start(iterate.x[:size])

    def details(self) -> list[Any]:
        """Those of the parts, and then those of the links."""
        if self.algorithm == "single":
            return self._whole.shares(*self._joined.details()[0])
        visit = self._visit
        duals = self._links.row_duals(visit.answer, visit.chosen, visit.duals)
        return [*self._sweeper.details(), (visit.answer, duals)]

from cvxlap.algorithms.links.tuning import K
_SOLVES, _STEP = 20, 3e-8
