"""A second opinion: the whole model as one CVXPY solve."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import psutil
import scipy.sparse as sp

from cvxlap.arrays import Array, norm
from cvxlap.checking.cvxpy_forms import CvxpyForms
from cvxlap.compiler.trees import add_up, dense_value, stored_value, summands, write_value
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import ModelError
from cvxlap.executors.guards import solving
from cvxlap.locks import CVXPY_LOCK
from cvxlap.options import Options, check_solver
from cvxlap.solving.display import html_table, text_table
from cvxlap.solving.engine import Engine

_TIGHT: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 200_000, "polishing": False},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 200_000},
}
# CVXPY and a solver hold each coefficient in several copies, before any fill in the factor.
_BYTES_A_COEFFICIENT = 250
_OUTDATED = "outdated"


@dataclass(frozen=True)
class Check:
    """cvxlap's answer beside the single solve's. Both gaps are relative."""

    ok: bool
    objective_gap: float
    solution_gap: float
    value: float
    single_value: float
    status: str
    single_status: str
    time: float
    single_time: float
    solver: str

    def __bool__(self) -> bool:
        return self.ok

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("cvxlap", f"{self.status}, value {self.value:.9g}, {self.time:.3f} s"),
            (
                f"single {self.solver}",
                f"{self.single_status}, value {self.single_value:.9g}, {self.single_time:.3f} s",
            ),
            ("objective gap", f"{self.objective_gap:.1e}"),
            ("solution gap", f"{self.solution_gap:.1e}"),
        ]

    def _verdict(self) -> str:
        if self.status == _OUTDATED:
            return "Check FAILED: a Parameter or the strength has changed. Call solve() again"
        return "Check ok: the answers agree" if self.ok else "Check FAILED: the answers differ"

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{text_table(self._rows())}"

    def _repr_html_(self) -> str:
        return html_table(self._verdict(), self._rows())


def check(
    forms: CvxpyForms, engine: Engine, coupling: Coupling, strength: float, solver: str | None
) -> Check:
    check_solver(solver)
    _refuse_if_too_large(forms, engine)
    with forms.layout.naming():
        for source in engine.sources:
            for parameter in source.leaves.parameters:
                source.check_parameter(parameter)
    single = _solve_as_one(forms, strength, solver and solver.upper())
    options = Options()
    result = engine.result or engine.run(coupling, strength, options, engine.start(options), adopt=False)

    if single.x is None or result.end is None:
        ok = result.end is None and single.x is None and result.status in single.status
        objective_gap = solution_gap = 0.0 if ok else np.inf
    else:
        # The floors are where the single solve's absolute tolerance takes over.
        floor, difference = 1e-3 * single.unit, abs(result.value - single.value)
        objective_gap = difference / max(abs(result.value), abs(single.value), floor)
        solution_gap = norm(result.end.x - single.x) / max(norm(result.end.x), norm(single.x), 1e-3)
        # A constant term must not make a poor answer look close.
        size = max(abs(single.value - single.constant), floor) + 1e-9 * abs(single.constant)
        # The solution need not be unique, and an optimal value near zero has no relative accuracy.
        ok = difference <= (1e-3 if solution_gap <= 1e-4 else 1e-5) * size < np.inf
    outdated = engine.is_outdated(strength)
    return Check(
        ok=bool(ok) and not outdated,
        objective_gap=float(objective_gap),
        solution_gap=solution_gap,
        value=result.value,
        single_value=single.value,
        status=_OUTDATED if outdated else result.status,
        single_status=single.status,
        time=result.stats.setup_time + result.stats.solve_time,
        single_time=single.seconds,
        solver=single.solver,
    )


class _Single(NamedTuple):
    status: str
    value: float
    x: Array | None
    constant: float
    unit: float
    """The objective was divided by this for the solver."""
    solver: str
    seconds: float


def _solve_as_one(forms: CvxpyForms, strength: float, solver: str | None) -> _Single:
    began = time.perf_counter()
    with CVXPY_LOCK:
        problem, entries = forms.whole(strength)
        objective = problem.objective.expr
        if solver is None and not problem.is_mixed_integer():
            solver = "OSQP" if problem.is_qp() else "SCS"
        settings = _TIGHT.get(solver or "", {})
        data, chain, inverse = _compile(problem, solver)
        # Absolute tolerances would accept any feasible point of a tiny objective.
        unit = max(float(abs(data[key]).max()) for key in ("c", "q", "P") if data.get(key) is not None)
        if 0 < unit < 1e-3:
            problem = cp.Problem(cp.Minimize(objective / unit), problem.constraints)
            data, chain, inverse = _compile(problem, solver)
        else:
            unit = 1.0
    with _values_restored(problem), solving():
        raw = chain.solve_via_data(problem, data, solver_opts=dict(settings))
        with warnings.catch_warnings():  # The check reports the single solve's status itself.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            problem.unpack_results(raw, chain, inverse)
        solved = problem.status not in cp.settings.INF_OR_UNB
        x = forms.layout.to_real(dense_value(entries).ravel()) if solved else None
    seconds = time.perf_counter() - began
    constant = add_up(pair for pair in summands(objective) if not pair[1].variables()).value
    value = np.nan if problem.value is None else unit * float(problem.value)
    if solved and not np.isfinite(value):  # Rounding has left the objective's domain.
        value = unit * float(problem.solution.opt_val)
    return _Single(problem.status, value, x, float(constant), unit, chain.solver.name(), seconds)


def _compile(problem: cp.Problem, solver: str | None) -> tuple[dict[str, Any], Any, Any]:
    try:
        return problem.get_problem_data(solver, ignore_dpp=True, solver_opts={})
    except cp.SolverError as error:
        if not problem.is_mixed_integer():
            raise
        raise cp.SolverError(
            "The single solve needs a solver for mixed-integer programs with a quadratic term. "
            "Install one, such as SCIP: pip install pyscipopt"
        ) from error


def _refuse_if_too_large(forms: CvxpyForms, engine: Engine) -> None:
    def stored(matrix: Any) -> int:
        return matrix.nnz if sp.issparse(matrix) else np.size(matrix)

    coupling = forms.coupling
    data = sum(stored(constant.value) for source in engine.sources for constant in source.leaves.constants)
    needed = _BYTES_A_COEFFICIENT * (data + coupling.size + stored(coupling.matrix) * coupling.width)
    available = psutil.virtual_memory().available
    if needed > available:
        raise ModelError(
            f"The single solve would need at least {needed / 1e9:.3g} GB of memory, and "
            f"{available / 1e9:.3g} GB is free. Check a smaller instance of the same model."
        )


@contextmanager
def _values_restored(problem: cp.Problem) -> Iterator[None]:
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    saved = [(variable, stored_value(variable)) for variable in problem.variables() + duals]
    try:
        yield
    finally:
        for variable, value in saved:
            write_value(variable, value)
