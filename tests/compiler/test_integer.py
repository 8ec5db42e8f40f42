"""Blocks with integer variables run as the nonconvex heuristic."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from twins import assert_same, chain, laplacian_of, targets

import cvxlap

needs_no_miqp_solver = pytest.mark.skipif(
    bool({"SCIP", "GUROBI", "CPLEX", "MOSEK", "XPRESS", "COPT"} & set(cp.installed_solvers())),
    reason="a solver for mixed-integer quadratic programs is installed",
)


@pytest.mark.parametrize("strength", [0, 0.2, 1])
@pytest.mark.parametrize("stacked", [False, True])
def test_boolean_blocks_end_where_no_update_moves_them(stacked, strength):
    costs = targets(4)
    if stacked:
        x = cp.Variable((4, 3), boolean=True)
        blocks = cvxlap.Stack(x, cp.sum(cp.multiply(costs, x)), [cp.sum(x, axis=1) == 1])
    else:
        x = [cp.Variable(3, boolean=True) for _ in costs]
        blocks = [cvxlap.Block(v, cost @ v, [cp.sum(v) == 1]) for v, cost in zip(x, costs, strict=True)]
    problem, alpha = cvxlap.Problem(blocks, chain(4), strength=strength), 4 * strength + 1e-3
    value = problem.solve(majorizer=alpha)
    chosen = np.array([x[i].value for i in range(4)])
    force = strength * laplacian_of(chain(4), 4) @ chosen
    assert problem.status == "stationary"
    assert np.diff(problem.history.objective).max() <= 1e-12
    assert_same(chosen, np.eye(3)[np.argmin(costs + force - alpha * chosen, axis=1)], 0)
    assert value == pytest.approx(np.sum((costs + force / 2) * chosen))


def test_check_reports_the_distance_to_the_global_optimum_or_what_to_install():
    costs, x = targets(2), [cp.Variable(3, boolean=True) for _ in range(2)]
    problem = cvxlap.Problem([cvxlap.Block(v, c @ v) for v, c in zip(x, costs, strict=True)], chain(2))
    problem.solve()
    points = np.array(list(itertools.product([0, 1], repeat=6))).reshape(-1, 2, 3)
    best = min(np.sum(costs * p) + np.sum((p[0] - p[1]) ** 2) / 2 for p in points)
    if needs_no_miqp_solver.args[0]:
        assert problem.check().single_value == pytest.approx(best)
    else:
        with pytest.raises(cp.SolverError, match="pip install"):
            problem.check()


@needs_no_miqp_solver
@pytest.mark.parametrize("kind", ["integer", "some_entries", "private", "finite_set"])
def test_without_a_solver_it_says_what_to_install(kind):
    x, constraints = cp.Variable(2), []
    if kind in ("integer", "some_entries"):
        x = cp.Variable(2, integer=True if kind == "integer" else [(0,)])
    else:
        constraints = [cp.FiniteSet(x, [0, 2, 5]) if kind == "finite_set" else x <= cp.Variable(boolean=True)]
    blocks = {"oak": cvxlap.Block(cp.Variable(2)), "elm": cvxlap.Block(x, cp.norm1(x - 0.4), constraints)}
    with pytest.raises(cp.SolverError, match=r"'elm'.*pip install"):
        cvxlap.Problem(blocks, [("oak", "elm")]).solve()


def test_an_infeasible_boolean_block():
    x = cp.Variable(2, boolean=True)
    problem = cvxlap.Problem([cvxlap.Block(cp.Variable(2)), cvxlap.Block(x, 0, [cp.sum(x) == 0.5])], chain(2))
    with pytest.warns(UserWarning, match="Node 1"):
        assert problem.solve() == np.inf


def test_the_drop_in_never_calls_it_optimal():
    x = cp.Variable((3, 2), boolean=True)
    limit = cp.sum(x, axis=1) == 1
    problem = cp.Problem(cp.Minimize(cp.sum(x[:, 0]) + cvxlap.penalty(x, chain(3))), [limit])
    with pytest.warns(UserWarning, match="stationary"):
        assert problem.solve(method="cvxlap") == 0
    assert (problem.status, limit.dual_value) == (cp.OPTIMAL_INACCURATE, None)
