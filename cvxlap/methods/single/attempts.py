"""Tries libraries on one cone program, until a claim passes its check."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.conic.program import Answer, ConeProgram
from cvxlap.kernels.conic.residents import Residents
from cvxlap.limits import fits_in_memory
from cvxlap.methods.single import libraries
from cvxlap.methods.single.claims import Claims, Point
from cvxlap.methods.single.no_solution import Search, refutation
from cvxlap.methods.single.refinement import Refinement
from cvxlap.methods.single.undivided import Undivided
from cvxlap.termination import gate

NEAR = 1e3  # In allowances. A point that is further from feasible is no answer, even an inaccurate one.
_INTERIOR = "PIQP", "CLARABEL"
_VERDICTS = "infeasible", "unbounded"
_CLARABEL = SolverChoice("CLARABEL")


class Outcome(NamedTuple):
    status: str | None
    """None if no library has come near."""
    point: Point | None = None
    reports: str = ""


class Attempts:
    """It keeps the library that has succeeded, for as long as only linear costs and offsets change."""

    def __init__(self, model: Undivided, users: SolverChoice, relative: float) -> None:
        self._model, self.users, self.relative, program = model, users, relative, model.program
        self._claims, self._residents = Claims(model, relative), Residents(users, "model")
        self._residents.load(program)
        self._is_too_large = not fits_in_memory(program.work.memory)
        in_turn = libraries.in_turn(program)
        self._others = [choice for choice in in_turn if choice.name != users.name]
        self._refinement = Refinement(model, self._claims, relative)
        self._search: Search | None = None
        self._interior = next(choice for choice in in_turn if choice.name in _INTERIOR)

    def solve(self) -> Outcome:
        if self._model.program.integrality.any():
            return self._solve_integer()
        best, reports, self._search, self._refinement.last_distance = None, [], None, 0.0
        for choice in [self.users] * (self.users.name is not None) + self._others:
            for answer, point in self._answers(choice):
                if point is None:
                    if status := self._proven(answer):
                        return Outcome(status)
                elif status := gate.of_point(point.errors):
                    self._others.sort(key=lambda each: each is not choice)
                    return Outcome(status, point)
                elif point.errors.feasibility <= NEAR:
                    best = min(best or point, point, key=lambda each: each.errors.worst)
            reports.append(f"{choice.name}: {'inaccurate' if point else answer.status}")
            self._residents.discard(choice)
        status = gate.of_point(best.errors, is_last=True) if best else self._searched().infeasibility()
        return Outcome(status, best, "; ".join(reports))

    def _solve_integer(self) -> Outcome:
        """There are no duals to check."""
        model = self._model
        self._residents.update(model.program)
        answer = self._run(self._residents, self.users, model.program, model.q)
        if answer.status == "solved":
            return Outcome(gate.of_word(answer.status), self._claims.unchecked(answer))
        status = gate.of_word(answer.status) if answer.status in _VERDICTS else None
        return Outcome(status, reports=f"{self.users.name or 'the default solver'}: {answer.status}")

    def _run(self, residents: Residents, choice: SolverChoice, program: ConeProgram, q: Array) -> Answer:
        if choice.name in _INTERIOR and self._is_too_large:
            return Answer("its factor would not fit in memory")
        is_retry = residents is not self._residents
        tolerance, settings = libraries.settings(choice.name, self._model.program, self.relative, is_retry)
        if is_retry and choice.name == "CLARABEL":  # Its fixed regularization would hide faint curvature.
            settings["static_regularization_enable"] = False
        return residents.run(choice, q, tolerance, None, **settings)

    def _once(self, choice: SolverChoice, program: ConeProgram, q: Array) -> Answer:
        residents = Residents(self.users, "model")
        residents.load(program)
        return self._run(residents, choice, program, q)

    def _answers(self, choice: SolverChoice) -> Iterator[tuple[Answer, Point | None]]:
        """A library's, and then an interior-point method's in the units of that."""
        program, slope, centre = self._model.program, self._model.q, self._model.centre()
        if centre.any():
            program, slope = program.like(b=program.b - program.A @ centre), self._model.gradient(centre)
        self._residents.update(program)
        step = self._run(self._residents, choice, program, slope)
        answer = step._replace(z=centre + step.z) if step.status == "solved" else step
        if (point := self._claims.judged(answer)) is None:
            yield answer, None
            if answer.status not in _VERDICTS or (z := self._searched().point) is None:
                return
            # It has no proof, and any feasible point gives units.
            answer = Answer("solved", np.pad(z, (0, len(slope) - len(z))), np.zeros(len(program.b)))
            point = self._claims.judged(answer)
        if point is not None:
            solve = partial(self._once, choice if choice.name in _INTERIOR else self._interior)
            yield from ((answer, each) for each in self._refinement.points(answer, point, solve))

    def _searched(self) -> Search:
        self._search = self._search or Search(self._model.composite(), self.relative)
        return self._search

    def _proven(self, claim: Answer) -> str | None:
        """The status that a library's certificate shows, or else one that its verdict leads to."""
        if claim.status not in _VERDICTS:
            return None
        if claim.status == "infeasible":
            return (
                refutation(self._model.program, self._model.cones, claim) or self._searched().infeasibility()
            )
        return self._searched().status(*[claim.z[: self._model.width]] * bool(len(claim.z)))

    def violations(self, is_elastic: Array) -> Array:
        """Of these rows, where their sum of squares is least. A certificate would blame others too."""
        program = self._model.program
        lengths = np.where(norms := abs(program.A) @ np.ones(program.A.shape[1]), norms, 1)
        slacks, width = sp.diags_array(-lengths, format="csc")[:, is_elastic], program.A.shape[1]
        squares = sp.diags_array(np.append(np.zeros(width), np.ones(slacks.shape[1])), format="csc")
        elastic = replace(program, P=squares, A=sp.hstack([program.A, slacks], format="csc"))
        answer, violations = self._once(_CLARABEL, elastic, np.zeros(squares.shape[0])), is_elastic * 1.0
        if answer.status == "solved":
            violations[is_elastic] = np.abs(answer.z[width:])
        return violations
