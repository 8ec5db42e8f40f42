"""Holds a solved `cp.Problem` to Clarabel's value, and its duals to the KKT conditions."""

import cvxpy as cp
import numpy as np
import pytest
from twins import solve_tightly


def removed(capsys):
    """What `verbose=True` has said of presolve."""
    return " ".join(line for line in capsys.readouterr().out.splitlines() if line.startswith("presolve"))


def without_far_limits(problem):
    """Those would defeat Clarabel."""
    near = [c for c in problem.constraints if not (c.args[1].is_constant() and np.min(c.args[1].value) > 1e8)]
    return cp.Problem(problem.objective, near)


def assert_solved(problem):
    assert problem.status == "optimal"
    value, point = problem.value, [(v, v.value.copy()) for v in problem.variables()]
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    lagrangian = sign * problem.objective.expr
    for constraint in problem.constraints:
        assert np.max(constraint.violation()) <= 1e-6 * max(
            1, *(np.abs(a.value).max() for a in constraint.args)
        )
        dual = np.reshape(constraint.dual_value, constraint.shape)
        if isinstance(constraint, cp.constraints.Inequality):
            assert dual.min() >= -1e-9
            dual = dual.clip(min=0)
        if dual.any():
            lagrangian += cp.sum(cp.multiply(dual, constraint.expr))
    # At the right duals, the Lagrangian is level with the objective there, and no move nearby lowers it.
    box = [side for v, at in point for side in (v <= at + 0.1, v >= at - 0.1)]
    assert solve_tightly(cp.Problem(cp.Minimize(lagrangian), box)) == pytest.approx(sign * value, abs=1e-3)
    assert value == pytest.approx(solve_tightly(without_far_limits(problem)), rel=1e-6, abs=1e-8)
