"""A change to a Parameter is noticed wherever it sits, and costs no new compile when it is DPP."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from twins import assert_agrees, assert_same, chain, nearest, single_problem, smoothed, targets, written

import cvxlap

pytestmark = pytest.mark.both_ways


def vector(rng):
    return rng.uniform(0.1, 1, 3)


def scalar(rng):
    return rng.uniform(0.3, 1)


def definite(rng):
    root = rng.normal(size=(3, 3))
    return root @ root.T


# Each is a Parameter's attributes, a draw of its value, and a term and constraints that use it.
DPP = {
    "linear": ({}, vector, lambda x, p: (p @ x, [x >= -0.1])),
    "target": ({}, vector, lambda x, p: (cp.norm(x - p), [])),
    "weight": ({"nonneg": True}, scalar, lambda x, p: (p * cp.norm1(x), [])),
    "cone_weight": ({"nonneg": True}, scalar, lambda x, p: (p * cp.norm(x), [])),
    "constant": ({}, scalar, lambda x, p: (p, [])),
    "limit": ({}, scalar, lambda x, p: (0, [cp.norm(x) <= p, cp.sum(x) == p / 2])),
    "matrix": ({}, definite, lambda x, p: (cp.sum_squares(p @ x), [p[0] @ x <= -1])),
    "symmetric": ({"symmetric": True}, definite, lambda x, p: (cp.norm(p @ x - 1), [])),
    "huber_width": ({"nonneg": True}, scalar, lambda x, p: (cp.sum(cp.huber(3 * x, p)), [])),
    "bounds": ({}, scalar, lambda x, p: (0, [x == cp.Variable(3, bounds=[p, 2])])),
}
NOT_DPP = {
    "product": ({"nonneg": True}, scalar, lambda x, p: (p * cp.sum_squares(x - p), [])),
    "product_in_a_cone": ({"nonneg": True}, scalar, lambda x, p: (p * cp.norm(x - p), [])),
    "quotient": ({"pos": True}, scalar, lambda x, p: (cp.norm(x) / p, [])),
    "covariance": ({"PSD": True}, definite, lambda x, p: (cp.quad_form(x, p), [])),
    "function": ({}, vector, lambda x, p: (cp.exp(p) @ x, [cp.norm(cp.multiply(p**2, x)) <= 0.1])),
}


def parametrized(attributes, draw, use):
    rng = np.random.default_rng(3)
    value = draw(rng)
    parameter = cp.Parameter(np.shape(value), value=value, **attributes)

    def write(rng):
        x = cp.Variable(3)
        term, constraints = use(x, parameter)
        return x, cp.sum_squares(x - rng.normal(size=3)) + term, constraints

    blocks = written(write, 2)
    problem = cvxlap.Problem(blocks, chain(2))
    problem.solve()
    parameter.value = draw(rng)
    return problem, blocks


@pytest.fixture
def compiles(monkeypatch):
    """One entry each time that CVXPY compiles a problem."""
    calls, apply = [], SolvingChain.apply
    monkeypatch.setattr(SolvingChain, "apply", lambda *a, **k: calls.append(1) or apply(*a, **k))
    return calls


@pytest.mark.parametrize("kind", DPP)
def test_dpp_blocks_are_not_compiled_again(kind, compiles):
    problem, blocks = parametrized(*DPP[kind])
    compiles.clear()
    problem.solve()
    assert not compiles
    assert_agrees(problem, single_problem(blocks, chain(2)))
    assert compiles


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", NOT_DPP)
def test_other_blocks_are_still_right(kind):
    problem, blocks = parametrized(*NOT_DPP[kind])
    problem.solve()
    assert_agrees(problem, single_problem(blocks, chain(2)))


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm])
def test_a_value_changed_in_place(loss):
    x, p = cp.Variable(2), cp.Parameter(2, value=np.array([1.0, 2]))
    problem = cvxlap.Problem([cvxlap.Block(x, loss(x - p))])
    problem.solve()
    p.value[0] = -4
    problem.solve()
    assert_same(x.value, np.array([-4, 2]))


@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
def test_a_sparse_parameter():
    where = ([0, 1, 1], [0, 0, 1])
    x, p = cp.Variable(2), cp.Parameter((2, 2), sparsity=where)
    problem = cvxlap.Problem([cvxlap.Block(x, cp.sum_squares(p @ x - 1))])
    for entries in ([1.0, 2, 3], [2.0, 0, -1]):
        p.value_sparse = sp.coo_array((entries, where), (2, 2))
        problem.solve()
        assert_same(x.value, np.linalg.solve(p.value_sparse.toarray(), np.ones(2)))


@pytest.mark.parametrize("solver", [None, "OSQP", "SCS"])
def test_limits_that_cross_and_uncross(solver):
    x, y, floor = cp.Variable(2), cp.Variable(2), cp.Parameter(value=0.5)
    blocks = [cvxlap.Block(x, cp.sum_squares(x), [x >= floor, x <= 1]), cvxlap.Block(y, cp.sum_squares(y))]
    problem = cvxlap.Problem(blocks, chain(2))
    first = problem.solve(solver)
    floor.value = 2
    with pytest.warns(UserWarning, match="Node 0"):
        assert problem.solve(solver) == np.inf
    floor.value = 0.5
    assert problem.solve(solver) == pytest.approx(first)


@pytest.mark.parametrize("loss", [cp.norm1, cp.norm, cp.sum_squares])
def test_a_weight_that_passes_through_zero(loss):
    weight = cp.Parameter(nonneg=True)
    blocks = [cvxlap.Block(b.variable, b.objective + weight * loss(b.variable)) for b in nearest(targets(2))]
    problem = cvxlap.Problem(blocks, chain(2))
    for weight.value in (0.0, 0.3, 0.0):
        problem.solve()
        assert_agrees(problem, single_problem(blocks, chain(2)))


@pytest.mark.parametrize("attributes", [{}, {"nonneg": True}])
def test_strength(attributes):
    data, strength = targets(), cp.Parameter(**attributes)
    problem = cvxlap.Problem(nearest(data), chain(4), strength=strength)
    for strength.value in (1.0, 0.0, 300.0, 0.01):
        problem.solve()
        assert_same(np.asarray(problem.solution), smoothed(data, chain(4), strength.value))
    problem.strength = 2
    problem.solve()
    assert_same(np.asarray(problem.solution), smoothed(data, chain(4), 2))


def test_a_small_change_is_solved_warm():
    data = targets(12)
    p, x = cp.Parameter(data.shape, value=data), cp.Variable(data.shape)
    problem = cvxlap.Problem(cvxlap.Stack(x, cp.sum_squares(x - p) / 2), chain(12))
    problem.solve()
    cold = problem.solver_stats.num_iters
    p.value = data + 1e-3 * targets(12, seed=1)
    problem.solve()
    assert problem.solver_stats.num_iters < cold
    assert_same(x.value, smoothed(p.value, chain(12)), 1e-4)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.no_single
def test_a_factor_model_follows_small_and_large_changes(shared):
    """The low-rank kernel takes a shortcut after small moves, and one product for shared rows."""
    rng = np.random.default_rng(0)
    returns, loadings = cp.Parameter(40, value=rng.normal(0.03, 0.05, 40)), rng.normal(size=(4, 3, 40))
    blocks = []
    for exposure in loadings[[0] * 4] if shared else loadings:
        x = cp.Variable(40)
        cost = cp.sum_squares(exposure @ x) + 0.1 * cp.sum_squares(x) + 0.01 * cp.sum(cp.neg(x)) - returns @ x
        blocks.append(cvxlap.Block(x, cost, [cp.sum(x) == 1, cp.abs(x) <= 0.2, x[:5] @ np.ones(5) <= 0.1]))
    problem = cvxlap.Problem(blocks, chain(4), strength=0.3)
    for change in (0, 0.01, 5, 0.001):
        returns.value = returns.value * rng.normal(1, change, 40)
        problem.solve()
        assert problem.solver_stats.kernels == {"low-rank": 4}
        assert_agrees(problem, single_problem(blocks, chain(4), 0.3))
