"""The problem that a user holds."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxlap.arguments import check_strength, strength_value, suggests_keywords
from cvxlap.blocks import Stack
from cvxlap.checking.comparison import Check, check
from cvxlap.checking.cvxpy_forms import CvxpyForms
from cvxlap.compiler.trees import next_id, reserve_ids
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.reading import read_coupling
from cvxlap.errors import ModelError, warn
from cvxlap.limits import within_limits
from cvxlap.path import Path, follow_path
from cvxlap.results import History, Record, SolverStats
from cvxlap.solving.display import html_table, summary
from cvxlap.solving.given_links import read_links
from cvxlap.solving.layout import Solution
from cvxlap.solving.nodes import Nodes, check_sources, read_blocks
from cvxlap.solving.options import Options
from cvxlap.solving.result import Memory
from cvxlap.solving.runlog import RunLog
from cvxlap.stored import Stored

_FIXED = {"blocks", "graph", "edges", "laplacian", "edge_cost", "links", "objective", "constraints"}
"""What a user may expect to change the model by setting it."""


class Problem(Stored):
    """Minimize `sum_i f_i(x_i) + (strength / 2) * x @ L @ x`.

    `blocks` is a sequence of blocks, a mapping from node to block, or a `Stack`. `L` is the
    Laplacian of `graph` (networkx, edges or an adjacency matrix), or the matrix `laplacian`.

    With `edge_cost="l1"` an edge adds `strength * sum(w * abs(x_i - x_j))` instead, and with `"l2"`
    `strength * norm(w * (x_i - x_j))`. `links` lists further costs and constraints, on any variables.
    """

    _stored_as = "Problem"
    _not_stored = ("_strength", "_nodes", "_engine", "_forms", "_coupling")

    @suggests_keywords
    @within_limits
    def __init__(
        self,
        blocks: Any,
        graph: Any = None,
        *,
        laplacian: Any = None,
        strength: Any = 1.0,
        edge_cost: str = "squared",
        links: Any = (),
    ) -> None:
        self.strength = strength
        nodes = read_blocks(blocks)
        labels, coupling = read_coupling(
            graph, laplacian, nodes.labels, nodes.shapes, edge_cost, isinstance(blocks, Stack)
        )
        self._assemble(replace(nodes, labels=labels, links=read_links(links), edge_cost=edge_cost), coupling)
        check_sources(self._engine.sources, self._engine.layout)

    def _assemble(self, nodes: Nodes, coupling: Coupling, memory: Memory | None = None) -> None:
        self._nodes, self._engine = nodes, nodes.engine(memory)
        self._forms = CvxpyForms(nodes, self._engine.layout, coupling)
        self._coupling = coupling.doubled() if self._engine.layout.is_complex else coupling

    @property
    def strength(self) -> Any:
        """A nonnegative number or a scalar `cp.Parameter`. It can be set between solves."""
        return self._strength

    @strength.setter
    def strength(self, strength: Any) -> None:
        self._strength = check_strength(strength)

    @suggests_keywords
    @within_limits
    def solve(
        self,
        solver: str | None = None,
        *,
        solver_opts: Mapping[str, Any] | None = None,
        algorithm: str = Options.algorithm,
        majorizer: Any = Options.majorizer,
        eps_abs: float = Options.eps_abs,
        eps_rel: float = Options.eps_rel,
        stopping: str = Options.stopping,
        max_iters: int = Options.max_iters,
        time_limit: float | None = None,
        warm_start: bool = True,
        x0: Any = None,
        executor: Any = Options.executor,
        workers: int | None = None,
        verbose: bool = False,
        callback: Callable[[Record], object] | None = None,
    ) -> float:
        """Solve, set every variable's value and constraint's dual, and return the optimal value.

        Args:
            solver: A CVXPY solver for every block, or for the single solve. None picks the fastest.
            solver_opts: That solver's own settings.
            algorithm: "auto", "mm" (monotone), "anderson" (accelerated MM), "admm", or "single" (one
                solve of the whole model by a library).
            majorizer: "diagonal", "block", "spectral", or an array of proximal weights.
            eps_abs: Stop once the norm of the optimality residual is this small.
            eps_rel: Scales how far from the optimum the answer may be. By default that is 1e-6 in the
                objective and 1e-3 in each entry, relatively.
            stopping: "relative", or "frobenius" for the paper's rule.
            max_iters: The most sweeps over the blocks.
            time_limit: The most seconds, set-up included.
            warm_start: Start from the last solution, else from the variables' values.
            x0: A starting point, indexed by node.
            executor: "auto", "serial", "threads", "processes" or a `dask.distributed.Client`.
            workers: How many threads or workers to use. None means all.
            verbose: Print progress and a summary.
            callback: Called with the record of each iteration.
        """
        options = Options(**{name: value for name, value in locals().items() if name != "self"})
        self._refuse_changes()
        return self._engine.solve(self._coupling, strength_value(self._strength), RunLog(options)).value

    @within_limits
    def path(self, strengths: Iterable[float], **solve_keywords: Any) -> Path:
        """Solve at each strength, warm-started. The problem's own solution stays as it was."""
        self._refuse_changes()
        return follow_path(self._engine, self._coupling, strengths, Options.from_keywords(solve_keywords))

    @within_limits
    def subproblem(self, node: Hashable) -> cp.Problem:
        """The node's MM update as a DPP problem, with Parameters named `h` and `x_prev`."""
        self._refuse_changes()
        if self._engine.is_linked:
            raise ModelError(
                "A subproblem is an update of MM, which needs the squared edge cost alone, with no links or "
                "shared variables. Use to_cvxpy() to see the whole model."
            )
        result = self._engine.result
        return self._forms.subproblem(node, strength_value(self._strength), result.end if result else None)

    @within_limits
    def to_cvxpy(self) -> cp.Problem:
        """The same model as one `cp.Problem`, on the same variables, constraints and Parameters."""
        self._refuse_changes()
        return self._forms.whole(self._strength)[0]

    @within_limits
    def check(self, solver: str | None = None) -> Check:
        """Compare the last solve, or else one at default settings, with one big CVXPY solve.

        Values, duals and the problem's status stay as they were.
        """
        self._refuse_changes()
        return check(self._forms, self._engine, self._coupling, strength_value(self._strength), solver)

    def _refuse_changes(self) -> None:
        if type(self).__init__ is Problem.__init__:  # A subclass may keep its own arguments by these names.
            for name in sorted(_FIXED & vars(self).keys()):
                warn(
                    f"The problem's attribute {name} has no effect: only strength can be set. Make a new "
                    "Problem."
                )
        with self._engine.layout.naming():
            self._nodes.refuse_changes(self._engine.sources)

    @property
    def status(self) -> str | None:
        return None if self._engine.result is None else self._engine.result.status

    @property
    def value(self) -> float | None:
        return None if self._engine.result is None else self._engine.result.value

    @property
    def solution(self) -> Solution | None:
        """Each node's array, or None if there is no solution."""
        return self._engine.solution

    @property
    def history(self) -> History | None:
        return None if self._engine.result is None else self._engine.result.history

    @property
    def solver_stats(self) -> SolverStats | None:
        return None if self._engine.result is None else self._engine.result.stats

    def _stored_contents(self) -> dict[str, Any]:
        nodes = self._nodes
        return {
            "blocks": nodes.blocks,
            "written": nodes.written,
            "nodes": nodes.labels,
            "shapes": nodes.shapes,
            "convex": nodes.convex,
            "links": nodes.links,
            "edge_cost": nodes.edge_cost,
            "laplacian": self._forms.coupling.to_stored(),
            "strength": self._strength,
            **self._engine.memory.to_stored(),
            "next_id": next_id(),
        }

    def _restore_contents(self, contents: dict[str, Any]) -> None:
        """It reads no block's attributes: one whose function refers to this problem may not be loaded yet."""
        reserve_ids(contents["next_id"])
        self._strength = contents["strength"]
        keys = "blocks", "nodes", "shapes", "convex", "written", "links", "edge_cost"
        nodes = Nodes(*(contents[key] for key in keys))
        self._assemble(nodes, Coupling(**contents["laplacian"]), Memory.from_stored(contents))

    def __repr__(self) -> str:
        outcome = "unsolved" if self.status is None else f"{self.status}, value {self.value:.6g}"
        return f"<cvxlap.Problem: {len(self._engine.layout.labels):,} nodes, {outcome}>"

    def _repr_html_(self) -> str:
        layout, result = self._engine.layout, self._engine.result
        labels = ", ".join(str(label)[:40] for label in layout.labels[:4])
        labels += ", ..." if len(layout.labels) > 4 else ""
        rows = [("nodes", f"{len(layout.labels):,}: {labels}"), ("strength", str(self._strength))]
        return html_table("cvxlap.Problem", rows + (summary(result) if result else [("status", "unsolved")]))
