"""The program for the step from an answer that has failed its check, in units that suit that answer."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, totals
from cvxlap.coupling.operator import Coupling
from cvxlap.kernels.conic.program import Answer, ConeProgram
from cvxlap.methods.single.claims import Point
from cvxlap.methods.single.polish import polish
from cvxlap.methods.single.undivided import Undivided
from cvxlap.model.equilibration import scale
from cvxlap.stiffness import reciprocal
from cvxlap.termination.kkt import OF_NEIGHBOURS, absolute
from cvxlap.termination.sizes import independent_parts

_OBJECTIVE = 1e4  # The size that it gets. Near one, a library's tolerances become absolute.
_RESOLVED = 1e-8  # One that vanishes is scaled as if it were this share of its terms.


class Step(NamedTuple):
    program: ConeProgram
    q: Array
    centre: Array
    columns: Array
    duals: Array
    """The units of both."""

    def polished(self, y: Array) -> Answer:
        """From the centre's duals. The program must have no cones."""
        program, duals = replace(self.program, P=self.program.P / _OBJECTIVE), self.duals * _OBJECTIVE
        y = np.pad(y / duals, (len(program.b) - len(y), 0))
        return self._replace(duals=duals).unscaled(polish(program, self.q / _OBJECTIVE, y))

    def unscaled(self, answer: Answer) -> Answer:
        if answer.status != "solved":
            return Answer("failed")
        z, y = answer.z[: len(self.centre)], answer.y[len(answer.y) - len(self.duals) :]
        return Answer(answer.status, self.centre + self.columns * z, self.duals * y)


class Rescaling:
    """It follows the model's linear costs and offsets."""

    def __init__(self, model: Undivided) -> None:
        self._model, program = model, model.program
        matrix, first = sp.csr_array(program.A), program.equalities + program.inequalities
        self._absolute = absolute(matrix)
        counts = np.append(np.ones(first, int), [cone.size for cone in program.cones]).astype(int)
        self._cone, self._firsts = np.arange(len(counts)).repeat(counts), np.cumsum(counts) - counts
        self._row_weight = reciprocal(np.diff(matrix.indptr))
        self._column_weight = reciprocal(totals(matrix.indices, matrix.data**2, matrix.shape[1]))
        self._column_part, self._row_part = independent_parts(matrix, self._cone, sp.csr_array(program.P))
        self._edges = None if model.laplacian is None else _root(model.laplacian)

    def step(self, answer: Answer, point: Point) -> Step:
        """With each column and each row near one."""
        model, program = self._model, self._model.program
        centre = np.append(point.z, answer.z[len(point.z) :])
        (columns, rows), gradient = self._units(centre, point.sizes), model.gradient(centre)
        # Parts that nothing ties can each have their own factor on the objective.
        work = np.abs(gradient) * columns + model.quadratic.diagonal() * columns**2
        work = totals(self._column_part, work, len(columns) + len(rows))
        shares = np.where(work > 0, work / work.max(), 1)
        factors = _OBJECTIVE / ((max(point.residuals.objective, _RESOLVED * work.max()) or 1) * shares)
        roots = np.sqrt(factors[self._column_part]) * columns
        # In one matrix with stiff edges, the blocks' curvature would be lost in rounding.
        scaled = program.like(
            P=_scaled(program.P if self._edges is None else model.quadratic, roots, roots),
            A=_scaled(program.A, 1 / rows, columns),
            b=(program.b - program.A @ centre) / rows,
        )
        q = factors[self._column_part] * columns * gradient
        if self._edges is not None:
            edges = self._edges @ sp.diags_array(model.graph.strength**0.5 * roots[: model.width])
            scaled, q = _with_squares(scaled, sp.csc_array(edges)), np.pad(q, (0, edges.shape[0]))
        return Step(scaled, q, centre, columns, 1 / (factors[self._row_part] * rows))

    def _units(self, z: Array, known: Array) -> tuple[Array, Array]:
        """Of the columns and of the rows. `known` has the sizes of the model's own columns."""
        spread = np.append(known / OF_NEIGHBOURS, np.abs(z[len(known) :]))
        for _ in range(2):
            tied = self._column_weight * ((self._row_weight * (self._absolute @ spread)) @ self._absolute)
            spread[len(known) :] = np.maximum(spread, tied)[len(known) :]
        columns = np.maximum(np.abs(z), OF_NEIGHBOURS * spread).clip(min=known.min())
        rows = self._absolute @ columns + np.abs(self._model.program.b)
        return columns, np.maximum.reduceat(rows, self._firsts)[self._cone] + 1e-300 if len(rows) else rows


def _scaled(matrix: Sparse, left: Array, right: Array) -> sp.csc_array:
    return sp.csc_array(scale(sp.csr_array(matrix), left, right))


def _root(laplacian: Coupling) -> Sparse | None:
    """A row for each edge, unless some have negative weights."""
    rows, weights = laplacian.squares
    assert weights is not None
    return sp.diags_array(np.sqrt(weights.ravel())) @ rows if np.all(weights >= 0) else None


def _with_squares(program: ConeProgram, rows: sp.csc_array) -> ConeProgram:
    """Plus half the sum of their squares, each as a new column that a leading equality defines."""
    count, width = rows.shape[0], program.A.shape[1]
    shares = reciprocal(abs(rows) @ np.ones(rows.shape[1])).clip(max=1)
    rows = sp.csc_array(sp.diags_array(shares) @ rows)
    rows.resize((count, width))
    return ConeProgram(
        P=sp.block_diag([program.P, sp.eye_array(count)], format="csc"),
        A=sp.block_array([[rows, sp.diags_array(-shares)], [program.A, None]], format="csc"),
        b=np.pad(program.b, (count, 0)),
        equalities=program.equalities + count,
        inequalities=program.inequalities,
        cones=[
            each._replace(rows=slice(each.rows.start + count, each.rows.stop + count))
            for each in program.cones
        ],
        integrality=np.pad(program.integrality, (0, count)),
    )
