"""A sweep over strengths."""

import cvxpy as cp
import numpy as np
import pytest
from twins import (
    assert_same,
    ball_fit,
    chain,
    nearest,
    simplex_fit,
    single_problem,
    smoothed,
    solve_tightly,
    targets,
    written,
)

import cvxlap
from cvxlap.compiler.reader import Reader

DATA = targets(5)


@pytest.mark.parametrize("algorithm", ["auto", "anderson", "admm"])
@pytest.mark.parametrize("write", [simplex_fit, ball_fit])
def test_any_order_with_zero_and_repeats(write, algorithm):
    blocks, strengths = written(write), [3, 0, 100, 0.01, 3]
    path = cvxlap.Problem(blocks, chain(3)).path(iter(strengths), algorithm=algorithm)
    assert (list(path.strengths), path.statuses) == (strengths, ["optimal"] * 5)
    for strength, value, solution in zip(strengths, path.values, path.solutions, strict=True):
        assert value == pytest.approx(solve_tightly(single_problem(blocks, chain(3), strength)), rel=1e-5)
        assert_same(solution[2], blocks[2].variable.value)


def test_it_is_warm_started_and_compiles_once(monkeypatch):
    calls, read = [], Reader.read_term
    monkeypatch.setattr(Reader, "read_term", lambda *a, **k: calls.append(1) or read(*a, **k))
    problem, strengths = cvxlap.Problem(nearest(DATA), chain(5)), np.logspace(-2, 3, 40)
    path = problem.path(strengths)
    assert len(calls) == 5
    for strength, solution in zip(strengths, path.solutions, strict=True):
        assert_same(np.asarray(solution), smoothed(DATA, chain(5), strength), 1e-4)
    assert path.num_iters.sum() < sum(problem.path([strength]).num_iters[0] for strength in strengths)


def test_the_problems_own_solution_stays():
    blocks, strength = nearest(DATA), cp.Parameter(value=2.0)
    problem = cvxlap.Problem(blocks, chain(5), strength=strength)
    problem.path([1, 10])
    assert problem.status is blocks[0].variable.value is None
    value = problem.solve()
    problem.path([0, 10])
    assert (problem.value, strength.value) == (value, 2)
    assert_same(blocks[0].variable.value, smoothed(DATA, chain(5), 2)[0])


def test_a_point_without_a_solution_does_not_end_it():
    x, y = cp.Variable(), cp.Variable()
    path = cvxlap.Problem([cvxlap.Block(x, x), cvxlap.Block(y, -y)], chain(2)).path([2, 0, 1])
    assert path.statuses == ["optimal", "unbounded", "optimal"]
    assert list(path.values) == pytest.approx([-0.25, -np.inf, -0.5])
    assert path.solutions[1] is None


def test_limits_apply_to_each_point():
    with pytest.warns(UserWarning, match=r"Raise max_iters.*At strength") as caught:
        path = cvxlap.Problem(nearest(DATA), chain(5)).path([1, 2], max_iters=2)
    assert (path.statuses, list(path.num_iters)) == (["user_limit"] * 2, [2, 2])
    assert not any("solve() again" in str(warning.message) for warning in caught)


def test_no_strengths():
    assert len(cvxlap.Problem(nearest(DATA), chain(5)).path([])) == 0


@pytest.mark.parametrize("strengths", [1.0, np.array(1.0), [1, -1], [np.nan], [[1, 2]], "12"])
def test_bad_strengths_are_refused_before_any_sweep(strengths):
    with pytest.raises(cvxlap.ModelError, match="strength"):
        cvxlap.Problem(nearest(DATA), chain(5)).path(strengths, callback=pytest.fail)
