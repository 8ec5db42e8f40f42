"""Blocks with limits on risk, leverage or the like, against the single solve."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import assert_agrees, assert_same, chain, single_problem

from cvxlap import Block, Problem, Stack

ASSETS = 36
START = np.random.default_rng(1).dirichlet(np.ones(ASSETS))
SECTORS = np.random.default_rng(2).normal(0, 0.3, (12, ASSETS))


def by_hand(x, level):
    shorts = cp.Variable(ASSETS)
    return [2 * shorts >= -2 * x - 0.002, shorts >= 0, START @ shorts + 0.01 * x[0] <= 0.004 * level]


# From the holdings, the loadings, and a level at which the limit binds if it is about one.
LIMITS = {
    "risk": lambda x, f, level: [cp.norm(cp.hstack([f @ x, 0.3 * x])) <= 0.15 * level],
    "variance": lambda x, f, level: [cp.sum_squares(f @ x) + 0.1 * cp.sum_squares(x) <= 0.02 * level],
    "tracking": lambda x, f, level: [cp.norm(f @ (x - START)) <= 0.05 * level],
    "distance": lambda x, f, level: [cp.norm(x - START) <= 0.2 * level],
    "leverage": lambda x, f, level: [cp.norm1(x) <= 1 + 0.5 * level],
    "turnover": lambda x, f, level: [cp.sum(cp.abs(x - START)) <= 0.5 * level],
    "shorts": lambda x, f, level: [cp.sum(cp.neg(x)) <= 0.2 * level],
    "exposures": lambda x, f, level: [cp.norm1(SECTORS @ x) <= 0.3 * level],
    "by_hand": lambda x, f, level: by_hand(x, level),
}


def portfolio(names, seed=0, level=1.0, money=1.0, worth=1.0, returns=None):
    rng, blocks = np.random.default_rng(seed), []
    for name in names:
        held, loadings = cp.Variable(ASSETS), rng.normal(0, 0.3, (3, ASSETS))
        x, forecast = held / money, rng.normal(0.03, 0.1, ASSETS) if returns is None else returns
        cost = (
            0.05 * cp.sum_squares(x)
            + 0.1 * cp.sum_squares(loadings[:1] @ x)
            + 0.01 * cp.norm1(x)
            - forecast @ x
        )
        limits = [limit for each in name.split() for limit in LIMITS[each](x, loadings, level)]
        blocks.append(Block(held, worth * cost, [*limits, cp.sum(x) == 1, x <= 0.4]))
    return blocks


def solved(blocks, strength=1.0, **keywords):
    problem = Problem(blocks, chain(len(blocks)), strength=strength)
    problem.solve(**keywords)
    return problem


@pytest.mark.parametrize("name", LIMITS)
def test_each_limit_binds_with_the_right_dual(name):
    blocks = portfolio([name] * 3)
    problem = solved(blocks)
    assert problem.solver_stats.kernels == {"splitting": 3}
    assert all(block.constraints[-3].dual_value > 1e-4 for block in blocks)
    assert_agrees(problem, single_problem(blocks, chain(3)))


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.sampled_from([name for name in LIMITS if name != "by_hand"]), min_size=2, max_size=4),
    st.integers(0, 999),
    st.sampled_from([0.7, 1, 4, 100]),
    st.sampled_from([0, 1e-3, 1, 1e4]),
)
def test_random_mixtures(names, seed, level, strength):
    blocks = portfolio(names, seed, level)
    assert_agrees(solved(blocks, strength), single_problem(blocks, chain(len(names)), strength))


@pytest.mark.parametrize(("money", "worth"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)])
def test_units(money, worth):
    names = ["risk", "leverage", "turnover"]
    plain, scaled = (
        solved(portfolio(names)),
        solved(portfolio(names, money=money, worth=worth), worth / money**2),
    )
    assert scaled.status == "optimal" and scaled.value == pytest.approx(worth * plain.value, rel=1e-6)
    assert_same(np.asarray(scaled.solution) / money, np.asarray(plain.solution), 1e-4)


@pytest.mark.parametrize("executor", ["serial", "processes"])
def test_parameters_move_the_limit_and_the_returns(executor):
    level, returns = cp.Parameter(nonneg=True, value=1), cp.Parameter(ASSETS)
    blocks, rng = portfolio(["risk", "leverage"], level=level, returns=returns), np.random.default_rng(0)
    problem = Problem(blocks, chain(2))
    for level.value in (1, 1, 50, 0.8):
        returns.value = rng.normal(0.03, 0.1, ASSETS)
        problem.solve(executor=executor)
        assert_agrees(problem, single_problem(blocks, chain(2)))
    assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(problem.value, rel=1e-6)


def test_a_new_price_on_the_budgets_own_variable():
    price, blocks = cp.Parameter(value=0.0), []
    for forecast in np.random.default_rng(0).normal(0, 0.1, (2, ASSETS)):
        x, size = cp.Variable(ASSETS), cp.Variable(ASSETS)
        cost = cp.sum_squares(x) - forecast @ x + price * cp.sum(size)
        blocks.append(Block(x, cost, [size >= x, size >= -x, cp.sum(size) <= 0.5]))
    problem = Problem(blocks, chain(2))
    for price.value in (0, 0.1, 0):
        problem.solve()
        assert_agrees(problem, single_problem(blocks, chain(2)))


def test_two_limits_in_a_block():
    blocks = portfolio(["risk leverage", "shorts turnover", "risk"])
    problem = solved(blocks)
    assert_agrees(problem, single_problem(blocks, chain(3)))


@pytest.mark.parametrize("limit", [lambda x: cp.norm(x) <= 0.1, lambda x: cp.norm1(x) <= 0.9])
def test_an_impossible_limit_names_its_node(limit):
    x = cp.Variable(ASSETS)
    blocks = [*portfolio(["distance", "leverage"]), Block(x, 0, [limit(x), cp.sum(x) == 1, x <= 0.4])]
    with pytest.warns(UserWarning, match="Node 2"):
        assert solved(blocks).status == "infeasible"


@pytest.mark.parametrize("order", [1, 2])
def test_projections_onto_balls_in_a_stack(order):
    x, points = cp.Variable((50, 4)), np.random.default_rng(0).normal(size=(50, 4))
    stack = Stack(x, cp.sum_squares(x - points), [cp.norm(x, order, axis=1) <= 1.5])
    problem = Problem(stack, chain(50))
    problem.solve()
    assert problem.solver_stats.kernels == {"splitting": 50}
    smooth = cp.sum_squares(x[1:] - x[:-1]) / 2
    assert_agrees(problem, cp.Problem(cp.Minimize(stack.objective + smooth), stack.constraints))
