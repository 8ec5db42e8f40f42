"""Any other installed solver, reached through a CVXPY problem that is built from arrays."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.power_cone import GeneralPowerCone, PowerCone
from cvxlap.functions.second_order_cone import SecondOrderCone
from cvxlap.interruption import remaining
from cvxlap.kernels.conic.bounded import linear_answer
from cvxlap.kernels.conic.program import Answer, Cone, ConeProgram
from cvxlap.kernels.conic.solvers import Solver
from cvxlap.kernels.conic.time_limits import with_time_limit
from cvxlap.locks import CVXPY_LOCK
from cvxlap.model.composite import BOOLEAN

_TIGHT: dict[str, dict[str, Any]] = {
    "ECOS": {"abstol": 1e-11, "reltol": 1e-11, "feastol": 1e-11},
    "PROXQP": {"eps_abs": 1e-10},
    "HIGHS": {"mip_rel_gap": 1e-9, "mip_abs_gap": 1e-10},
}


class ThroughCvxpy(Solver):
    def __init__(self, program: ConeProgram, options: dict[str, Any], name: str | None) -> None:
        super().__init__(program, _TIGHT.get(name or "", {}) | options)
        self._name = name
        with CVXPY_LOCK:
            self._build()
            self._problem.get_problem_data(name)

    def update(self, program: ConeProgram) -> None:
        if not np.array_equal(program.b, self.program.b):
            self.program = program
            with CVXPY_LOCK:
                self._build()

    def _build(self) -> None:
        program = self.program
        whole = np.flatnonzero(program.integrality)
        self._z = z = cp.Variable(len(program.integrality), integer=(whole,) if len(whole) else False)
        self._q = cp.Parameter(z.size, value=np.zeros(z.size))
        # A boolean's square is itself, which keeps a linear block within reach of MILP solvers.
        boolean = program.integrality == BOOLEAN
        self._boolean_cost = 0.5 * boolean * program.P.diagonal()
        quadratic = sp.csc_array(program.P - sp.diags_array(2 * self._boolean_cost))
        objective = self._q @ z
        if quadratic.count_nonzero():
            objective += 0.5 * cp.quad_form(z, quadratic, assume_PSD=True)

        rows, middle = sp.csr_array(program.A), program.equalities + program.inequalities
        self._linear = []
        if program.equalities:
            self._linear.append(rows[: program.equalities] @ z == program.b[: program.equalities])
        if program.inequalities:
            self._linear.append(
                rows[program.equalities : middle] @ z <= program.b[program.equalities : middle]
            )
        others = [z[boolean] >= 0, z[boolean] <= 1] if boolean.any() else []
        self._slacks = [cp.Variable(cone.size) for cone in program.cones]
        for cone, slack in zip(program.cones, self._slacks, strict=True):
            self._linear.append(rows[cone.rows] @ z + slack == program.b[cone.rows])
            others.append(_membership(cone, slack))
        self._problem = cp.Problem(cp.Minimize(objective), self._linear + others)

    def solve(self, q: Array, tolerance: float, start: Answer | None) -> Answer:
        self._q.value = q + self._boolean_cost
        with CVXPY_LOCK:
            data, chain, inverse = self._problem.get_problem_data(self._name, solver_opts=self.options)
        options = with_time_limit(chain.solver.name(), self.options, remaining())
        raw = chain.solve_via_data(self._problem, data, warm_start=True, solver_opts=options)
        solution = chain.invert(raw, inverse)
        if solution.status not in cp.settings.SOLUTION_PRESENT:
            return Answer(
                {cp.INFEASIBLE: "infeasible", cp.UNBOUNDED: "unbounded"}.get(solution.status, "failed")
            )
        self._problem.unpack(solution)
        z, whole = np.array(self._z.value), self.program.integrality > 0
        if whole.any():
            z[whole] = np.round(z[whole])
            status = "solved" if solution.status == cp.OPTIMAL else "failed"
            return Answer(status, z, np.full(len(self.program.b), np.nan), np.zeros(len(self.program.b)))
        answer = linear_answer(self.program, z, np.zeros(len(self.program.b)))
        answer.y[:] = np.concatenate([np.ravel(constraint.dual_value) for constraint in self._linear])
        for cone, slack in zip(self.program.cones, self._slacks, strict=True):
            answer.slack[cone.rows] = slack.value
        return answer


def _membership(cone: Cone, slack: cp.Variable) -> cp.Constraint:
    match cone.kind:
        case SecondOrderCone.kind:
            return cp.SOC(slack[0], slack[1:])
        case ExponentialCone.kind:
            return cp.ExpCone(slack[0], slack[1], slack[2])
        case PowerCone.kind:
            return cp.PowCone3D(slack[0], slack[1], slack[2], cone.exponents[0])
        case GeneralPowerCone.kind:
            return cp.PowConeND(slack[:-1], slack[-1], cone.exponents[:-1])
    row, column = np.indices((cone.order, cone.order))
    high, low = np.maximum(row, column), np.minimum(row, column)
    return cp.multiply(np.where(row == column, 1, 0.5**0.5), slack[high * (high + 1) // 2 + low]) >> 0
