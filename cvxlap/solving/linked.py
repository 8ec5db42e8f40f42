"""Gives the iterations the links, and says what they cannot be used with."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.plan import Plan
from cvxlap.compiler.trees import show
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import LinkedNonconvexError, ModelError
from cvxlap.model.composite import links_alone
from cvxlap.model.graph_term import with_graph
from cvxlap.solving.layout import Layout
from cvxlap.solving.options import Options
from cvxlap.solving.sweeper import Sweeper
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
    """Keeps the `Links` for as long as they and the graph stay the same."""

    def __init__(self, plan: Plan, layout: Layout, edge_cost: str) -> None:
        self._plan, self._layout, self._edge_cost = plan, layout, edge_cost
        self._known: tuple[tuple[Any, ...], Links] | None = None

    def ties(self, coupling: Coupling, strength: float, sweeper: Sweeper) -> Links:
        """With no links, it is the graph's term alone."""
        links, layout = self._plan.links, self._layout
        if self._known is None or self._known[0] != (links, coupling, strength):
            own = links_alone(coupling.size) if links is None else links
            scaled, gains = self._plan.scaled, own.entry_sign.copy()
            if scaled:  # The graph's term is in the user's units.
                gains[: coupling.size] *= scaled.units
            graph = coupling, strength, self._edge_cost, layout.offsets, layout.is_complex
            model = replace(with_graph(replace(own, entry_sign=gains), *graph), entry_sign=own.entry_sign)
            ties = Links(model, sweeper.owners(), scaled.scaling.cost if scaled else 1.0)
            self._known = (links, coupling, strength), ties
        return self._known[1]

    def describe(self, rows: Array | None = None) -> str:
        """As the user wrote these rows, or all."""
        assert self._plan.links is not None
        pieces = self._plan.links_written_as(np.arange(len(self._plan.links.rows)) if rows is None else rows)
        more = f" and {len(pieces) - _MOST_SHOWN:,} more" if len(pieces) > _MOST_SHOWN else ""
        shown = "; ".join(show(piece, 100) for piece in pieces[:_MOST_SHOWN]) + more
        return shown or ("edges, quadratic terms or " if rows is None else "by ") + "shared variables"
