"""The single solve of one problem. It keeps its program and its library from one solve to the next."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.readings import Readings
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.conic.residents import UnsolvedError
from cvxlap.single import libraries
from cvxlap.single.attempts import NEAR, Attempts
from cvxlap.single.undivided import Graph, Undivided

_FINEST = 1e-9  # No library meets a smaller eps_rel.
_ON_KINK = 1e-2  # In multiples of eps_rel, and of its size. A column that is nearer to one is put on it.
_BLAMED = 1e-3  # Of the largest violation.


class Found(NamedTuple):
    status: str
    """One of a problem's, or "failed"."""
    objective: float = np.nan
    residual: float = np.nan
    shares: tuple[tuple[Array, Array], ...] = ()
    """Each source's columns and duals."""
    error: Exception | None = None
    """What to raise for a failure, if no other method is left."""
    is_near: bool = False
    """An inaccurate answer is nearly optimal, and not just nearly feasible."""


class Single:
    def __init__(self, readings: Readings) -> None:
        self._readings = readings
        self._undivided: Undivided | None = None
        self._attempts: Attempts | None = None
        self._versions: list[Any] = []
        self._estimates: dict[bool, tuple[float, float]] = {}

    def estimate(self, graph: Graph) -> tuple[float, float]:
        """Its seconds and its bytes. The first estimate stands, since Parameters hardly change a pattern."""
        if (is_coupled := graph.strength > 0) not in self._estimates:
            program = self._model(graph).program
            self._estimates[is_coupled] = libraries.seconds(program), program.work.memory
        return self._estimates[is_coupled]

    def _model(self, graph: Graph) -> Undivided:
        """For the present readings, which must hold no closed form."""
        compiled, known = list(self._readings), self._undivided
        versions = [each.version for each in compiled]
        is_same_graph = known is not None and known.graph[0] is graph[0] and known.graph[1] == graph[1]
        self._undivided = None  # In case of an error or Ctrl-C.
        if not (known and is_same_graph and (versions == self._versions or known.update())):
            self._attempts = known = None
            known = Undivided(compiled, graph)
        self._undivided, self._versions = known, versions
        return known

    def release(self) -> None:
        self._undivided = self._attempts = None

    def solve(self, graph: Graph, choice: SolverChoice, relative: float) -> Found:
        model, relative, attempts = self._model(graph), max(relative, _FINEST), self._attempts
        if attempts is None or (attempts.users, attempts.relative) != (choice, relative):
            attempts = self._attempts = Attempts(model, choice, relative)
        try:
            status, (_, z, y, _), found, reports = attempts.solve()
        except UnsolvedError as refusal:
            raise refusal.kind(f"In the single solve, {refusal.reason}") from refusal.__cause__
        if status.startswith("optimal"):
            if found is None:
                return Found(status, model.value(z), 0.0, model.shares(z, y))
            value, exact = found.value, model.on_kinks(z, _ON_KINK * relative * found.columns)
            there = model.value(exact) if np.any(exact != z) else value
            if abs(there - value) <= _ON_KINK * relative * found.objective:
                z, value = exact, there
            return Found(status, value, found.dual_norm, model.shares(z, y), is_near=found.error <= NEAR)
        if status in ("infeasible", "unbounded"):
            return Found(status)
        remedy = "Rescale the data, bound the variables, or loosen any constraint that leaves no room at all."
        return Found("failed", error=cp.SolverError(f"No solver could solve the model ({reports}). {remedy}"))

    def entries(self, found: Found) -> Array:
        """`x`."""
        pairs = zip((compiled.model() for compiled in self._readings), found.shares, strict=True)
        return np.concatenate([model.entry_sign * z[model.entry_column] for model, (z, _) in pairs])

    def write(self, found: Found) -> float:
        """Set all values and duals. Gives the objective's unexplained error."""
        pairs = zip(self._readings, found.shares, strict=True)
        return sum(compiled.write(z, y, found.objective) for compiled, (z, y) in pairs)

    def blamed(self, graph: Graph, rows: Array) -> Array:
        """Which of these rows of the last source cannot be met, if all other rows must be."""
        model = self._model(graph)
        origins = model.origins(rows)
        attempts = Attempts(model, SolverChoice(), _FINEST)
        shares = origins @ attempts.violations(np.ones(len(rows)) @ origins > 0)
        return shares >= _BLAMED * shares.max(initial=0)
