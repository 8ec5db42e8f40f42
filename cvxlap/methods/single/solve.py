"""The single solve of one problem. It keeps its program and its library from one solve to the next."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.readings import Readings
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.conic.residents import UnsolvedError
from cvxlap.methods.single import libraries
from cvxlap.methods.single.attempts import NEAR, Attempts
from cvxlap.methods.single.undivided import Graph, Undivided
from cvxlap.termination import gate

_BLAMED = 1e-3  # Of the largest violation.


class Found(NamedTuple):
    status: str | None
    """None if it has failed."""
    objective: float = np.nan
    residual: float = np.nan
    shares: tuple[tuple[Array, Array], ...] = ()
    """Each source's columns and duals."""
    errors: gate.Errors | None = None
    error: Exception | None = None
    """What to raise for a failure, if no other method is left."""
    reading: Any = None
    """That of the shares."""
    constant: float = 0.0
    """The objective's."""

    @property
    def is_near(self) -> bool:
        """An inaccurate answer is nearly optimal, and not just nearly feasible."""
        return self.errors is not None and self.errors.worst <= NEAR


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
        model, relative, attempts = self._model(graph), max(relative, gate.FINEST), self._attempts
        if attempts is None or (attempts.users, attempts.relative) != (choice, relative):
            attempts = self._attempts = Attempts(model, choice, relative)
        try:
            status, point, reports = attempts.solve()
        except UnsolvedError as refusal:
            raise refusal.kind(f"In the single solve, {refusal.reason}") from refusal.__cause__
        if point is not None:
            shares, reading = model.shares(point.z, point.y), (self._readings, self._versions)
            return Found(
                status, point.value, point.dual_norm, shares, point.errors, None, reading, model.constant
            )
        if status is not None:
            return Found(status)
        remedy = "Rescale the data, bound the variables, or loosen any constraint that leaves no room at all."
        return Found(None, error=cp.SolverError(f"No solver could solve the model ({reports}). {remedy}"))

    def is_current(self, found: Found) -> bool:
        """Finding the blocks can lead to another reading, with other rows."""
        return found.reading in (None, (self._readings, [each.version for each in self._readings]))

    def entries(self, found: Found) -> Array:
        """`x`."""
        pairs = zip(self._readings, found.shares, strict=True)
        return np.concatenate([compiled.entries(z) for compiled, (z, _) in pairs])

    def write(self, found: Found) -> float:
        """Set all values and duals. Gives the objective's unexplained error."""
        pairs = zip(self._readings, found.shares, strict=True)
        return sum(compiled.write(z, y, found.objective) for compiled, (z, y) in pairs)

    def blamed(self, graph: Graph, rows: Array) -> Array:
        """Which of these rows of the last source cannot be met, if all other rows must be."""
        model = self._model(graph)
        origins = model.origins(rows)
        attempts = Attempts(model, SolverChoice(), gate.FINEST)
        shares = origins @ attempts.violations(np.ones(len(rows)) @ origins > 0)
        return shares >= _BLAMED * shares.max(initial=0)
