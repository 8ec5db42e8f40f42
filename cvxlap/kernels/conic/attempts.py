"""Tries solvers on a cone program, one after another, until an answer passes the optimality check."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.semidefinite_cone import SemidefiniteCone
from cvxlap.kernels.backoff import Backoff
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.conic.program import Answer, ConeProgram
from cvxlap.kernels.conic.residents import Residents, UnsolvedError

_TIGHTEST = 1e-11
_LOOSEST = 1e-8  # Any sweep may be the last, and its objective is only as true as its cones are tight.
_GOOD_ENOUGH, _NEARLY_SOLVED = 1e-9, 1e-3
# A rough answer does for a sweep, and its size gives the next one a scale.
_ROUGH = 0.1
PROVEN = 1e-6
"""An answer with no more error than this shows that the program is feasible."""

_SCS, _CLARABEL = SolverChoice("SCS"), SolverChoice("CLARABEL")
_QUICK_SCS = SolverChoice("SCS")
_LENIENT_CLARABEL = SolverChoice("CLARABEL", dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-8))


class Attempts:
    def __init__(self, choice: SolverChoice, row_owner: Array) -> None:
        self._choice, self._row_owner = choice, row_owner
        self._quick, self._residents = Backoff(), Residents(choice, "block")
        self.feasible = False

    def load(self, program: ConeProgram) -> None:
        """Take a program with the same feasible set as any before it, but for scale."""
        self._program, self._transpose = program, program.A.T
        self._integer = bool(program.integrality.any())
        self._residents.load(program)

    def _order(self) -> list[SolverChoice]:
        if self._integer:
            return [self._choice]
        # SCS starts warm, so it goes first unless it has been missing; it can also polish Clarabel's answer.
        reserves = [_CLARABEL, _SCS, _LENIENT_CLARABEL]
        if self._choice.name is None:
            return [_QUICK_SCS, *reserves] if self._quick.due() else reserves
        return reserves if self._choice == _CLARABEL else [self._choice, *reserves]

    def _patience(self) -> int:
        """Roughly the SCS iterations that cost one Clarabel solve, whose factor grows faster with size."""
        program = self._program
        dense = sum(cone.size**2 for cone in program.cones if cone.kind == SemidefiniteCone.kind)
        return min(max((program.A.nnz + program.P.nnz + dense) // 20, 400), 2500)

    def solve(self, q: Array, tolerance: float, start: Answer | None) -> tuple[Answer, float]:
        """The best answer found, and its error."""
        tolerance = min(max(tolerance, _TIGHTEST), _LOOSEST)
        best, least, reports = start, np.inf, {}
        for choice in self._order():
            patience = {"max_iters": self._patience()} if choice is _QUICK_SCS else {}
            answer = self._residents.run(choice, q, tolerance, best, **patience)
            error = self._error(answer, q) if answer.status == "solved" else np.inf
            reports[choice.name] = (
                f"inaccurate by {error:.0e}" if answer.status == "solved" else answer.status
            )
            if error < least:
                best, least = answer, error
            accepted = least <= max(3 * tolerance, _GOOD_ENOUGH)
            if choice is _QUICK_SCS:
                self._quick.record(accepted)
            if accepted:
                break
        proven = least <= max(PROVEN, 10 * tolerance)
        self.feasible |= proven
        # One hard node spoils a joint answer for all, so only a lone node settles for a rough one.
        undisputed = self.feasible or "infeasible" not in reports.values()
        no_claims = not {"infeasible", "unbounded"} & set(reports.values())
        tolerable = (
            least <= (_ROUGH if no_claims else _NEARLY_SOLVED) and undisputed and not self._row_owner.any()
        )
        if best is not None and (proven or tolerable):
            return best, least
        # A claim that there is no solution does not stand against one that was found, or nearly.
        claims = set() if least <= _NEARLY_SOLVED else set(reports.values()) - {"infeasible" * self.feasible}
        tried = "; ".join(f"{name or 'the default solver'}: {report}" for name, report in reports.items())
        raise UnsolvedError(
            claims,
            f"no solver could solve this block ({tried}). Rescale its data, loosen any constraint that "
            "leaves no room at all, or pass another solver=.",
        )

    def _error(self, answer: Answer, q: Array) -> float:
        """The largest violation of the optimality conditions."""
        if self._integer:
            return 0.0
        program, (_, z, y, slack) = self._program, answer
        with np.errstate(all="ignore"):
            primal = np.abs(program.A @ z + slack - program.b) / (1 + np.abs(program.b) + np.abs(slack))
            dual = np.abs(program.P @ z + q + self._transpose @ y)
            gap = np.abs(np.bincount(self._row_owner, y * slack)) / max(1.0, np.abs(z).max())
            error = np.max([primal.max(), dual.max(), gap.max()])
        return float(error) if np.isfinite(error) else np.inf
