"""The iteration itself: descent, its residual, when it stops, and where it starts."""

from unittest.mock import Mock

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from models import build
from twins import (
    assert_same,
    chain,
    laplacian_of,
    nearest,
    simplex_fit,
    smoothed,
    solve_and_compare,
    targets,
    written,
)

import cvxlap
from cvxlap.methods.splitting import steps

pytestmark = pytest.mark.filterwarnings("ignore:Stopped at")

DATA, EDGES = targets(6), [*chain(6), (0, 3, 2.5)]
L, BEST = laplacian_of(EDGES, 6), smoothed(DATA, EDGES)
ALPHA = 3 * np.diag(L)


@pytest.fixture
def problem():
    return cvxlap.Problem(nearest(DATA), EDGES)


def objective(x):
    return (np.sum((x - DATA) ** 2) + np.sum(x * (L @ x))) / 2


def papers_update(x):
    return (DATA - L @ x + ALPHA[:, None] * x) / (1 + ALPHA[:, None])


def one_update(problem, **keywords):
    problem.solve(algorithm="mm", majorizer=ALPHA, max_iters=1, **keywords)
    return np.asarray(problem.solution)


@pytest.mark.parametrize("majorizer", ["diagonal", "block", "spectral"])
@pytest.mark.parametrize("family", ["lp", "qp", "second_order", "semidefinite"])
def test_plain_mm_never_raises_the_objective(family, majorizer):
    problem = build(family, "per_entry", strength=3).problem()
    problem.solve(algorithm="mm", majorizer=majorizer, max_iters=40)
    values = problem.history.objective
    assert np.diff(values).max() <= 1e-9 * np.abs(values).max()
    assert values[-1] < values[0]


@pytest.mark.parametrize("algorithm", ["auto", "mm", "anderson", "admm"])
@pytest.mark.parametrize("majorizer", ["diagonal", "block", "spectral", ALPHA, 20.0])
def test_every_majorizer_reaches_the_optimum(problem, majorizer, algorithm):
    assert problem.solve(algorithm=algorithm, majorizer=majorizer) == pytest.approx(objective(BEST))
    assert_same(np.asarray(problem.solution), BEST, 1e-4)


@pytest.mark.parametrize("algorithm", ["auto", "mm", "anderson", "admm"])
@pytest.mark.parametrize("sweeps", [1, 2, 6])
def test_the_residual_is_the_norm_of_the_gradient(problem, algorithm, sweeps):
    problem.solve(algorithm=algorithm, max_iters=sweeps)
    x = np.asarray(problem.solution)
    assert problem.history.residual[-1] == pytest.approx(np.linalg.norm(x - DATA + L @ x))
    assert problem.history.objective[-1] == problem.value == pytest.approx(objective(x))


@pytest.mark.parametrize("algorithm", ["mm", "anderson", "admm"])
def test_with_constraints_the_residual_is_the_lagrangians_gradient(algorithm):
    blocks = [cvxlap.Block(b.variable, b.objective, [b.variable >= 0]) for b in nearest(DATA)]
    problem = cvxlap.Problem(blocks, EDGES)
    problem.solve(algorithm=algorithm, max_iters=4)
    x, duals = np.asarray(problem.solution), np.array([b.constraints[0].dual_value for b in blocks])
    assert min(x.min(), duals.min(), -np.abs(x * duals).max()) > -1e-9
    assert problem.history.residual[-1] == pytest.approx(np.linalg.norm(x - DATA + L @ x - duals))


@pytest.mark.parametrize(("eps_abs", "eps_rel"), [(1e-5, 1e-3), (1e-4, 0), (1e3, 0)])
def test_the_papers_iterates_and_stopping_rule(problem, eps_abs, eps_rel):
    gap = np.diag(ALPHA) - L
    x, residuals = np.zeros_like(DATA), []
    while len(residuals) < 2 or residuals[-1] > eps_abs + eps_rel * (
        np.linalg.norm(np.kron(gap, np.eye(3))) + np.linalg.norm(x)
    ):
        previous, x = x, papers_update(x)
        residuals.append(np.linalg.norm(gap @ (previous - x)))
    problem.solve(algorithm="mm", majorizer=ALPHA, stopping="frobenius", eps_abs=eps_abs, eps_rel=eps_rel)
    assert problem.status == "optimal"
    np.testing.assert_allclose(problem.history.residual, residuals, rtol=1e-6)
    assert_same(np.asarray(problem.solution), x, 1e-9)


def test_tolerances(problem):
    problem.solve(eps_rel=1e-2, algorithm="mm")  # Accelerated, so small a model is exact in a few sweeps.
    loose = problem.solver_stats.num_iters
    problem.solve(eps_rel=1e-10, algorithm="mm", warm_start=False)
    assert problem.solver_stats.num_iters > loose
    problem.solve(eps_rel=1e-10, warm_start=False)
    assert_same(np.asarray(problem.solution), BEST, 1e-9)
    problem.solve(eps_abs=1e-3, eps_rel=0, warm_start=False, algorithm="mm")
    assert problem.history.residual[-1] <= 1e-3 < problem.history.residual[-2]


START = targets(6, seed=1)


@pytest.mark.parametrize(
    "x0",
    [START, list(START), START.tolist(), dict(enumerate(START)), pd.DataFrame(START)[::-1]],
    ids=["array", "arrays", "lists", "mapping", "frame"],
)
def test_x0_comes_first(problem, x0):
    problem.solve()
    assert_same(one_update(problem, x0=x0), papers_update(START), 1e-9)


def test_x0_as_a_series_goes_by_label():
    blocks = dict(zip("ab", nearest(np.zeros(2)), strict=True))
    problem = cvxlap.Problem(blocks, [("a", "b")])
    problem.solve(x0=pd.Series({"b": 4.0, "a": 0.0}), algorithm="mm", majorizer=3.0, max_iters=1)
    assert_same(np.asarray(problem.solution), np.array([1, 2]))


def test_then_the_last_solution_and_then_the_variables_values():
    blocks = nearest(DATA)
    problem = cvxlap.Problem(blocks, EDGES)
    for block, value in zip(blocks, START, strict=True):
        block.variable.value = value
    first = one_update(problem)
    assert_same(first, papers_update(START), 1e-9)
    blocks[0].variable.value = np.full(3, 50.0)
    second = one_update(problem)
    assert_same(second, papers_update(first), 1e-9)
    second[2] = 7
    assert_same(one_update(problem, x0={2: 7}), papers_update(second), 1e-9)
    assert_same(one_update(problem, warm_start=False), papers_update(0 * DATA), 1e-9)


def test_a_start_need_not_be_feasible():
    def write(rng):
        x = cp.Variable(3)
        return x, -cp.sum(cp.log(x)) + rng.uniform(1, 2, 3) @ x, [cp.sum(x) <= 1]

    solve_and_compare(written(write), x0=np.full((3, 3), -100.0))


@pytest.mark.parametrize("strength", [1, 1e4])
def test_solving_again_takes_almost_nothing(strength):
    problem = cvxlap.Problem(nearest(DATA), EDGES, strength=strength)
    value = problem.solve()
    assert problem.solve() == pytest.approx(value)
    assert problem.solver_stats.num_iters <= 3


@pytest.mark.parametrize(("limit", "sweeps"), [({"max_iters": 3}, 3), ({"time_limit": 0}, 1)])
def test_a_limit_leaves_the_last_iterate(problem, limit, sweeps):
    with pytest.warns(UserWarning, match=f"raise {next(iter(limit))}"):
        value = problem.solve(**limit)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", sweeps)
    assert value == pytest.approx(objective(np.asarray(problem.solution)))
    assert problem.solve() == pytest.approx(objective(BEST))


def test_converging_on_the_last_allowed_sweep_is_optimal(problem):
    problem.solve()
    problem.solve(warm_start=False, max_iters=problem.solver_stats.num_iters)
    assert problem.status == "optimal"


def test_the_callback_sees_every_iteration(problem):
    records = []
    problem.solve(callback=records.append)
    assert [record.iteration for record in records] == list(range(1, problem.solver_stats.num_iters + 1))
    assert [record.residual for record in records] == list(problem.history.residual)
    assert [record.objective for record in records] == list(problem.history.objective)


def test_an_error_in_the_callback_is_the_users_own(problem):
    with pytest.raises(ZeroDivisionError):
        problem.solve(callback=lambda record: 1 / 0)
    assert problem.solve() == pytest.approx(objective(BEST))


def test_a_callback_cannot_start_another_solve_of_its_problem(problem):
    with pytest.raises(RuntimeError, match="already"):
        problem.solve(callback=lambda record: problem.solve())
    assert problem.solve() == pytest.approx(objective(BEST))


@pytest.mark.parametrize(("strength", "algorithm"), [(0.05, "anderson"), (1e4, "admm")])
def test_auto_moves_to_admm_only_where_the_coupling_is_stiff(strength, algorithm, sweeps_alone):
    data = targets(60)
    problem = cvxlap.Problem(nearest(data), chain(60), strength=strength)
    problem.solve(max_iters=150)
    assert (problem.status, problem.solver_stats.algorithm) == ("optimal", algorithm)
    assert_same(np.asarray(problem.solution), smoothed(data, chain(60), strength), 1e-4)


def test_a_run_goes_on_after_its_history_is_freed(monkeypatch):
    monkeypatch.setattr(steps, "HUGE", 0)
    monkeypatch.setattr(steps, "Chunk", chunks := Mock(wraps=steps.Chunk))
    solve_and_compare(written(simplex_fit, 6), strength=30, algorithm="anderson")
    assert chunks.call_count > 2  # The first, and one for each test.
