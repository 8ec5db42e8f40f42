"""Powers and logarithms put a constant 1 in their cones, yet the answer must not depend on units."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import chain, single_problem, solve_tightly

from cvxlap import Block, Problem

# Each has its optimum where every entry of x is c.
KNOWN = {
    "root": lambda x, c: (cp.sum(x) / (2 * c**0.5) - cp.sum(cp.sqrt(x)), []),
    "inverse": lambda x, c: (cp.sum(x) / c**2 + cp.sum(cp.inv_pos(x)), []),
    "three_halves": lambda x, c: (cp.sum(cp.abs(x) ** 1.5) - 1.5 * c**0.5 * cp.sum(x), []),
    "cube": lambda x, c: (cp.sum(x**3) - 3 * c**2 * cp.sum(x), []),
    "power_cone": lambda x, c: (cp.sum(cp.power(x, 2.5, approx=False)) - 2.5 * c**1.5 * cp.sum(x), []),
    "root_limit": lambda x, c: (cp.sum(x), [cp.sqrt(x) >= c**0.5]),
    "square_limit": lambda x, c: (-cp.sum(x), [cp.square(x) <= c**2]),
    "inverse_limit": lambda x, c: (cp.sum(x), [cp.inv_pos(x) <= 1 / c]),
    "log_limit": lambda x, c: (cp.sum(x), [cp.log(x) >= np.log(c)]),
    "power_limit": lambda x, c: (-cp.sum(x), [cp.sum(cp.abs(x) ** 1.5) <= 2 * c**1.5]),
}


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("c", [1e-9, 1e-6, 1e6])
@pytest.mark.parametrize("name", KNOWN)
def test_closed_forms(name, c, coupled, capsys):
    value = KNOWN[name](cp.Constant(np.full(2, c)), c)[0].value
    blocks = [Block(x, *KNOWN[name](x, c)) for x in (cp.Variable(2) for _ in range(3))]
    problem = Problem(blocks, chain(3), strength=coupled * abs(value) / c**2)
    assert problem.solve() == pytest.approx(3 * value, rel=1e-5, abs=0)
    assert problem.status == "optimal"
    np.testing.assert_allclose(np.asarray(problem.solution), c, rtol=1e-3)
    assert capsys.readouterr().out == ""


# Each scales as x does. A term, and a limit with the power of the wealth by which its dual is divided.
HOMOGENEOUS = {
    "impact": lambda x, w: (0.05 / w**0.5 * cp.sum(cp.abs(x - w / 8) ** 1.5), cp.max(x) <= 0.3 * w, 0),
    "log": lambda x, w: (-0.002 * w * cp.sum(cp.log(x)), cp.norm(x) <= 0.42 * w, 0),
    "inverse": lambda x, w: (1e-4 * w**2 * cp.sum(cp.inv_pos(x)), cp.sum(x**3) <= 0.03 * w**3, 2),
    "entropy": lambda x, w: (0, cp.sum(cp.entr(x)) >= w * (1.9 - np.log(w)), 0),
}


def plan(name, seed, wealth):
    blocks = []
    for returns in np.random.default_rng(seed).normal(0.02, 0.1, (3, 8)):
        x = cp.Variable(8)
        term, limit, power = HOMOGENEOUS[name](x, wealth)
        cost = term - returns @ x + 0.02 * cp.sum_squares(x) / wealth
        blocks.append(Block(x, cost, [limit, cp.sum(x) == wealth, x >= 0]))
    return blocks, power


@settings(max_examples=16, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(HOMOGENEOUS)), st.integers(0, 999), st.sampled_from([1e-6, 1e-3, 1e4, 1e8]))
def test_a_plan_in_dollars_is_the_plan_in_weights(name, seed, wealth):
    (weights, power), (dollars, _) = plan(name, seed, 1.0), plan(name, seed, wealth)
    solve_tightly(single_problem(weights, chain(3), 0.1))
    problem = Problem(dollars, chain(3), strength=0.1 / wealth)
    problem.solve()
    assert problem.status == "optimal"
    for expected, found in zip(weights, dollars, strict=True):
        np.testing.assert_allclose(found.variable.value / wealth, expected.variable.value, atol=1e-3)
        dual = found.constraints[0].dual_value * wealth**power
        np.testing.assert_allclose(dual, expected.constraints[0].dual_value, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("c", [1e-6, 1, 1e6])
def test_no_balance_makes_an_infeasible_block_feasible(c):
    x = [cp.Variable(2) for _ in range(2)]
    blocks = [Block(v, cp.sum(v), [cp.sqrt(v) >= c**0.5]) for v in x]
    blocks[1] = Block(x[1], constraints=[cp.sqrt(x[1]) >= c**0.5, x[1][0] <= 0.9 * c])
    problem = Problem(blocks, chain(2), strength=1 / c)
    with pytest.warns(UserWarning, match="Node 1"):
        problem.solve()
    assert problem.status == "infeasible"


def test_an_answer_of_zero_can_grow_again():
    price, x = cp.Parameter(value=0.5), [cp.Variable(2) for _ in range(3)]
    blocks = [Block(v, cp.sum(cp.abs(v) ** 1.5) + cp.norm1(v) - price * cp.sum(v)) for v in x]
    problem = Problem(blocks, chain(3))
    for price.value, expected in ((0.5, 0), (4, 4), (0, 0), (151, 1e4)):
        problem.solve()
        assert problem.status == "optimal"
        np.testing.assert_allclose(np.asarray(problem.solution), expected, rtol=1e-3, atol=1e-7)


def test_an_unattained_infimum_is_not_unbounded():
    problem = Problem([Block(x, cp.sum(cp.inv_pos(x))) for x in (cp.Variable(2) for _ in range(3))])
    assert problem.solve() == pytest.approx(0, abs=1e-8)


def zero_budget(utility):
    x, prices = [cp.Variable(4) for _ in range(4)], np.random.default_rng(0).uniform(1, 6, (4, 4))
    blocks = [
        Block(v, utility(v, a), [cp.sum(v) == b]) for v, a, b in zip(x, prices, (0, 2, 2, 2), strict=True)
    ]
    # The first node can only be zero, so the reference leaves it out.
    rest = single_problem(blocks[1:], chain(3), 50)
    rest = cp.Problem(cp.Minimize(rest.objective.expr + 25 * cp.sum_squares(x[1])), rest.constraints)
    return Problem(blocks, chain(4), strength=50), solve_tightly(rest)


@pytest.mark.parametrize("algorithm", ["auto", "admm"])
def test_the_noise_of_a_node_at_zero_does_not_stop_the_others(algorithm):
    problem, optimum = zero_budget(lambda x, a: a @ x - cp.sum(cp.entr(x)))
    assert problem.solve(algorithm=algorithm, warm_start=False) == pytest.approx(optimum, rel=1e-6)
    assert problem.status == "optimal"
    assert problem.check().single_value == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("power", [0.3, 0.5])
def test_a_block_with_no_dual_is_solved_or_refused(power):
    problem, optimum = zero_budget(lambda x, a: -a @ cp.power(x, power))
    try:
        assert problem.solve(warm_start=False) == pytest.approx(optimum, rel=1e-5)
    except cp.SolverError as error:
        assert "Node 0" in str(error) and "no room" in str(error)


def test_an_impossible_geometric_mean_in_dollars():
    blocks = [
        Block(x, cp.sum(x), [cp.sum(x) <= 3e6, cp.sum(cp.log(x)) >= 3 * np.log(mean)])
        for x, mean in ((cp.Variable(3), 5e5), (cp.Variable(3), 2e6))
    ]
    problem = Problem(blocks, chain(2), strength=1e-6)
    with pytest.warns(UserWarning, match="Node 1"):
        assert problem.solve() == np.inf
