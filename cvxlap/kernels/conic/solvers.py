"""Resident SCS, Clarabel and OSQP objects behind one interface."""

import threading
from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any

import clarabel
import numpy as np
import osqp
import scipy.sparse as sp
import scs

from cvxlap.arrays import Array
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.power_cone import GeneralPowerCone, PowerCone
from cvxlap.functions.second_order_cone import SecondOrderCone
from cvxlap.functions.semidefinite_cone import SemidefiniteCone
from cvxlap.interruption import remaining, stop_request
from cvxlap.kernels.conic.bounded import linear_answer
from cvxlap.kernels.conic.program import Answer, Cone, ConeProgram
from cvxlap.kernels.conic.quiet import without_scs_warning
from cvxlap.kernels.conic.time_limits import with_time_limit

# OSQP solves that overlap leave its signal handler in place, and Ctrl-C is then lost.
_OSQP_TURN = threading.Lock()
_OSQP_NO_LIMIT = 1e10


class Solver(ABC):
    """Solves one cone program again and again, with a new linear cost each time."""

    def __init__(self, program: ConeProgram, options: dict[str, Any]) -> None:
        self.program, self.options = program, options
        self._resident: Any = None
        self._tolerance = np.inf

    @abstractmethod
    def solve(self, q: Array, tolerance: float, start: Answer | None) -> Answer:
        """It stops when the solve's time is up."""

    def update(self, program: ConeProgram) -> None:
        """Take one that differs only in `b`."""
        self.program = program


def _with_short_indices(matrix: sp.csc_array) -> sp.csc_matrix:
    copy = sp.csc_matrix(matrix, copy=True)
    copy.indices, copy.indptr = copy.indices.astype(np.int32), copy.indptr.astype(np.int32)
    copy.sort_indices()
    return copy


class Scs(Solver):
    def __init__(self, program: ConeProgram, options: dict[str, Any]) -> None:
        super().__init__(program, options)
        self._order = np.arange(len(program.b))
        by_kind: dict[int, list[Cone]] = defaultdict(list)
        for cone in program.cones:
            by_kind[cone.kind].append(cone)
        if by_kind[GeneralPowerCone.kind]:
            raise ValueError("SCS has no n-dimensional power cone")
        for cone in by_kind[SemidefiniteCone.kind]:
            # SCS reads the lower triangle by columns, and Clarabel the upper.
            row, column = np.triu_indices(cone.order)
            self._order[cone.rows] = cone.rows.start + column * (column + 1) // 2 + row
        self._inverse_order = np.argsort(self._order)
        self._cones = {
            "z": program.equalities,
            "l": program.inequalities,
            "q": [cone.size for cone in by_kind[SecondOrderCone.kind]],
            "s": [cone.order for cone in by_kind[SemidefiniteCone.kind]],
            "ep": len(by_kind[ExponentialCone.kind]),
            "p": [float(cone.exponents[0]) for cone in by_kind[PowerCone.kind]],
        }
        self._scale, self._seconds = 1.0, np.inf

    def solve(self, q: Array, tolerance: float, start: Answer | None) -> Answer:
        program, order = self.program, self._order
        # SCS fixes its tolerance and its time limit when it factors, so it gets some of both in hand.
        if tolerance < self._tolerance or not self._seconds <= remaining() <= 2 * self._seconds:
            self._seconds = remaining() / 2
            self._tolerance = max(tolerance / 10, min(tolerance, 1e-10))
            data = {"P": sp.triu(program.P), "A": program.A[order]}
            data = {name: _with_short_indices(matrix) for name, matrix in data.items()}
            settings = {"eps_abs": self._tolerance, "eps_rel": 0.0, "max_iters": 2500, "scale": self._scale}
            settings |= {"verbose": False, **with_time_limit("SCS", self.options, remaining())}
            if "eps" in settings:
                settings["eps_abs"] = settings["eps_rel"] = settings.pop("eps")
            self._resident = scs.SCS({**data, "b": program.b[order], "c": q}, self._cones, **settings)
        else:
            self._resident.update(b=program.b[order], c=q)
        guess = () if start is None else (start.z, start.y[order], start.slack[order])
        with without_scs_warning():
            result = self._resident.solve(bool(guess), *guess)
        code, self._scale = result["info"]["status_val"], result["info"]["scale"]
        if code == scs.SIGINT:
            raise KeyboardInterrupt
        status = {scs.INFEASIBLE: "infeasible", scs.UNBOUNDED: "unbounded"}.get(code, "failed")
        if code in (scs.SOLVED, scs.SOLVED_INACCURATE):
            status = "solved"
        return Answer(status, result["x"], result["y"][self._inverse_order], result["s"][self._inverse_order])


class Clarabel(Solver):
    """It also stops at the option `relative_gap`. Its own test is absolute for an objective below one."""

    def _has_arrived(self, info: Any) -> bool:
        wanted = self.options.get("relative_gap", 0.0)
        return bool(
            max(info.res_primal, info.res_dual) < wanted and info.gap_abs < wanted * abs(info.cost_primal)
        )

    def solve(self, q: Array, tolerance: float, start: Answer | None) -> Answer:
        if self._resident is not None and self._resident.is_data_update_allowed():
            self._resident.update(q=q, b=self.program.b)
        else:
            self._resident = self._build(q)
        try:
            with stop_request() as must_stop:
                self._resident.set_termination_callback(lambda info: must_stop() or self._has_arrived(info))
                result = self._resident.solve()
                self._resident.unset_termination_callback()  # It refers to this object.
        except BaseException as failure:
            if type(failure).__name__ != "PanicException":  # Rust's, which no module exports.
                raise
            self._resident = None
            return Answer(f"panicked: {failure}")
        verdicts = {"PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
        status = verdicts.get(str(result.status).removeprefix("Almost"), "solved")
        return Answer(status, np.array(result.x), np.array(result.z), np.array(result.s))

    def _build(self, q: Array) -> Any:
        program, settings = self.program, clarabel.DefaultSettings()
        # An interior point can be as far off as the root of its gap, unless short steps keep it central.
        tight = {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-10, "max_step_fraction": 0.8}
        for name, value in {"verbose": False, "max_threads": 1, **tight, **self.options}.items():
            if name != "relative_gap":
                setattr(settings, name, value)
        cones = [clarabel.ZeroConeT(program.equalities), clarabel.NonnegativeConeT(program.inequalities)]
        cones += map(self._cone, program.cones)
        upper = _with_short_indices(sp.triu(program.P))
        return clarabel.DefaultSolver(upper, q, _with_short_indices(program.A), program.b, cones, settings)

    @staticmethod
    def _cone(cone: Cone) -> Any:
        match cone.kind:
            case SecondOrderCone.kind:
                return clarabel.SecondOrderConeT(cone.size)
            case SemidefiniteCone.kind:
                return clarabel.PSDTriangleConeT(cone.order)
            case ExponentialCone.kind:
                return clarabel.ExponentialConeT()
            case PowerCone.kind:
                return clarabel.PowerConeT(float(cone.exponents[0]))
        return clarabel.GenPowerConeT(cone.exponents[:-1].tolist(), 1)


class Osqp(Solver):
    def solve(self, q: Array, tolerance: float, start: Answer | None) -> Answer:
        program = self.program
        accuracy = {"eps_abs": tolerance, "eps_rel": 0.0}
        lower = np.where(np.arange(len(program.b)) < program.equalities, program.b, -np.inf)
        if self._resident is None:
            settings = {"verbose": False, "max_iter": 20_000, **accuracy, **self.options}
            resident = osqp.OSQP()
            upper = _with_short_indices(sp.triu(program.P))
            resident.setup(upper, q, _with_short_indices(program.A), lower, program.b, **settings)
            self._resident = resident
        else:
            self._resident.update(q=q, l=lower, u=program.b)
            self._resident.update_settings(**{key: self.options.get(key, accuracy[key]) for key in accuracy})
        limit = with_time_limit("OSQP", self.options, remaining()).get("time_limit", _OSQP_NO_LIMIT)
        self._resident.update_settings(time_limit=limit)
        if start is not None:
            self._resident.warm_start(start.z, start.y)
        with _OSQP_TURN:
            result = self._resident.solve(raise_error=False)
        if result.info.status == "interrupted":
            raise KeyboardInterrupt
        status = {"primal infeasible": "infeasible", "dual infeasible": "unbounded"}.get(result.info.status)
        if status is not None:
            return Answer(status)
        return linear_answer(program, np.array(result.x, float), np.array(result.y, float))
