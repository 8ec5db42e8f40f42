"""Looks for a certificate that a model has no solution, whichever method has come to suspect that."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from cvxlap.arrays import Array
from cvxlap.functions.rows import Rows
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.conic.program import Answer, ConeProgram, cone_program, to_cones
from cvxlap.kernels.conic.residents import Residents
from cvxlap.limits import fits_in_memory
from cvxlap.methods.single import libraries
from cvxlap.model.composite import Composite
from cvxlap.presolve.far_limits import far_limits
from cvxlap.termination import gate
from cvxlap.termination.certificates import farkas, ray
from cvxlap.termination.kkt import GUESSED, Conditions
from cvxlap.termination.rows import RowTerms
from cvxlap.termination.sizes import Lengths, floors

# A direction has noise in place of its zeros. Entries below each of these shares of the largest are dropped.
_NOISE = 0, 1e-12, 1e-9, 1e-6, 1e-3
_MOST_STEPS = 200  # Of least squares. They cost about as much as a library's solve.


class Search:
    def __init__(self, model: Composite, relative: float) -> None:
        self._model, self._relative = model, max(relative, gate.FINEST)

    def status(self, *directions: Array) -> str | None:
        """That which a certificate shows. The directions are a method's guesses at a ray."""
        with np.errstate(all="ignore"):
            return self.infeasibility() or self._unboundedness(directions)

    def infeasibility(self) -> str | None:
        return refutation(*self._feasibility)

    @property
    def point(self) -> Array | None:
        """A library's attempt at a feasible one."""
        answer = self._feasibility[-1]
        return answer.z[: len(self._model.linear)] if answer.status == "solved" else None

    @cached_property
    def _feasibility(self) -> tuple[ConeProgram, Rows, Answer]:
        """A cost or a far limit would spoil a certificate, and a graph would fill the factor in."""
        model = self._model
        rows = np.setdiff1d(np.flatnonzero(RowTerms(model.rows).constrains), far_limits(model))
        constraints = model.reordered(None, rows)
        program, q, cones = _as_program(constraints)
        program = replace(program, P=sp.csc_array(program.P.shape))
        return program, cones, self._solved(program, 0 * q) if len(program.b) else Answer("solved", 0 * q)

    @cached_property
    def _librarys_ray(self) -> list[Array]:
        answer = self._solved(*_as_program(self._model)[:2])
        return [answer.z[: len(self._model.linear)]] if answer.status == "unbounded" else []

    def _solved(self, program: ConeProgram, q: Array) -> Answer:
        if not fits_in_memory(program.work.memory):
            return Answer("failed")
        residents, choice = Residents(SolverChoice(), "model"), SolverChoice("CLARABEL")
        residents.load(program)
        tolerance, settings = libraries.settings(choice.name, program, self._relative, is_retry=True)
        return residents.run(choice, q, tolerance, None, **settings)

    def _unboundedness(self, guesses: tuple[Array, ...]) -> str | None:
        model, z = self._model, self.point
        if z is None:
            return None
        q, b = model.linear, model.rows.offset
        floor = floors(np.full(len(z), np.sqrt(np.mean(z**2))), Lengths(model).shortest(q, b))
        violation = Conditions(model, GUESSED).balance(q, b, z, np.zeros(len(b)), floor).sums.violation
        rays = (ray(model, z, direction) for direction in self._directions(guesses))
        return next(filter(None, (gate.of_ray(violation, each, self._relative) for each in rays)), None)

    def _directions(self, guesses: tuple[Array, ...]) -> Iterator[Array]:
        for guess in guesses:
            yield from _denoised(guess)
        for guess in self._librarys_ray:
            yield from _denoised(guess)
        # An interior-point method cannot see a line along which no row moves at all.
        model = self._model
        rows = sp.vstack([model.matrix, model.quadratic]).T
        yield from _denoised(
            rows @ lsqr(rows, model.linear, atol=0, btol=0, iter_lim=_MOST_STEPS)[0] - model.linear
        )


def refutation(program: ConeProgram, cones: Rows, answer: Answer) -> str | None:
    """The status that a library's claim of infeasibility earns."""
    is_given = answer.status == "infeasible" and len(answer.y) == len(program.b)
    return gate.of_farkas_vector(farkas(program, cones, answer.y)) if is_given else None


def _denoised(direction: Array) -> Iterator[Array]:
    sizes = np.abs(direction)
    return (direction * (sizes > share * sizes.max()) for share in _NOISE if sizes.any())


def _as_program(model: Composite) -> tuple[ConeProgram, Array, Rows]:
    cones = to_cones(replace(model, integrality=np.zeros_like(model.integrality))).model
    return cone_program(cones, cones.quadratic, -cones.rows.offset), cones.linear, cones.rows
