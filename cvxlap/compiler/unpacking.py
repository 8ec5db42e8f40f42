"""Leaves a status, a value and statistics on a user's own `cp.Problem`."""

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solution import Solution

from cvxlap.compiler.trees import dense_value, stored_value


def unpack(problem: cp.Problem, status: str, minimum: float, stats: Any) -> None:
    """The variables and constraints already hold their values."""
    keys = cp.settings
    # CVXPY has no status for a stationary point, and the nearest one that keeps values is this.
    status = cp.OPTIMAL_INACCURATE if status == "stationary" else status
    values = {v.id: None if stored_value(v) is None else dense_value(v) for v in problem.variables()}
    attributes = {
        keys.NUM_ITERS: stats.num_iters,
        keys.SETUP_TIME: stats.setup_time,
        keys.SOLVE_TIME: stats.solve_time,
        keys.EXTRA_STATS: stats,
    }
    value = minimum if isinstance(problem.objective, cp.Minimize) else -minimum
    solution = Solution(status, value, values, {}, attributes)
    chain = SimpleNamespace(invert=lambda *_: solution, solver=SimpleNamespace(name=lambda: "CVXLAP"))
    problem.unpack_results(solution, chain, None)
