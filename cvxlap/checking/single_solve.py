"""The whole model as one CVXPY solve, at tight tolerances, leaving every value as it was."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.checking.cvxpy_forms import CvxpyForms
from cvxlap.compiler.repairs import values_hidden
from cvxlap.compiler.sources import Sources
from cvxlap.compiler.trees import add_up, dense_value, stored_value, summands, write_value
from cvxlap.compiler.unpacking import unpack_solution
from cvxlap.coupling.operator import Coupling
from cvxlap.executors.guards import solving
from cvxlap.limits import require_memory
from cvxlap.locks import CVXPY_LOCK

_TIGHT: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 200_000, "polishing": False},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 200_000},
}
_IN_TURN = None, "CLARABEL", "PIQP"  # The first is OSQP or SCS, and the others are interior-point methods.
# CVXPY and a solver hold each coefficient in several copies, before any fill in the factor.
_BYTES_A_COEFFICIENT = 250


class Single(NamedTuple):
    status: str
    value: float
    x: Array | None
    constant: float
    unit: float
    """The objective was divided by this for the solver."""
    solver: str
    seconds: float


def opinions(forms: CvxpyForms, strength: float, solver: str | None, is_integer: bool) -> Iterator[Single]:
    """That of the named solver alone, or else of one after another that can take the model."""
    failures = []
    names = [solver] if solver or is_integer else _IN_TURN
    for name in names:
        try:
            yield solve_as_one(forms, strength, name)
        except cp.SolverError as failure:
            failures.append(failure)
    if len(failures) == len(names):
        raise failures[0]


def solve_as_one(forms: CvxpyForms, strength: float, solver: str | None) -> Single:
    began = time.perf_counter()
    with CVXPY_LOCK:
        problem, entries = forms.whole(strength, at_present_values=True)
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
        solution = chain.invert(raw, inverse)
        if solution.status in cp.settings.ERROR:
            raise cp.SolverError(f"Solver {chain.solver.name()!r} failed on the single solve. Try another.")
        unpack_solution(problem, solution)
        solved = problem.status not in cp.settings.INF_OR_UNB
        x = forms.layout.to_real(dense_value(entries).ravel()) if solved else None
    seconds = time.perf_counter() - began
    constant = add_up(pair for pair in summands(objective) if not pair[1].variables()).value
    value = np.nan if problem.value is None else unit * float(problem.value)
    return Single(problem.status, value, x, float(constant), unit, chain.solver.name(), seconds)


def _compile(problem: cp.Problem, solver: str | None) -> tuple[dict[str, Any], Any, Any]:
    try:
        with values_hidden(problem.variables()), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*Defaulting to the SCIPY backend")  # Not the user's choice.
            data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=True, solver_opts={})
    except cp.SolverError as error:
        if not problem.is_mixed_integer():
            raise
        raise cp.SolverError(
            "The single solve needs a solver for mixed-integer programs with a quadratic term. "
            "Install one, such as SCIP: pip install pyscipopt"
        ) from error
    _void_infinite_limits(data)
    return data, chain, inverse


def _void_infinite_limits(data: dict[str, Any]) -> None:
    """Most solvers fail on `a @ x <= inf`, so it becomes `0 <= 1`."""
    is_qp = "F" in data
    matrix, limits = ("F", "G") if is_qp else ("A", "b")
    if data.get(limits) is None or not np.isposinf(data[limits]).any():
        return
    off = np.isposinf(data[limits])
    if not is_qp:  # Only these rows of a cone program are inequalities.
        off[: data["dims"].zero] = off[data["dims"].zero + data["dims"].nonneg :] = False
    data[matrix] = (sp.diags_array(1.0 * ~off) @ data[matrix]).asformat(data[matrix].format)
    data[limits] = np.where(off, 1.0, data[limits])


def refuse_if_too_large(coupling: Coupling, sources: Sources) -> None:
    def stored(matrix: Any) -> int:
        return matrix.nnz if sp.issparse(matrix) else np.size(matrix)

    data = sum(map(stored, sources.data()))
    needed = _BYTES_A_COEFFICIENT * (data + coupling.size + stored(coupling.matrix) * coupling.width)
    require_memory(needed, "The single solve", "Check a smaller instance of the same model.")


@contextmanager
def _values_restored(problem: cp.Problem) -> Iterator[None]:
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    saved = [(variable, stored_value(variable)) for variable in problem.variables() + duals]
    try:
        yield
    finally:
        for variable, value in saved:
            write_value(variable, value)
