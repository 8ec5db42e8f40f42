"""Turns a run's suspicion that there is no solution into a certificate, if it can."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, norm
from cvxlap.errors import BlockError, NoSolutionError, ProvenError
from cvxlap.functions.rows import join_rows, make_rows
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.methods.single.no_solution import Search
from cvxlap.methods.stopping.infeasible import blamed, violations
from cvxlap.methods.sweeps import TIGHTEST, Iterate
from cvxlap.model.composite import Composite, stack_rows
from cvxlap.solving.sweeper import Sweeper
from cvxlap.termination import gate
from cvxlap.ties.links import Links
from cvxlap.ties.whole import Whole


class Proofs:
    """Each method raises a `ProvenError` if the gate accepts a certificate."""

    def __init__(self, sweeper: Sweeper, links: Callable[[], Links], relative: float) -> None:
        self._sweeper, self._links, self._relative = sweeper, links, relative
        self._opaque = [part for part in sweeper.parts if not isinstance(part.recipe, CompositeRecipe)]

    @cached_property
    def _whole(self) -> Whole:
        return Whole(self._sweeper.composite_recipes(), self._sweeper.entries(), self._links())

    @cached_property
    def _search(self) -> Search:
        return Search(self._whole.model, self._relative)

    @contextmanager
    def on_verdicts(self) -> Iterator[None]:
        """A block's own, that it is infeasible, settles the matter. Its ray needs a feasible point too."""
        try:
            yield
        except NoSolutionError as verdict:
            is_settled = verdict.status == "infeasible" or bool(self._opaque)
            status = gate.of_word(verdict.status) if is_settled else self._search.status()
            if status is None:
                reason = (
                    "it seems unbounded, but no ray shows that. Bound its variables, or rescale its data."
                )
                raise BlockError(verdict.nodes[0], reason) from None
            raise ProvenError(status, verdict.nodes if status == verdict.status else None) from None

    def claim_no_solution(self) -> None:
        """Before any sweep."""
        if not self._opaque and (status := self._search.status()):
            raise ProvenError(status, nodes=None)

    def claim_unbounded(self) -> None:
        """The last sweep has gone far out, perhaps along a ray. Only sweeps can follow an opaque block."""
        if self._opaque:
            raise ProvenError(gate.of_word("unbounded"))
        far = self._whole.columns_of([z for z, _ in self._sweeper.last_details()])
        if (near := self._search.point) is not None and (status := self._search.status(far - near)):
            raise ProvenError(status)

    def claim_contradictions(self) -> None:
        """Of the links' bounds on one column, before any sweep."""
        if len(rows := self._links().contradictions()):
            self._claim_infeasible(self._search, rows)

    def claim_infeasible(self, iterate: Iterate) -> None:
        links = self._links()
        if self._opaque:
            x = links.model.entry_sign * iterate.answer[links.model.entry_column]
            direction = links.descent(iterate.rho * violations(links, iterate))
            search = Search(self._bounded(x, direction), self._relative)
        else:
            search = self._search
        self._claim_infeasible(search, links.model_rows(blamed(links, iterate)))

    @staticmethod
    def _claim_infeasible(search: Search, rows: Array) -> None:
        """These rows of the links seem to be at fault."""
        with np.errstate(all="ignore"):
            if status := search.infeasibility():
                raise ProvenError(status, rows=rows)

    def _bounded(self, x: Array, direction: Array) -> Composite:
        """An opaque block stays behind the plane at which it stops, when it is pushed out of all reach."""
        model, links, moved = self._whole.model, self._links().model, x.copy()
        parts = [part.entries for part in self._opaque if direction[part.entries].any()]
        for at in parts:
            moved[at] += gate.REACH**1.5 * (1 + norm(x)) * direction[at] / norm(direction[at])
        try:
            stop = self._sweeper.prox(moved, np.ones(len(x)), TIGHTEST).x
        except (BlockError, NoSolutionError):
            return model
        at, row = (
            np.concatenate([[], *parts]).astype(int),
            np.repeat(np.arange(len(parts)), list(map(len, parts))),
        )
        gains = (direction * links.entry_sign)[at]
        planes = sp.csr_array((gains, (row, links.entry_column[at])), (len(parts), len(model.linear)))
        rows = make_rows(np.array([-direction[at] @ stop[at] for at in parts]), upper=np.inf)
        return replace(
            model,
            matrix=stack_rows([model.matrix, planes], [0, 0], len(model.linear)),
            rows=join_rows([model.rows, rows]),
            row_owner=np.zeros(len(model.rows) + len(rows), int),
        )
