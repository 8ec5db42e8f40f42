"""Answers and optimal values that are zero, or nearly, and so have no scale of their own."""

import cvxpy as cp
import numpy as np
import pytest
from twins import chain, single_problem, solve_tightly

from cvxlap import Block, Problem

pytestmark = pytest.mark.both_ways

CAPS = {"box": cp.abs, "ball": cp.norm, "leverage": cp.norm1}


def hedged(seed, assets, order, cap):
    """Long and short in equal parts. Risk and return both grow in proportion to the position."""
    rng, blocks = np.random.default_rng(seed), []
    volatility = rng.uniform(1e-4, 3e-4, assets)
    for gain in rng.normal(0, 5e-4, (3, assets)):
        x = cp.Variable(assets)
        risk = cp.norm(cp.multiply(volatility, x), order)
        blocks.append(Block(x, risk - gain @ x, [cp.sum(x) == 0, *cap(x)]))
    return blocks


def best_without_cap(seed, assets, order):
    """At strength one, in units that suit a solver. Any other strength divides it."""
    blocks = [
        Block(b.variable, 1e3 * b.objective, b.constraints) for b in hedged(seed, assets, order, no_cap)
    ]
    return solve_tightly(single_problem(blocks, chain(3))) / 1e6


def no_cap(x):
    return []


@pytest.mark.parametrize(("strength", "size"), [(1e4, 100), (1, 1e4), (1e7, 1)])
@pytest.mark.parametrize("cap", CAPS)
@pytest.mark.parametrize(
    ("seed", "assets", "order"), [(0, 2, 2), (5, 2, 2), (10, 4, 2), (4, 3, 3), (3, 3, 1)]
)
def test_positions_far_below_their_cap(seed, assets, order, cap, strength, size):
    blocks = hedged(seed, assets, order, lambda x: [CAPS[cap](x) <= size])
    problem = Problem(blocks, chain(3), strength=strength)
    assert problem.solve() == pytest.approx(best_without_cap(seed, assets, order) / strength, rel=1e-5, abs=0)
    assert problem.status == "optimal"


# Each is least, and zero, where x is c.
ZERO = {
    "fixed": lambda x, c: (cp.sum(cp.rel_entr(x, c)), [x == c]),
    "relative_entropy": lambda x, c: (cp.sum(cp.rel_entr(x, c)), [cp.sum(x) == c.sum()]),
    "divergence": lambda x, c: (cp.sum(cp.kl_div(x, c)), []),
    "reverse_divergence": lambda x, c: (cp.sum(cp.kl_div(c, x)), []),
    "distance": lambda x, c: (cp.norm(x - c), []),
    "cubic_distance": lambda x, c: (cp.norm(x - c, 3), []),
    "three_halves": lambda x, c: (cp.sum(cp.abs(x - c) ** 1.5), []),
    "exponential": lambda x, c: (cp.sum(cp.exp(x / c - 1) - x / c), [cp.norm(x) <= 10 * c.sum()]),
    "root": lambda x, c: (cp.sum(x / c + 1 - 2 * cp.sqrt(x / c)), []),
    "ratio": lambda x, c: (cp.quad_over_lin(x - c, x[0]), []),
}


@pytest.mark.parametrize(("unit", "strength"), [(1, 0), (1, 1), (1e-4, 100), (1e4, 1)])
@pytest.mark.parametrize("name", ZERO)
def test_an_optimal_value_of_zero(name, unit, strength):
    c = unit * np.array([0.7, 1.9, 3.1])
    typical = abs(ZERO[name](cp.Constant(c * [2, 1, 1.5]), c)[0].value)
    blocks = [Block(x, *ZERO[name](x, c)) for x in (cp.Variable(3) for _ in range(3))]
    problem = Problem(blocks, chain(3), strength=strength * typical / unit**2)
    assert problem.solve() == pytest.approx(0, abs=1e-8 * typical)
    assert problem.status == "optimal"
    np.testing.assert_allclose(np.asarray(problem.solution), [c] * 3, rtol=1e-3)


@pytest.mark.parametrize("strength", [0, 1])
@pytest.mark.parametrize("flaw", [-9e-11, -1e-13])
def test_a_form_that_is_semidefinite_only_to_cvxpys_tolerance(flaw, strength):
    form, point = np.diag([3, flaw, 0.5]), np.array([-1, 4, 2])
    blocks = [Block(x, cp.quad_form(x, form), [x == point]) for x in (cp.Variable(3) for _ in range(2))]
    problem = Problem(blocks, chain(2), strength=strength)
    assert problem.solve() == pytest.approx(10)
    assert problem.status == "optimal"
