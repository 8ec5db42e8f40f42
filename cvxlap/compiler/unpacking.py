"""Leaves a status, a value and statistics on a user's own `cp.Problem`."""

from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from cvxlap.compiler.trees import dense_value, find_leaves, stored_value
from cvxlap.results import BY_NODE, HISTORY

_HAS_INNER_MODEL: WeakKeyDictionary[cp.Problem, bool] = WeakKeyDictionary()


def unpack(problem: cp.Problem, status: str, minimum: float, stats: Any, history: Any, by_node: Any) -> None:
    """The variables and constraints already hold their values."""
    keys = cp.settings
    # CVXPY has no status for a stationary point, and the nearest one that keeps values is this.
    status = cp.OPTIMAL_INACCURATE if status == "stationary" else status
    values = {variable.id: _as_solvers_give_it(variable) for variable in problem.variables()}
    attributes = {
        keys.NUM_ITERS: stats.num_iters,
        keys.SETUP_TIME: stats.setup_time,
        keys.SOLVE_TIME: stats.solve_time,
        keys.EXTRA_STATS: stats,
        HISTORY: history,
        BY_NODE: by_node,
    }
    value = minimum if isinstance(problem.objective, cp.Minimize) else -minimum
    # `unpack_results` would add CVXPY's own warning, whose advice does not apply.
    unpack_solution(problem, Solution(status, value, values, {}, attributes))
    for constraint in problem.constraints:
        if constraint.dual_variables[0].value is not None:
            problem.solution.dual_vars[constraint.id] = _raw_dual(constraint)
    problem._solver_stats = SolverStats.from_dict(attributes, "CVXLAP")


def unpack_solution(problem: cp.Problem, solution: Solution) -> None:
    """As `problem.unpack`, which evaluates the objective. Where that may fail, the solver's value stands."""
    unset = any(value is None for value in solution.primal_vars.values())
    if solution.status not in cp.settings.SOLUTION_PRESENT or not (unset or _has_inner_model(problem)):
        # On the edge of a domain, as in `0 * log(0)`, the objective has no value of its own.
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            problem.unpack(solution)
            if solution.status not in cp.settings.SOLUTION_PRESENT or np.isfinite(problem.value):
                return
    for variable in problem.variables():
        variable.save_value(solution.primal_vars[variable.id])
    problem._status, problem._value, problem._solution = solution.status, solution.opt_val, solution


def _has_inner_model(problem: cp.Problem) -> bool:
    if problem not in _HAS_INNER_MODEL:
        _HAS_INNER_MODEL[problem] = bool(find_leaves([problem.objective.expr]).inner_models)
    return _HAS_INNER_MODEL[problem]


def _as_solvers_give_it(variable: cp.Variable) -> Any:
    value = stored_value(variable)
    return value if value is None or variable.sparse_idx is None else dense_value(variable)


def _raw_dual(constraint: cp.Constraint) -> Any:
    """What `save_dual_value` takes, which for a cone is its parts in one array."""
    parts = constraint.dual_value
    if len(constraint.dual_variables) == 1:
        return parts
    if isinstance(constraint, cp.SOC | cp.PowConeND):
        tops, bodies = parts if isinstance(constraint, cp.SOC) else parts[::-1]
        bodies = np.reshape(np.transpose(bodies) if constraint.axis == 0 else bodies, (np.size(tops), -1))
        if isinstance(constraint, cp.SOC):
            return np.column_stack([np.ravel(tops), bodies]).ravel()
        return np.vstack([bodies.T, np.ravel(tops)])
    rows = np.array([np.ravel(part, order="F") for part in parts])
    return rows if isinstance(constraint, cp.PowCone3D) else rows.T.ravel()
