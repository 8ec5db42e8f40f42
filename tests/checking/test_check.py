"""`to_cvxpy` and `check`: the same model as one solve."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import psutil
import pytest
from models import build
from twins import (
    assert_same,
    ball_fit,
    chain,
    held,
    nearest,
    no_warnings,
    simplex_fit,
    single_problem,
    solve_tightly,
    targets,
    written,
)

import cvxlap

pytestmark = pytest.mark.with_single


@pytest.mark.parametrize("edges", [chain(3), chain(3, np.array([1, 0, 2, 3])), []])
def test_to_cvxpy_is_the_same_model_on_the_same_parameters(edges):
    blocks, strength = written(simplex_fit), cp.Parameter(nonneg=True)
    single = cvxlap.Problem(blocks, edges, strength=strength).to_cvxpy()
    assert single.is_dpp()
    assert single.is_qp()
    for strength.value in (0.5, 4.0):
        expected = solve_tightly(single_problem(blocks, edges, strength.value))
        assert solve_tightly(single) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("write", "asked", "used"),
    [(simplex_fit, None, "OSQP"), (ball_fit, None, "SCS"), (ball_fit, "clarabel", "CLARABEL")],
)
def test_a_right_answer_passes_and_is_left_alone(write, asked, used, capfd):
    blocks = written(write)
    problem, single = cvxlap.Problem(blocks, chain(3)), single_problem(blocks, chain(3))
    problem.solve()
    before = held(single)
    with no_warnings():
        check = problem.check(asked)
    assert (check.ok, check.solver, capfd.readouterr()) == (True, used, ("", ""))
    assert check.objective_gap < 1e-6
    assert check.solution_gap < 1e-3
    assert min(check.time, check.single_time) > 0
    assert_same(held(single), before, 0)
    assert "ok" in str(check)


@pytest.mark.parametrize("scale", [1e-9, 1e-6, 1, 1e6])
def test_the_verdict_does_not_depend_on_the_objectives_units(scale):
    problem = build("qp", "chain", objective_scale=scale).problem()
    with pytest.warns(UserWarning, match="max_iters"):
        problem.solve(max_iters=1)
    early = problem.check()
    assert not early.ok
    assert "FAILED" in str(early)
    best = problem.solve()
    assert early.objective_gap == pytest.approx(1 - best / early.value, rel=1e-2)
    assert problem.check().ok


def test_a_large_constant_hides_nothing():
    blocks = [cvxlap.Block(b.variable, b.objective + 1e9) for b in nearest(targets())]
    problem = cvxlap.Problem(blocks, chain(4))
    with pytest.warns(UserWarning, match="max_iters"):
        problem.solve(max_iters=1)
    assert not problem.check().ok
    problem.solve()
    assert problem.check().ok


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm])
@pytest.mark.parametrize("centre", [0, 2])
def test_an_optimal_value_of_zero(loss, centre):
    x = [cp.Variable(2) for _ in range(3)]
    problem = cvxlap.Problem([cvxlap.Block(v, loss(v - centre)) for v in x], chain(3))
    problem.solve()
    assert problem.check().ok


def test_a_solution_that_is_not_unique():
    x, y = cp.Variable(), cp.Variable()
    problem = cvxlap.Problem([cvxlap.Block(x, x), cvxlap.Block(y, -y)], chain(2))
    problem.solve(x0=[40, 40])
    check = problem.check()
    assert check.ok
    assert check.solution_gap > 0.5


@pytest.mark.filterwarnings("ignore:Node 0")
@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_problems_without_a_solution(status):
    x, y = cp.Variable(), cp.Variable()
    limits = [x >= 1, x <= 0] if status == "infeasible" else []
    problem = cvxlap.Problem([cvxlap.Block(x, x, limits), cvxlap.Block(y, y)], chain(2))
    problem.solve()
    check = problem.check()
    assert (check.ok, check.status, check.single_status) == (True, status, status)


def test_before_any_solve_it_compares_a_solve_of_its_own():
    blocks = written(simplex_fit)
    problem = cvxlap.Problem(blocks, chain(3))
    check = problem.check()
    assert problem.status is blocks[0].variable.value is blocks[0].constraints[0].dual_value is None
    assert check.ok
    assert check.value == pytest.approx(solve_tightly(single_problem(blocks, chain(3))))


def test_an_answer_to_older_parameters_fails():
    x, target = cp.Variable(), cp.Parameter(value=1.0, name="target")
    problem = cvxlap.Problem([cvxlap.Block(x, cp.square(x - target))])
    problem.solve()
    target.value = 2.0
    assert not problem.check().ok
    assert "solve() again" in str(problem.check())
    target.value = None
    with pytest.raises(cvxlap.ModelError, match=r"Node 0.*target"):
        problem.check()


def test_a_solver_that_cannot_run_leaves_the_values():
    blocks = written(ball_fit)
    problem = cvxlap.Problem(blocks, chain(3))
    problem.solve()
    for solver in ("OSQP", "NOSUCH"):
        with pytest.raises(cp.SolverError, match=solver):
            problem.check(solver)
    assert_same(blocks[0].variable.value, problem.solution[0], 0)


def test_a_check_beyond_memory_is_refused(monkeypatch):
    x = cp.Variable((2000, 5))
    problem = cvxlap.Problem(cvxlap.Stack(x, cp.sum_squares(x - 1)), chain(2000))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**6))
    with pytest.raises(cvxlap.ModelError, match="GB of memory"):
        problem.check()


@pytest.mark.parametrize("unit", [1e-5, 1e-7, 1e6])
def test_a_right_answer_gets_a_second_opinion(unit):
    """OSQP calls a budget in small units infeasible."""
    rng, x = np.random.default_rng(0), [cp.Variable(4) for _ in range(5)]
    costs = [cp.sum_squares(rng.normal(size=(6, 4)) @ v - rng.normal(size=6)) for v in x]
    blocks = [cvxlap.Block(v, cost, [v >= -1]) for v, cost in zip(x, costs, strict=True)]
    problem = cvxlap.Problem(blocks, chain(5), links=[unit * cp.sum(sum(x)) <= -6 * unit])
    problem.solve()
    assert problem.check().ok
    assert problem.check("OSQP").ok == (unit > 1)


def test_a_single_solve_that_gives_up_is_not_taken_for_a_difference():
    returns, x = np.random.default_rng(0).normal(0.01, 0.1, (50, 4)), [cp.Variable(4) for _ in range(3)]
    blocks = [
        cvxlap.Block(v, -returns[k] @ v, [cp.cvar(-returns @ v, 0.93) <= 0.12, cp.sum(v) == 1, v >= 0])
        for k, v in enumerate(x)
    ]
    problem = cvxlap.Problem(blocks, [(0, 1), (1, 2)])
    assert (problem.check().ok, problem.check().solver) == (True, "CLARABEL")
    assert "did not converge" in repr(problem.check("OSQP"))
