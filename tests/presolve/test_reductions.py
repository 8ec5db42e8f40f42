"""Each reduction, alone and with all the others, on generated models that have something for it to remove."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from judged import assert_solved, removed, without_far_limits

from cvxlap.presolve import chain
from cvxlap.presolve.far_limits import FarLimits

NODES, SIZE = 6, 3
COSTS = [
    cp.sum_squares,
    lambda u: cp.sum(cp.abs(u)),
    lambda u: cp.sum(cp.huber(u)),
    lambda u: cp.sum(cp.logistic(u)) + cp.sum_squares(u),
    lambda u: cp.norm(cp.vec(u, "C")),
    lambda u: cp.quad_form(cp.vec(u, "C"), np.eye(u.size)),
]


def cost_of(rng, u):
    return COSTS[rng.integers(len(COSTS))](u - rng.normal(size=u.shape))


def duplicates(rng, x):
    row, factor = rng.uniform(0.5, 1, SIZE), rng.uniform(0.1, 10)
    rules = [x @ row <= 0.5, factor * (x @ row) <= factor * rng.choice([0.3, 0.5, 0.7])]
    return 0, [*rules, x[:, 0] + x[:, 1] == 0.2, -3 * x[:, 0] - 3 * x[:, 1] == -0.6, x[:, 0] + x[:, 1] <= 1]


def pairs(rng, x):
    row, factor = rng.normal(size=SIZE), rng.uniform(0.1, 10)
    return 0, [x @ row <= 0.25, factor * (x @ row) >= factor * 0.25]


def copies(rng, x):
    y, z = cp.Variable(x.shape), cp.Variable(x.shape)
    rules = [y == x + rng.normal(size=x.shape), 2 * z == -2 * y, z >= -1.5, z[1:, 0] == z[:-1, 0]]
    return cost_of(rng, y) + cost_of(rng, z) + cp.sum(z), rules


def fixed(rng, x):
    y = cp.Variable(x.shape)
    return cost_of(rng, x - y) + cost_of(rng, y), [cp.multiply(rng.uniform(1, 2, x.shape), y) == 0.3]


def defined(rng, x):
    trade, residual = cp.Variable((NODES - 1, SIZE)), cp.Variable(NODES)
    rules = [x[1:] == x[:-1] + trade, cp.abs(trade) <= 0.4, residual == x @ rng.normal(size=SIZE) - 1]
    return cost_of(rng, trade) + cost_of(rng, residual) + cp.sum(trade), rules


def balances(rng, x):
    cash = cp.Variable(NODES)
    rules = [cash[0] == 1, cash[1:] == cash[:-1] - cp.sum(x[1:] - x[:-1], axis=1)]
    return rng.normal(0, 0.3, NODES) @ cash, rules


def redundant(rng, x):
    return 0, [x >= -1, x <= 0.5, x @ rng.uniform(-1, 1, SIZE) <= SIZE, cp.sum(x) <= 1]


def constants(rng, x):
    mask = 1.0 * (rng.random(x.shape) < 0.5)
    mask[0] = 0
    return cp.sum(cp.huber(cp.multiply(mask, x) - 2)) + cp.norm1(0 * x[0] - 1), [cp.multiply(mask, x) <= 0.5]


def far(rng, x):
    return 0, [x <= 1e9, cp.sum(x) <= 1e30, cp.norm(x[1:] - x[:-1], axis=1) <= 1e9, cp.sum_squares(x) <= 1e18]


PLANTS = {
    "DuplicateRows": duplicates,
    "PairedInequalities": pairs,
    "CopiedVariables": copies,
    "FixedVariables": fixed,
    "DefinedVariables": defined,
    "Balances": balances,
    "RedundantRows": redundant,
    "ConstantRows": constants,
    "FarLimits": far,
}
KINDS = {kind.__name__: kind for kind in (*chain.REDUCTIONS, FarLimits)}


def generated(seed, *plants):
    rng, x = np.random.default_rng(seed), cp.Variable((NODES, SIZE))
    cost, rules = cp.sum_squares(x - rng.normal(size=x.shape)) + cost_of(rng, x), [cp.sum(x[:, -1]) <= 2]
    for plant in plants:
        more, others = plant(rng, x)
        cost, rules = cost + more, rules + others
    return cp.Problem(cp.Minimize(cost), rules)


@pytest.mark.parametrize("algorithm", ["single", "admm"])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", KINDS)
def test_a_reduction_restores_every_value_and_dual(monkeypatch, capsys, name, seed, algorithm):
    monkeypatch.setattr(chain, "REDUCTIONS", [KINDS[name]] * (name != "FarLimits"))
    problem = generated(seed, PLANTS[name])
    problem.solve(method="cvxlap", algorithm=algorithm, verbose=True)
    said = removed(capsys)
    assert KINDS[name].name in said and "undone" not in said
    assert_solved(problem)


@pytest.mark.filterwarnings("ignore:.*(cannot be met|infeasible)")
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    st.integers(0, 10**6), st.sets(st.sampled_from(sorted(set(PLANTS) - {"PairedInequalities"})), min_size=2)
)
def test_they_compose(seed, names):
    problem = generated(seed, *(PLANTS[name] for name in sorted(names)))
    problem.solve(method="cvxlap", algorithm="single")
    if problem.status == "infeasible":
        assert without_far_limits(problem).solve(cp.CLARABEL) == np.inf
    else:
        assert_solved(problem)


def test_a_state_of_a_recursion_stays(capsys):
    state, steps = cp.Variable(41), cp.Variable(40)
    rules = [state[1:] == state[:-1] + steps]
    cost = cp.sum_squares(state - np.arange(41) % 5) + cp.norm1(steps) + cp.sum_squares(steps)
    problem = cp.Problem(cp.Minimize(cost), rules)
    problem.solve(method="cvxlap", algorithm="admm", verbose=True)
    assert "defined variables (40)" in removed(capsys)
    assert sum(problem.solver_stats.extra_stats.kernels.values()) == 41
    assert_solved(problem)


@pytest.mark.parametrize("algorithm", ["single", "admm"])
def test_a_small_difference_of_large_columns_holds_to_its_own_terms(algorithm):
    rng, x, step = np.random.default_rng(0), cp.Variable((20, 3)), cp.Variable((19, 3))
    cost = cp.sum_squares(x - rng.uniform(100, 3000, 3) - rng.normal(size=x.shape))
    rules = [step == x[1:] - x[:-1], cp.sum(cp.abs(step), axis=1) <= 0.01]
    cp.Problem(cp.Minimize(cost), rules).solve(method="cvxlap", algorithm=algorithm)
    assert np.abs(step.value).sum(axis=1).max() == pytest.approx(0.01, rel=2e-6)
