"""A small model is solved again by the single solve, whose library stays resident."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import assert_agrees, assert_same, chain, no_warnings, smoothing

from cvxlap import Block, Problem
from cvxlap.kernels.conic.residents import Residents

pytestmark = pytest.mark.with_single


def plan(rng, spread=0.0, budget=False):
    """Gives the returns, the holdings at the start, the problem and its twin."""
    returns, held = cp.Parameter(5, value=rng.normal(size=5)), cp.Parameter(5, value=np.full(5, 0.2))
    x, root = [cp.Variable(5) for _ in range(4)], rng.normal(size=(2, 5))
    blocks = []
    for t, w in enumerate(x):
        cost = (
            cp.sum_squares(root @ w) + cp.sum_squares(w) / 2 + 0.1 * cp.sum(cp.neg(w)) - 0.8**t * returns @ w
        )
        blocks.append(Block(w, cost + (0 if t else cp.sum_squares(w - held)), [cp.sum(w) == 1, w <= 0.6]))
    links = [spread * cp.norm1(x[t + 1] - x[t]) for t in range(3) if spread] + [sum(x)[0] <= 0.5] * budget
    costs = [each for each in links if isinstance(each, cp.Expression)]
    objective = sum(block.objective for block in blocks) + smoothing(x, chain(4)) + sum(costs)
    constraints = [each for block in blocks for each in block.constraints] + links[len(costs) :]
    return (
        returns,
        held,
        Problem(blocks, chain(4), links=links),
        cp.Problem(cp.Minimize(objective), constraints),
    )


def is_at_once(problem):
    return (problem.solver_stats.algorithm, problem.solver_stats.num_iters) == ("single", 1)


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.sampled_from([0, 0.05]), st.booleans(), st.booleans())
def test_a_backtest(seed, spread, budget, rolls):
    rng, quick = np.random.default_rng(seed), 0
    returns, held, problem, single = plan(rng, spread, budget)
    problem.solve()
    for _ in range(4):
        returns.value = rng.normal(size=5)
        held.value = problem.solution[0] if rolls else held.value
        with no_warnings():
            problem.solve()
        quick += is_at_once(problem)
        assert_agrees(problem, single, duals=not spread)  # Periods that fuse share a bound's dual at will.
    assert quick == 4


@pytest.mark.parametrize("keywords", [{"algorithm": "admm"}, {"solver": "OSQP"}])
def test_a_choice_of_the_users_keeps_the_sweeps(keywords):
    returns, _, problem, single = plan(np.random.default_rng(0))
    problem.solve(**keywords)
    returns.value = -returns.value
    problem.solve(**keywords)
    assert not is_at_once(problem)
    assert_agrees(problem, single)


def test_other_solves_and_pickles_go_on_from_it():
    returns, _, problem, single = plan(np.random.default_rng(0))
    problem.solve()
    for strength in (1, 5, 1):
        returns.value, problem.strength = -1.1 * returns.value, strength
        value = problem.solve()
        assert is_at_once(problem)
        assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(value)
    assert problem.solve(algorithm="anderson") == pytest.approx(value)
    assert_agrees(problem, single)


@pytest.mark.filterwarnings("ignore:Node")
def test_a_program_that_loses_its_solution_and_finds_it_again():
    x, total, price = [cp.Variable(2) for _ in range(3)], cp.Parameter(value=1.0), cp.Parameter(value=1.0)
    blocks = [Block(v, cp.square(v[0]) + price * v[1], [v >= 0, v[0] <= 1, 2 * v[0] >= total]) for v in x]
    problem = Problem(blocks, chain(3))
    for total.value, price.value, value in [
        (1, 1, 0.75),
        (3, 1, np.inf),
        (2, 1, 3),
        (2, -1, -np.inf),
        (1, 2, 0.75),
    ]:
        assert problem.solve() == pytest.approx(value)


@pytest.mark.parametrize("weight", [1e-6, 1e-12, 1e-17])
def test_a_node_that_hangs_on_a_faint_edge_follows(weight):
    x, target = [cp.Variable(2) for _ in range(3)], cp.Parameter(2, value=np.ones(2))
    blocks = [Block(x[0], cp.sum_squares(x[0]) / 2 - target @ x[0]), Block(x[1]), Block(x[2])]
    problem = Problem(blocks, [(0, 1, weight), (1, 2, 1.0)])
    problem.solve()
    target.value = np.array([3.0, -2])
    problem.solve()
    assert not is_at_once(problem) or np.allclose(problem.solution[2], target.value, atol=1e-4)
    if weight > 1e-14:
        assert_same(problem.solution[2], target.value)


@pytest.mark.parametrize("edge_cost", ["squared", "l1"])
@pytest.mark.parametrize("short", [0.9999, 0.8, 0.04])
def test_a_budget_that_the_caps_no_longer_allow(short, edge_cost):
    x, cap = [cp.Variable(4) for _ in range(3)], cp.Parameter(value=0.5)
    blocks = [Block(v, cp.sum_squares(v) - v[t], [cp.sum(v) == 1, v >= 0, v <= cap]) for t, v in enumerate(x)]
    problem = Problem(blocks, chain(3), edge_cost=edge_cost)
    problem.solve()
    cap.value = short / 4
    with pytest.warns(UserWarning, match="infeasible"):
        assert problem.solve() == np.inf
    cap.value = 0.25
    assert problem.solve() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("solver", "has_cone"), [("PIQP", False), ("HIGHS", False), ("CLARABEL", True)])
def test_new_costs_and_limits_keep_the_librarys_object(solver, has_cone, monkeypatch):
    built, build = [], Residents._build
    monkeypatch.setattr(Residents, "_build", lambda *arguments: built.append(1) or build(*arguments))
    rng, x, returns, held = np.random.default_rng(0), cp.Variable(5), cp.Parameter(5), cp.Parameter(5)
    limits = [cp.sum(x) == 1, x >= 0, cp.norm(x - held, 2 if has_cone else 1) <= 0.2]
    model = cp.Problem(cp.Maximize(returns @ x), limits)
    for solve in range(5):
        returns.value, held.value = rng.normal(size=5), rng.dirichlet(np.ones(5))
        model.solve(method="cvxlap", solver=solver)
        assert_agrees(model, cp.Problem(model.objective, limits))
        assert bool(built) == (solve == 0)
        built.clear()


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.lists(st.sets(st.integers(0, 4)), min_size=3, max_size=3))
def test_any_parameters_may_change_or_vanish(seed, changes):
    rng, x = np.random.default_rng(seed), cp.Variable((3, 4))
    shapes = [(), (4, 2), (3, 4), (), (4,)]
    gamma, factors, target, cap, price = parameters = [cp.Parameter(shape, nonneg=True) for shape in shapes]
    cost = (
        gamma * cp.sum_squares(x @ factors) + cp.sum_squares(x - target) + cp.sum(cp.abs(cp.diff(x)) @ price)
    )
    model = cp.Problem(cp.Minimize(cost + cp.sum(x @ price)), [cp.sum(x, axis=1) <= cap + 0.1])
    for changed in [range(5), *changes]:
        for parameter in (parameters[i] for i in changed):
            parameter.value = rng.random(parameter.shape) * (rng.random(parameter.shape) < 0.7)
        model.solve(method="cvxlap")
        assert model.solver_stats.extra_stats.algorithm == "single"
        assert_agrees(model, cp.Problem(model.objective, model.constraints), duals=False)


@pytest.mark.parametrize("huge", [1e9, 1e15, 1e20])
@pytest.mark.parametrize(
    "write",
    [
        lambda x, p: (cp.sum_squares(x - 1), [x >= 0, x <= p]),
        lambda x, p: (cp.sum_squares(x - 1), [cp.norm1(x) <= 3 * p]),
        lambda x, p: (cp.sum_squares(x - 1), [cp.sum_squares(x) <= 3e-3 * p]),
        lambda x, p: (cp.sum_squares(x - p), []),
        lambda x, p: (cp.norm1(x - p), [x >= -1]),
    ],
)
def test_a_huge_first_value_leaves_no_rounding_behind(write, huge):
    x, p = cp.Variable(3), cp.Parameter()
    cost, constraints = write(x, p)
    model = cp.Problem(cp.Minimize(cost), constraints)
    for p.value in (huge, 1e-3):
        model.solve(method="cvxlap", algorithm="single")
    assert (model.status, x.value) == ("optimal", pytest.approx(1e-3, rel=1e-6))
