"""A linear term minus `log_det` gets the closed form however it is spelt, and nothing else does."""

import cvxpy as cp
import numpy as np
import pytest
from twins import assert_agrees, assert_same, chain, solve_and_compare

import cvxlap

SAMPLES = np.random.default_rng(0).normal(size=(3, 8, 3))
S = SAMPLES.mT @ SAMPLES / 8
SKEW = np.triu(np.ones((3, 3)), 1) - np.tril(np.ones((3, 3)), -1)

# Each gives the objective and constraints for `trace(s @ x) - log_det(x)`.
SPELLINGS = {
    "trace": lambda x, s: (cp.trace(s @ x) - cp.log_det(x),),
    "trace_reversed": lambda x, s: (-cp.log_det(x) + cp.trace(x @ s),),
    "multiply": lambda x, s: (cp.sum(cp.multiply(s, x)) - cp.log_det(x),),
    "vdot": lambda x, s: (cp.vdot(s, x) - cp.log_det(x.T),),
    "vec": lambda x, s: (s.ravel() @ cp.vec(x, order="F") - cp.log_det(x),),
    "asymmetric_data": lambda x, s: (cp.trace((s + SKEW) @ x) - cp.log_det(x),),
    "scaled": lambda x, s: (8 * (cp.trace(s @ x) - cp.log_det(x)) / 8,),
    "maximize": lambda x, s: (cp.Maximize(cp.log_det(x) - cp.trace(s @ x)),),
    "split": lambda x, s: (
        cp.trace((s - np.eye(3)) @ x) - cp.log_det(x) / 2 + cp.trace(x) - 0.5 * cp.log_det(x),
    ),
    "parameter": lambda x, s: (cp.trace(cp.Parameter((3, 3), PSD=True, value=s) @ x) - cp.log_det(x),),
    "parameter_weight": lambda x, s: (cp.trace(s @ x) - cp.Parameter(nonneg=True, value=1) * cp.log_det(x),),
    "redundant_cone": lambda x, s: (cp.trace(s @ x) - cp.log_det(x), [x >> 0]),
}

NEAR_MISSES = {
    "l1": lambda x, s: (cp.trace(s @ x) - cp.log_det(x) + 0.1 * cp.sum(cp.abs(x)),),
    "shifted": lambda x, s: (cp.trace(s @ x) - cp.log_det(x + np.eye(3)),),
    "doubled": lambda x, s: (cp.trace(s @ x) - cp.log_det(2 * x),),
    "corner": lambda x, s: (cp.trace(s @ x) - cp.log_det(x[:2, :2]), [x >> 0]),
    "equality": lambda x, s: (cp.trace(s @ x) - cp.log_det(x), [x[0, 1] == 0]),
    "floor": lambda x, s: (cp.trace(s @ x) - cp.log_det(x), [x >> 1.2 * np.eye(3)]),
    "ceiling": lambda x, s: (cp.trace(s @ x) - cp.log_det(x), [x << np.eye(3)]),
    "private": lambda x, s: (cp.trace(s @ x) - cp.log_det(x) + cp.Variable(nonneg=True),),
}


def blocks_of(spell, **attributes):
    variables = [cp.Variable((3, 3), **attributes) for _ in S]
    return [cvxlap.Block(x, *spell(x, s)) for x, s in zip(variables, S, strict=True)]


def assert_stationary(x, s, strength, weight=1):
    force = strength * np.array([x[0] - x[1], 2 * x[1] - x[0] - x[2], x[2] - x[1]])
    assert_same(weight * np.linalg.inv(x), s + force, 1e-4)


@pytest.mark.parametrize("attribute", ["symmetric", "PSD"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(spelling, attribute):
    blocks = blocks_of(SPELLINGS[spelling], **{attribute: True})
    problem = cvxlap.Problem(blocks, chain(3), strength=0.7)
    value = problem.solve()
    x = np.array([block.variable.value for block in blocks])
    assert problem.solver_stats.kernels == {"log-det": 3}
    assert_stationary(x, S, 0.7)
    energy = 0.35 * np.sum(np.diff(x, axis=0) ** 2)
    assert value == pytest.approx(np.sum(S * x) - np.linalg.slogdet(x)[1].sum() + energy)
    assert not any(c.dual_value.any() for c in blocks[0].constraints)


@pytest.mark.parametrize("miss", NEAR_MISSES)
def test_near_misses_get_the_right_answer(miss):
    solve_and_compare(blocks_of(NEAR_MISSES[miss], symmetric=True))


@pytest.mark.parametrize(
    "attributes", [{}, {"symmetric": True, "nonneg": True}, {"PSD": True, "bounds": [-1, 1]}]
)
def test_other_attributes_get_the_right_answer(attributes):
    solve_and_compare(blocks_of(SPELLINGS["trace"], **attributes))


def test_weights_that_differ_by_entry():
    solve_and_compare(blocks_of(SPELLINGS["trace"], PSD=True), chain(3, np.abs(SKEW) + SKEW / 2))


@pytest.mark.parametrize("edge_cost", ["l1", "l2"])
@pytest.mark.parametrize("attribute", ["symmetric", "PSD"])
@pytest.mark.parametrize("spelling", ["trace", "asymmetric_data", "redundant_cone", *NEAR_MISSES])
def test_under_other_edge_costs(spelling, attribute, edge_cost):
    blocks = blocks_of({**SPELLINGS, **NEAR_MISSES}[spelling], **{attribute: True})
    x, weights = [block.variable for block in blocks], 0.1 + 0.05 * SKEW
    problem = cvxlap.Problem(blocks, chain(3, weights), edge_cost=edge_cost)
    problem.solve()
    assert (problem.solver_stats.kernels == {"log-det": 3}) == (spelling in SPELLINGS)
    steps = [cp.vec(cp.multiply(weights, x[k + 1] - x[k]), order="C") for k in range(2)]
    objective = sum(block.objective for block in blocks) + sum(cp.norm(d, int(edge_cost[1])) for d in steps)
    constraints = [constraint for block in blocks for constraint in block.constraints]
    assert_agrees(problem, cp.Problem(cp.Minimize(objective), constraints), duals=False)


@pytest.mark.parametrize("weight", [1, 1 + np.eye(3)])
def test_a_stack_with_a_node_without_samples(weight):
    x = cp.Variable((3, 3, 3), symmetric=True)
    objective = sum(cp.trace(S[k] @ x[k]) - cp.log_det(x[k]) for k in (0, 2))
    problem = cvxlap.Problem(cvxlap.Stack(x, objective), chain(3, weight))
    problem.solve()
    assert problem.solver_stats.kernels["log-det"] == 2
    first, middle, last = x.value
    assert_same(middle, (first + last) / 2)
    assert_same(np.linalg.inv(first), S[0] + weight * (first - middle), 1e-4)


def test_a_matrix_in_another_order():
    blocks = blocks_of(
        lambda x, s: (cp.trace(s @ x) - cp.log_det(x[[2, 0, 1]][:, [2, 0, 1]]),), symmetric=True
    )
    assert solve_and_compare(blocks).solver_stats.kernels == {"log-det": 3}


def test_a_node_without_samples():
    blocks = blocks_of(SPELLINGS["trace"], PSD=True)
    x = blocks[1].variable
    blocks[1] = cvxlap.Block(x, 0 * blocks[1].objective)
    problem = cvxlap.Problem(blocks, chain(3))
    problem.solve()
    assert_same(x.value, (problem.solution[0] + problem.solution[2]) / 2)


@pytest.mark.parametrize("strength", [0, 1e-8, 1e8])
def test_the_two_analytic_limits(strength):
    ridge = 0.1 * np.eye(3)
    blocks = blocks_of(lambda x, s: (cp.trace(s @ x) - cp.log_det(x) + 0.1 * cp.trace(x),), symmetric=True)
    problem = cvxlap.Problem(blocks, chain(3), strength=strength)
    problem.solve(max_iters=150)
    covariance = S if strength < 1 else np.tile(S.mean(axis=0), (3, 1, 1))
    assert problem.status == "optimal"
    assert_same(np.asarray(problem.solution), np.linalg.inv(covariance + ridge), 1e-4)


@pytest.mark.filterwarnings("ignore:Stopped at")
def test_too_few_samples_are_never_optimal():
    blocks = blocks_of(lambda x, s: (x[0, 0] + x[1, 1] - cp.log_det(x),), PSD=True)
    assert cvxlap.Problem(blocks).solve() == -np.inf
    problem = cvxlap.Problem(blocks, chain(3))
    problem.solve(max_iters=2000)
    # The objective falls only as a logarithm, so no ray proves that it is unbounded.
    assert problem.status in ("unbounded", "user_limit")


def test_a_stack_with_new_parameter_values():
    x, s, count = cp.Variable((3, 3, 3), symmetric=True), cp.Parameter((3, 3, 3)), cp.Parameter(nonneg=True)
    objective = cp.sum(cp.multiply(s, x)) - count * sum(cp.log_det(x[i]) for i in range(3))
    problem = cvxlap.Problem(cvxlap.Stack(x, objective), chain(3))
    for s.value, count.value in ((S, 1), (S[::-1], 4)):
        problem.solve()
        assert problem.solver_stats.kernels == {"log-det": 3}
        assert_stationary(x.value, s.value, 1, count.value)


def test_settings_may_change_between_solves():
    """Some settings iterate on one triangle, and others on whole matrices."""
    problem = cvxlap.Problem(blocks_of(SPELLINGS["trace"], symmetric=True), chain(3))
    for problem.strength, keywords in (
        (1, {}),
        (2, {"majorizer": np.full(27, 9.0)}),
        (5, {"algorithm": "admm"}),
        (3, {"stopping": "frobenius", "eps_rel": 1e-9}),
        (1, {"solver": cp.SCS}),
        (4, {"majorizer": "spectral", "x0": SAMPLES[:, :3]}),
    ):
        problem.solve(**keywords)
        assert_stationary(np.asarray(problem.solution), S, problem.strength)
