"""Solves a problem with links by their ADMM."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.plan import Plan
from cvxlap.compiler.trees import show
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import BlockError, LinkedNonconvexError, ModelError, NoSolutionError
from cvxlap.methods.base import Blocks, Start
from cvxlap.methods.links.base import Visit
from cvxlap.methods.links.infeasible import blamed, gap
from cvxlap.methods.links.run import LinkedRun
from cvxlap.model.composite import links_alone
from cvxlap.model.graph_term import with_graph
from cvxlap.solving.claims import LinkedClaims
from cvxlap.solving.layout import Layout
from cvxlap.solving.merged import Merged
from cvxlap.solving.options import Options
from cvxlap.solving.proofs import Proofs
from cvxlap.solving.sweeper import Sweeper
from cvxlap.termination import gate
from cvxlap.ties.links import Links

_MOST_SHOWN = 5


def refuse_with_links(options: Options, is_convex: bool) -> None:
    need = "the squared edge cost alone, with no links or shared variables"
    if not is_convex:
        remedy = "Solve an integer model with algorithm='single', or with plain CVXPY."
        raise LinkedNonconvexError(f"Nonconvex or integer blocks need {need}. {remedy}")
    if options.algorithm in ("mm", "anderson"):
        raise ModelError(f"algorithm={options.algorithm!r} needs {need}. Use 'auto' or 'admm'.")
    if options.tolerances.frobenius:
        raise ModelError(f"stopping='frobenius' needs {need}. Use 'relative'.")


class Linker:
    """Keeps the links' kernel for as long as they and the graph stay the same."""

    def __init__(self, plan: Plan, layout: Layout, edge_cost: str) -> None:
        self._plan, self._layout, self._edge_cost = plan, layout, edge_cost
        self._known: tuple[tuple[Any, ...], Links] | None = None

    def kernel(self, coupling: Coupling, strength: float, sweeper: Sweeper) -> Links:
        """With no links, it is the graph's term alone."""
        links, layout = self._plan.links, self._layout
        if self._known is None or self._known[0] != (links, coupling, strength):
            own = links_alone(coupling.size) if links is None else links
            scaled, gains = self._plan.scaled, own.entry_sign.copy()
            if scaled:  # The graph's term is in the user's units.
                gains[: coupling.size] *= scaled.units
            graph = coupling, strength, self._edge_cost, layout.offsets, layout.is_complex
            model = replace(with_graph(replace(own, entry_sign=gains), *graph), entry_sign=own.entry_sign)
            kernel = Links(model, sweeper.owners(), scaled.scaling.cost if scaled else 1.0)
            self._known = (links, coupling, strength), kernel
        return self._known[1]

    def describe(self, rows: Array | None = None) -> str:
        """As the user wrote these rows, or all."""
        assert self._plan.links is not None
        pieces = self._plan.links_written_as(np.arange(len(self._plan.links.rows)) if rows is None else rows)
        more = f" and {len(pieces) - _MOST_SHOWN:,} more" if len(pieces) > _MOST_SHOWN else ""
        shown = "; ".join(show(piece, 100) for piece in pieces[:_MOST_SHOWN]) + more
        return shown or ("edges, quadratic terms or " if rows is None else "by ") + "shared variables"


class LinkedSolve:
    algorithm = "admm"

    def __init__(
        self,
        sweeper: Sweeper,
        links: Links,
        start: Start,
        options: Options,
        claims: LinkedClaims,
        proofs: Proofs,
    ) -> None:
        self._proofs = proofs
        self._sweeper, self._links, self._size = sweeper, links, len(start.x)
        distinct = links.distinct
        blocks: Blocks = Merged(sweeper, distinct) if distinct.counts.max() > 1 else sweeper
        x = start.x[distinct.kept[distinct.kept < self._size]]
        self._run = LinkedRun(
            blocks,
            links,
            x,
            start.links,
            options.tolerances,
            claims.constant,
            claims.of_visit,
            self._claim_infeasible,
        )
        self._last: Visit

    @property
    def status(self) -> str | None:
        return self._run.status

    @property
    def errors(self) -> gate.Errors | None:
        return self._run.errors

    def __iter__(self) -> Iterator[Visit]:
        if len(rows := self._links.contradictions()):
            self._proofs.claim_infeasible(rows)
        for visit in self._run:
            self._last = visit
            yield visit

    def _claim_infeasible(self, visit: Visit) -> None:
        links, model = self._links, self._links.model

        def push() -> tuple[Array, Array]:
            return model.entry_sign * visit.answer[model.entry_column], links.drive(
                visit.rho * gap(links, visit)
            )

        self._proofs.claim_infeasible(links.model_rows(blamed(links, visit)), push)

    def return_to_best(self, last: Visit) -> Visit:
        """Its blocks are feasible, though its links may not be."""
        self._last = last = self._run.settled()
        return last

    def best_of(self, last: Visit) -> Visit:
        with suppress(BlockError, NoSolutionError, KeyboardInterrupt):
            return self.return_to_best(last)
        return last

    def resumption(self, iterate: Visit) -> Start:
        x = iterate.chosen[self._links.distinct.place][: self._size].copy()
        return Start(x, links=self._run.state(iterate))

    def details(self) -> list[Any]:
        """Those of the parts, and then those of the links."""
        last = self._last
        return [
            *self._sweeper.details(),
            (last.answer, self._links.row_duals(last.answer, last.chosen, last.duals)),
        ]
