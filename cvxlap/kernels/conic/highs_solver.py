"""A resident HiGHS. Its simplex method solves a linear program again from the last basis."""

from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.interruption import remaining, stop_request
from cvxlap.kernels.conic.bounded import Bounded, linear_answer
from cvxlap.kernels.conic.program import Answer, ConeProgram
from cvxlap.kernels.conic.solvers import Solver

_FINEST = 1e-10  # It refuses a tighter tolerance.
_MOST_QP_STEPS = 10  # For each row and column. Its active-set method can cycle, and hears no Ctrl-C.
_STATUS = highspy.HighsModelStatus


class Highs(Solver):
    def __init__(self, program: ConeProgram, options: dict[str, Any]) -> None:
        super().__init__(program, options)
        self._bounded = Bounded(program)

    def solve(self, q: Array, tolerance: float, start: Answer | None) -> Answer:
        program, count = self.program, self.program.equalities
        self._resident = self._resident or self._build()
        highs = self._resident
        lower, upper, *ranges = self._bounded.bounds(program.b)
        row_lower, row_upper = (np.concatenate([program.b[:count], each]) for each in ranges)
        columns, rows = (np.arange(len(each), dtype=np.int32) for each in (q, row_lower))
        highs.changeColsCost(len(q), columns, q)
        highs.changeColsBounds(len(q), columns, lower, upper)
        highs.changeRowsBounds(len(rows), rows, row_lower, row_upper)
        for name in {"primal_feasibility_tolerance", "dual_feasibility_tolerance"} - self.options.keys():
            highs.setOptionValue(name, max(tolerance, _FINEST))
        # Its clock runs on from one solve to the next.
        highs.setOptionValue("time_limit", highs.getRunTime() + remaining())
        with stop_request() as must_stop:

            def listen(event: Any) -> None:
                event.interrupt(must_stop())

            highs.cbSimplexInterrupt.subscribe(listen)
            highs.cbIpmInterrupt.subscribe(listen)
            highs.run()
            highs.clearCallbacks()
        status, found = highs.getModelStatus(), highs.getSolution()
        if status == _STATUS.kInfeasible:
            return Answer("infeasible", y=self._farkas_vector())
        if status != _STATUS.kOptimal:
            return Answer("unbounded" if status == _STATUS.kUnbounded else highs.modelStatusToString(status))
        duals = self._duals(-np.array(found.row_dual), -np.array(found.col_dual))
        return linear_answer(program, np.array(found.col_value), duals)

    def _duals(self, on_rows: Array, on_columns: Array) -> Array:
        count = self.program.equalities
        return self._bounded.duals(
            self.program, on_rows[:count], np.concatenate([on_columns, on_rows[count:]])
        )

    def _farkas_vector(self) -> Array:
        """The bounds take what the rows leave on their columns."""
        _, exists, on_rows = self._resident.getDualRay()
        rows = sp.vstack([self._bounded.equalities, self._bounded.ranges])
        return self._duals(-on_rows, on_rows @ rows) if exists else np.zeros(0)

    def _build(self) -> Any:
        highs, width = highspy.Highs(), self.program.A.shape[1]
        settings = {"output_flag": False, "qp_iteration_limit": _MOST_QP_STEPS * sum(self.program.A.shape)}
        settings |= self.options | self.options.get("highs_options", {})  # CVXPY takes them either way.
        for name, value in settings.items():
            if name != "highs_options" and highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
                raise ValueError(f"it has no option {name}={value!r}")
        highs.addVars(width, np.zeros(width), np.zeros(width))
        for rows in (self._bounded.equalities, self._bounded.ranges):
            zeros = np.zeros(rows.shape[0])
            highs.addRows(len(zeros), zeros, zeros, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        if self.program.P.nnz:
            lower = sp.tril(self.program.P, format="csc")
            triangular = int(highspy.HessianFormat.kTriangular)
            highs.passHessian(width, lower.nnz, triangular, lower.indptr, lower.indices, lower.data)
        return highs
