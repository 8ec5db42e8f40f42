"""The solver objects that one cone program keeps, and the errors that a user's choice of one can cause."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import BlockError, ModelError
from cvxlap.interruption import check_time
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.conic.highs_solver import Highs
from cvxlap.kernels.conic.piqp_solver import Piqp
from cvxlap.kernels.conic.program import Answer, ConeProgram
from cvxlap.kernels.conic.solvers import Clarabel, Osqp, Scs, Solver
from cvxlap.kernels.conic.through_cvxpy import ThroughCvxpy

_FOR_CONES: dict[str | None, type[Solver]] = {"SCS": Scs, "CLARABEL": Clarabel}
_FOR_QPS = _FOR_CONES | {"OSQP": Osqp, "PIQP": Piqp, "HIGHS": Highs}


class UnsolvedError(Exception):
    """No solver gave a verified answer."""

    def __init__(self, claims: set[str], reason: str, kind: type[Exception] = cp.SolverError) -> None:
        self.claims, self.reason, self.kind = claims, reason, kind

    def verdict(self, node: int) -> str:
        """Whether the node is infeasible or unbounded; anything else is a failure."""
        for status in ("infeasible", "unbounded"):
            if status in self.claims:
                return status
        raise BlockError(node, self.reason, self.kind) from self.__cause__


class Residents:
    def __init__(self, users: SolverChoice, what: str) -> None:
        """Errors call the program `what`."""
        self._users, self._what, self._options_work = users, what, False

    def load(self, program: ConeProgram) -> None:
        self._program = program
        self._solvers: dict[int, Solver] = {}

    def update(self, program: ConeProgram) -> None:
        """Take one that differs only in `b`."""
        self._program = program
        for solver in self._solvers.values():
            solver.update(program)

    def discard(self, choice: SolverChoice) -> None:
        self._solvers.pop(id(choice), None)

    def run(
        self, choice: SolverChoice, q: Array, tolerance: float, start: Answer | None, **defaults: Any
    ) -> Answer:
        """Each `choice` object has its own solver, whose options override the `defaults`."""
        if not np.isfinite(q.sum() + self._program.b.sum()):  # SCS would print its refusal.
            return Answer("overflow")
        check_time()
        users = choice is self._users and choice.options is not None
        try:
            if id(choice) not in self._solvers:
                self._solvers[id(choice)] = self._build(choice.name, defaults | (choice.options or {}))
            answer = self._solvers[id(choice)].solve(q, tolerance, start)
        except UnsolvedError:
            raise
        except Exception as failure:
            if users and not self._options_work and not isinstance(failure, cp.SolverError):
                reason = f"{choice.name} rejected solver_opts {choice.options}: {failure}. Check them."
                raise UnsolvedError(set(), reason, ModelError) from failure
            answer = Answer(f"{type(failure).__name__}: {failure}")
        else:
            self._options_work |= users
        check_time()  # A solver that was stopped has shown nothing.
        return answer

    def _build(self, name: str | None, options: dict[str, Any]) -> Solver:
        program = self._program
        is_integer, resident = program.integrality.any(), _FOR_CONES if program.cones else _FOR_QPS
        if name in resident and not is_integer:
            return resident[name](program, options)
        try:
            return ThroughCvxpy(program, options, name)
        except cp.SolverError as refusal:
            remedy = "Leave solver=None, or choose SCS or CLARABEL."
            reason = f"{name} cannot solve this kind of {self._what}. {remedy}"
            if is_integer:
                who = f"{name} cannot" if name else "no installed solver can"
                reason = (
                    f"{who} solve this {self._what}'s mixed-integer subproblem, which has a quadratic term. "
                    "Install SCIP: pip install pyscipopt"
                )
            raise UnsolvedError(set(), reason) from refusal
