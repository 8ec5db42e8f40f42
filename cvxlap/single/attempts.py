"""Tries libraries on one cone program, until a claim passes its check."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.conic.program import Answer, ConeProgram
from cvxlap.kernels.conic.residents import Residents
from cvxlap.limits import fits_in_memory
from cvxlap.single import libraries
from cvxlap.single.kkt import Conditions, Residuals
from cvxlap.single.undivided import Undivided

NEAR = 1e3  # In allowances. A point that is further from feasible is no answer, even an inaccurate one.
_INTERIOR, _RETRIES = ("PIQP", "CLARABEL"), 2
_VERDICTS = "infeasible", "unbounded"
_SETTLED = 10  # In multiples of eps_rel, and of an entry's size: a tenth of its promised accuracy.
_OBJECTIVE = 1e2  # The size that rescaling gives it. Below one, a library's tolerances become absolute.
_CLARABEL = SolverChoice("CLARABEL")


class Outcome(NamedTuple):
    status: str
    """One of a problem's, or "failed"."""
    answer: Answer = Answer("failed")
    residuals: Residuals | None = None
    reports: str = ""


class Attempts:
    """It keeps the library that has succeeded, for as long as only linear costs and offsets change."""

    def __init__(self, model: Undivided, users: SolverChoice, relative: float) -> None:
        self._model, self.users, self.relative, program = model, users, relative, model.program
        self._conditions, self._residents = Conditions(model, relative), Residents(users, "model")
        self._residents.load(program)
        self._is_too_large = not fits_in_memory(program.work.memory)
        in_turn = libraries.in_turn(program)
        self._others = [choice for choice in in_turn if choice.name != users.name]
        self._is_doubtful = program.is_small and bool(program.cones or program.P.nnz)
        self._feasibility: tuple[Answer, Residuals | None] | None = None
        self._interior = next(choice for choice in in_turn if choice.name in _INTERIOR)

    def solve(self) -> Outcome:
        if self._model.program.integrality.any():  # There are no duals to check.
            self._residents.update(self._model.program)
            answer = self._run(self._residents, self.users, self._model.program, self._model.q)
            status = "optimal" if answer.status == "solved" else answer.status
            return Outcome(status, answer, reports=f"{self.users.name or 'the default solver'}: {status}")
        best, least, reports, self._feasibility = Outcome("failed"), np.inf, [], None
        for choice in [self.users] * (self.users.name is not None) + self._others:
            for answer, found in self._answers(choice):
                if found is None and (verdict := self._proven(answer)):
                    return Outcome(verdict)
                if found is not None and found.error <= 1:
                    self._others.sort(key=lambda each: each is not choice)
                    if self._is_doubtful and choice.name in _INTERIOR:
                        answer, found = self._refined(choice, answer, found)
                    return Outcome("optimal", answer, found)
                if found is not None and found.error < least and found.primal_error <= NEAR:
                    best, least = Outcome("optimal_inaccurate", answer, found), found.error
            reports.append(f"{choice.name}: {'inaccurate' if found else answer.status}")
            self._residents.discard(choice)
        return best._replace(reports="; ".join(reports))

    def _run(self, residents: Residents, choice: SolverChoice, program: ConeProgram, q: Array) -> Answer:
        if choice.name in _INTERIOR and self._is_too_large:
            return Answer("its factor would not fit in memory")
        is_retry = residents is not self._residents
        tolerance, settings = libraries.settings(choice.name, self._model.program, self.relative, is_retry)
        return residents.run(choice, q, tolerance, None, **settings)

    def _once(self, choice: SolverChoice, program: ConeProgram, q: Array) -> Answer:
        residents = Residents(self.users, "model")
        residents.load(program)
        return self._run(residents, choice, program, q)

    def _judged(self, answer: Answer) -> tuple[Answer, Residuals | None]:
        if answer.status != "solved":
            return answer, None
        with np.errstate(all="ignore"):
            answer = self._conditions.cleaned(answer)
            return answer, self._conditions.residuals(answer)

    def _answers(self, choice: SolverChoice) -> Iterator[tuple[Answer, Residuals | None]]:
        """A library's, and then an interior-point method's in the units of that."""
        program, slope, centre = self._model.program, self._model.q, self._model.centre()
        if centre.any():
            program, slope = program.like(b=program.b - program.A @ centre), self._model.gradient(centre)
        self._residents.update(program)
        step = self._run(self._residents, choice, program, slope)
        answer, found = self._judged(step._replace(z=centre + step.z) if step.status == "solved" else step)
        yield answer, found
        if answer.status in _VERDICTS:  # It has no proof, and any feasible point gives units.
            answer, found = self._without_cost()
        choice = choice if choice.name in _INTERIOR else self._interior
        for _ in range(_RETRIES):
            if found is None or not found.error < 1e300:  # A point that overflows gives no units.
                return
            answer, found = self._judged(self._rescaled(choice, answer.z, found))
            yield answer, found

    def _refined(self, choice: SolverChoice, answer: Answer, found: Residuals) -> tuple[Answer, Residuals]:
        """Where curvature is faint, small residuals can leave an entry far off.

        So a small program's answers are refined, until one of them has hardly needed it.
        """
        other, residuals = self._judged(self._rescaled(choice, answer.z, found))
        if residuals is None or residuals.error > 1 or residuals.gap > found.gap:
            self._is_doubtful = False
            return answer, found
        moves = (np.abs(other.z - answer.z) / found.columns)[self._model.variable_numbers > 0]
        self._is_doubtful = moves.max() > _SETTLED * self.relative
        return other, residuals

    def _rescaled(self, choice: SolverChoice, centre: Array, found: Residuals) -> Answer:
        """Solve for the step from the centre, with each column, each row and the objective near one."""
        program, factor = self._model.program, _OBJECTIVE / found.objective
        columns, rows = sp.diags_array(found.columns), sp.diags_array(1 / found.rows)
        with np.errstate(all="ignore"):
            scaled = program.like(
                P=sp.csc_array(factor * (columns @ program.P @ columns)),
                A=sp.csc_array(rows @ program.A @ columns),
                b=(program.b - program.A @ centre) / found.rows,
            )
            status, z, y, slack = self._once(
                choice, scaled, factor * found.columns * self._model.gradient(centre)
            )
            if status != "solved":
                return Answer("failed")
            return Answer(status, centre + found.columns * z, y / (factor * found.rows), slack * found.rows)

    def _without_cost(self) -> tuple[Answer, Residuals | None]:
        """A feasible point, or a certificate that no cost has spoilt."""
        if self._feasibility is None:
            costless = self._model.program.like(P=sp.csc_array(self._model.program.P.shape))
            self._feasibility = self._judged(self._once(_CLARABEL, costless, np.zeros(len(self._model.q))))
        return self._feasibility

    def _proven(self, claim: Answer) -> str | None:
        """The status that a certificate shows. A ray needs a feasible point too."""
        if claim.status not in _VERDICTS:
            return None
        with np.errstate(all="ignore"):
            if self._excludes_all(claim) or self._excludes_all(self._without_cost()[0]):
                return "infeasible"
            _, found = self._without_cost()
            is_feasible = found is not None and found.primal_error <= 1
            is_ray = claim.status == "unbounded" and self._conditions.is_ray(claim)
            return "unbounded" if is_feasible and is_ray else None

    def _excludes_all(self, claim: Answer) -> bool:
        return claim.status == "infeasible" and self._conditions.is_farkas_vector(claim.y)

    def violations(self, is_elastic: Array) -> Array:
        """Of these rows, where their sum of squares is least. A certificate would blame others too."""
        program = self._model.program
        lengths = np.where(norms := abs(program.A) @ np.ones(program.A.shape[1]), norms, 1)
        give, width = sp.diags_array(-lengths, format="csc")[:, is_elastic], program.A.shape[1]
        squares = sp.diags_array(np.append(np.zeros(width), np.ones(give.shape[1])), format="csc")
        elastic = replace(program, P=squares, A=sp.hstack([program.A, give], format="csc"))
        answer, violations = self._once(_CLARABEL, elastic, np.zeros(squares.shape[0])), is_elastic * 1.0
        if answer.status == "solved":
            violations[is_elastic] = np.abs(answer.z[width:])
        return violations
