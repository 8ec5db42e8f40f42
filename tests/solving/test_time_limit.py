"""A time limit that passes before the first sweep."""

import pickle
import time
import warnings
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from twins import assert_same, chain, nearest, smoothed, targets

import cvxlap
from cvxlap import Block, DeferredBlock, Problem
from cvxlap.compiler.reader import Reader
from cvxlap.solving import deadline

pytestmark = pytest.mark.both_ways

TARGETS = targets(4)
BEST = smoothed(TARGETS, chain(4))


@pytest.fixture
def no_grace(monkeypatch):
    """With `time_limit=0`, set-up then stops at every chance."""
    monkeypatch.setattr(deadline, "SET_UP_GRACE", 0.0)


def calls_until_a_sweep(problem, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for calls in range(1, 50):
            problem.solve(time_limit=0, **keywords)
            if problem.solver_stats.num_iters:
                return calls
    raise AssertionError("Set-up makes no progress.")


def test_a_long_set_up_ends_soon(monkeypatch):
    read = Reader.read_term
    monkeypatch.setattr(Reader, "read_term", lambda *arguments: (time.sleep(0.05), read(*arguments)))
    problem = Problem(nearest(targets(200)), chain(200))
    with pytest.warns(UserWarning, match="raise time_limit"):
        problem.solve(time_limit=0.1)
    assert 0.1 < problem.solver_stats.setup_time < 3


def test_with_no_sweep_there_is_no_solution(no_grace):
    blocks = nearest(TARGETS)
    blocks[0].variable.value = np.ones(3)
    problem = Problem(blocks, chain(4))
    with pytest.warns(UserWarning, match="raise time_limit"):
        assert np.isnan(problem.solve(time_limit=0))
    assert_same(blocks[0].variable.value, np.ones(3))
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        assert (each.status, each.solution, each.solver_stats.num_iters) == ("user_limit", None, 0)
        assert len(each.history.objective) == 0 and "user_limit" in each._repr_html_()
        assert each.check().ok
        each.solve()
        assert_same(np.asarray(each.solution), BEST)


def test_no_term_is_read_twice(no_grace, monkeypatch):
    read, terms = Reader.read_term, []
    monkeypatch.setattr(Reader, "read_term", lambda *arguments: (terms.append(1), read(*arguments)))
    problem = Problem(nearest(TARGETS), chain(4))
    assert calls_until_a_sweep(problem) > 4
    problem.solve()
    assert len(terms) == 4
    assert_same(np.asarray(problem.solution), BEST)


def test_the_last_solution_stays_and_later_changes_are_seen(no_grace):
    data, x = cp.Parameter((4, 3), value=TARGETS), [cp.Variable(3) for _ in range(4)]
    blocks = [Block(v, cp.sum_squares(v - data[i]) / 2, [v <= 99]) for i, v in enumerate(x)]
    problem = Problem(blocks, chain(4))
    problem.solve()
    data.value = 2 * TARGETS
    for _ in range(3):
        with pytest.warns(UserWarning, match="time_limit"):
            assert np.isnan(problem.solve(time_limit=0))
    for each in (problem, pickle.loads(pickle.dumps(problem))):
        assert_same(np.asarray(each.solution), BEST)
        assert each.check().status == "outdated"
    assert_same(x[0].value, BEST[0])
    assert_same(blocks[0].constraints[0].dual_value, np.zeros(3))
    data.value = 3 * TARGETS
    problem.solve()
    assert_same(np.asarray(problem.solution), 3 * BEST)


def test_the_value_stays_if_the_data_has(no_grace):
    problem = Problem(nearest(TARGETS), chain(4))
    value = problem.solve()
    with pytest.warns(UserWarning, match="time_limit"):
        assert problem.solve(cp.CLARABEL, time_limit=0) == value


def test_a_path_has_gaps(no_grace):
    with pytest.warns(UserWarning, match="Raise time_limit"):
        path = Problem(nearest(TARGETS), chain(4)).path([1, 2], time_limit=0)
    assert (path.statuses, path.solutions) == (["user_limit"] * 2, [None] * 2)
    assert np.isnan(path.values).all() and not path.num_iters.any()


def test_the_drop_in_stops_between_terms(no_grace):
    blocks = nearest(TARGETS)
    x = [block.variable for block in blocks]
    problem = cp.Problem(cp.Minimize(sum(block.objective for block in blocks) + cvxlap.penalty(x, chain(4))))
    with pytest.warns(UserWarning, match="time_limit"):
        assert np.isnan(problem.solve(method="cvxlap", time_limit=0))
    assert (problem.status, x[0].value) == ("user_limit", None)
    assert calls_until_a_sweep(problem, method="cvxlap") > 3
    problem.solve(method="cvxlap")
    assert_same(np.array([v.value for v in x]), BEST)


def logged_block(log, target):
    with open(log, "a") as file:
        file.write("x")
    x = cp.Variable(3)
    return Block(x, cp.sum_squares(x - target) / 2)


@pytest.mark.parametrize("executor", ["auto", "processes"])
def test_kernels_that_have_started_are_kept(no_grace, tmp_path, executor):
    blocks = [DeferredBlock(3, partial(logged_block, tmp_path / "log", target)) for target in TARGETS]
    problem = Problem(blocks, chain(4))
    assert calls_until_a_sweep(problem, executor=executor, workers=1) == 4
    problem.solve(executor=executor, workers=1)
    assert (tmp_path / "log").read_text() == "xxxx"
    assert_same(np.asarray(problem.solution), BEST)
