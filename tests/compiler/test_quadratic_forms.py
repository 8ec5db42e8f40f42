"""Forms that are singular, badly scaled, or semidefinite only within CVXPY's tolerance."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from twins import assert_same, chain, no_warnings, single_problem, solve_tightly

import cvxlap
from cvxlap import Block, DeferredBlock, Problem, Stack

pytestmark = pytest.mark.both_ways

SIZE = 80
RETURNS = np.random.default_rng(1).normal(size=(SIZE - 2, SIZE)) * np.geomspace(1e-4, 0.1, SIZE)
COVARIANCE = RETURNS.T @ RETURNS / len(RETURNS)
GAINS = np.random.default_rng(2).normal(size=(2, SIZE)) * np.geomspace(1e-4, 0.1, SIZE)
RISKS = {
    "dense": lambda x: cp.quad_form(x, COVARIANCE),
    "sparse": lambda x: cp.quad_form(x, sp.csr_array(COVARIANCE)),
    "parameter": lambda x: cp.quad_form(x, cp.Parameter((SIZE, SIZE), PSD=True, value=COVARIANCE)),
    "sum": lambda x: cp.quad_form(x, cp.Constant(COVARIANCE / 2) + COVARIANCE / 2),
    "negated": lambda x: -cp.quad_form(x, -COVARIANCE),
}
USES = {
    "cost": lambda x, risk: (10 * risk, []),
    "limit": lambda x, risk: (0, [1e3 * risk <= 1]),
    "moving_limit": lambda x, risk: (0, [1e3 * risk <= 1 + x[0]]),
}


def portfolio(risk, use, gain):
    x = cp.Variable(SIZE)
    cost, limits = USES[use](x, risk(x))
    return Block(x, cost + 0.1 * cp.sum_squares(x) - gain @ x, [cp.sum(x) == 1, x >= 0, *limits])


def best(use):
    blocks = [portfolio(lambda x: cp.sum_squares(RETURNS @ x) / len(RETURNS), use, gain) for gain in GAINS]
    return solve_tightly(single_problem(blocks, chain(2), 0.1))


@pytest.mark.parametrize(
    ("risk", "use"),
    [(risk, "cost") for risk in RISKS]
    + [("dense", "limit"), ("sparse", "moving_limit"), ("parameter", "moving_limit")],
)
def test_a_singular_covariance_of_unlike_assets(risk, use):
    with no_warnings():
        problem = Problem([portfolio(RISKS[risk], use, gain) for gain in GAINS], chain(2), strength=0.1)
        assert problem.solve() == pytest.approx(best(use), rel=1e-4)
        assert problem.check(cp.CLARABEL).ok


@pytest.mark.parametrize("form", ["stack", "drop_in", "deferred", "to_cvxpy"])
def test_that_covariance_in_every_form_of_model(form):
    x = cp.Variable((2, SIZE))
    risk = cp.quad_form(cp.vec(x, order="C"), sp.block_diag([COVARIANCE] * 2, format="csr"))
    cost = 10 * risk + 0.1 * cp.sum_squares(x) - cp.sum(cp.multiply(GAINS, x))
    constraints = [cp.sum(x, axis=1) == 1, x >= 0]
    if form == "drop_in":
        value = cp.Problem(cp.Minimize(cost + cvxlap.penalty(x, chain(2), 0.1)), constraints).solve(
            method="cvxlap"
        )
    elif form == "deferred":
        blocks = [
            DeferredBlock(SIZE, lambda gain=gain: portfolio(RISKS["dense"], "cost", gain)) for gain in GAINS
        ]
        value = Problem(blocks, chain(2), strength=0.1).solve()
    else:
        problem = Problem(Stack(x, cost, constraints), chain(2), strength=0.1)
        value = problem.solve() if form == "stack" else solve_tightly(problem.to_cvxpy())
    assert value == pytest.approx(best("cost"), rel=1e-4)


TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
NEARLY = {
    "diagonal": lambda: np.diag([3, -9e-11]),
    "sparse": lambda: sp.csr_array(np.diag([3, -9e-11])),
    "turned": lambda: TURN @ np.diag([3, -9e-11]) @ TURN.T,
    "parameter": lambda: cp.Parameter((2, 2), PSD=True, value=np.diag([3, -5e-9])),
    "wrapped": lambda: cp.psd_wrap(np.diag([3, -1e-7])),
}


@pytest.mark.parametrize("name", NEARLY)
@pytest.mark.parametrize("edges", [[], chain(2)])
@pytest.mark.parametrize("pinned", [False, True])
def test_a_slightly_negative_eigenvalue_counts_as_zero(name, edges, pinned):
    axis = TURN[:, 0] if name == "turned" else np.array([1.0, 0])
    x = [cp.Variable(2) for _ in range(2)]
    blocks = [Block(v, cp.quad_form(v, NEARLY[name]()) - 6 * axis @ v, [v == 2 * axis] * pinned) for v in x]
    problem = Problem(blocks, edges)
    problem.solve(x0=[[1.0, 1.0], [2.0, 3.0]])
    assert problem.status == "optimal"
    assert_same(problem.value, 0.0 if pinned else -6.0, 1e-5)


def test_a_form_in_tiny_units_is_convex():
    x = cp.Variable(2)
    limit = 1e10 * cp.quad_form(x, np.diag([9e-11, -1e-13])) <= x[1]
    problem = Problem([Block(x, cp.square(x[1] - 0.9), [limit, x[0] == 2])])
    assert_same(problem.solve(), (3.6 - 0.9) ** 2, 1e-5)


def test_rounding_in_large_units_is_not_indefiniteness():
    data = 1e5 * np.random.default_rng(0).normal(size=(2, 6))
    x = cp.Variable(6)
    problem = Problem([Block(x, cp.quad_form(x, data.T @ data), [x == 1])])
    assert problem.solve() == pytest.approx(np.sum(data.sum(axis=1) ** 2))


@pytest.mark.parametrize("convert", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("as_limit", [False, True])
def test_an_indefinite_form_names_its_node(convert, as_limit):
    x = cp.Variable(SIZE)
    risk = cp.quad_form(x, convert(COVARIANCE - 5e-9 * np.eye(SIZE)))
    with pytest.raises(cp.DCPError, match="'elm'"):
        Problem({"elm": Block(x, 0, [risk <= 1]) if as_limit else Block(x, risk)})
