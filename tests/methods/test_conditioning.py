"""Badly scaled and nearly flat problems, where a small residual is no sign of a right answer."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg
from twins import chain, single_problem, solve_tightly

import cvxlap
from cvxlap import Block, Problem

pytestmark = pytest.mark.both_ways

NODES, WIDTH, SAMPLES = 12, 5, 15


def collinear_data(kind, seed):
    rng = np.random.default_rng(seed)
    features, targets = rng.normal(size=(NODES, SAMPLES, WIDTH)), rng.normal(size=(NODES, SAMPLES))
    if kind == "year":
        year = rng.uniform(2000, 2020, (NODES, SAMPLES))
        features[..., :3] = year[..., None] ** np.arange(3)
        return features, targets + 0.1 * (year - 2010) ** 2
    features[..., 1] = features[..., 0] + kind * features[..., 1]
    return features, targets


def least_squares(features, targets, strength):
    steps = np.sqrt(strength / 2) * np.kron(np.diff(np.eye(NODES), axis=0), np.eye(WIDTH))
    matrix = np.vstack([scipy.linalg.block_diag(*features), steps])
    right, unit = np.r_[targets.ravel(), np.zeros(len(steps))], np.linalg.norm(matrix, axis=0)
    solution = np.linalg.lstsq(matrix / unit, right, rcond=1e-15)[0] / unit
    return solution.reshape(NODES, WIDTH), np.sum((matrix @ solution - right) ** 2)


@pytest.mark.parametrize("kind", [1e-3, 1e-4, "year"])
@pytest.mark.parametrize(
    ("strength", "solver"), [(0, None), (10, None), (1e5, None), (0, "SCS"), (10, "CLARABEL")]
)
def test_collinear_least_squares(kind, strength, solver):
    features, targets = collinear_data(kind, seed=1)
    x = [cp.Variable(WIDTH) for _ in features]
    blocks = [Block(v, cp.sum_squares(a @ v - b)) for v, a, b in zip(x, features, targets, strict=True)]
    problem = Problem(blocks, chain(NODES), strength=strength)
    solution, value = least_squares(features, targets, strength)
    assert problem.solve(solver) == pytest.approx(value, rel=1e-6)
    assert problem.status == "optimal"
    for found in ([v.value for v in x], np.asarray(problem.solution)):
        assert np.linalg.norm(found - solution) <= 1e-3 * np.linalg.norm(solution)


def test_collinear_blocks_keep_their_duals_parameters_and_private_variables():
    features, targets = collinear_data(1e-3, seed=2)
    price, blocks = cp.Parameter(WIDTH, value=np.zeros(WIDTH)), []
    for a, b in zip(features, targets, strict=True):
        x, shift = cp.Variable(WIDTH), cp.Variable()
        blocks.append(Block(x, cp.sum_squares(a @ x + shift - b) + price @ x, [cp.abs(x) <= 5, x[2] >= 0.1]))
    problem = Problem(blocks, chain(NODES), strength=10)
    for price.value in (np.zeros(WIDTH), np.arange(WIDTH) / 10):
        value = problem.solve()
        duals = [block.constraints[1].dual_value for block in blocks]
        assert value == pytest.approx(solve_tightly(single_problem(blocks, chain(NODES), 10)), rel=1e-6)
        assert duals == pytest.approx([block.constraints[1].dual_value for block in blocks], abs=1e-2)


@pytest.mark.parametrize("limit", [None, 1e4])
def test_a_gentle_common_slope_is_followed(limit):
    costs, x = np.random.default_rng(0).normal(size=(6, 3)), cp.Variable((6, 3))
    objective = cp.sum(cp.multiply(costs - costs.mean(axis=0) + 1e-6, x)) + cvxlap.penalty(x, chain(6))
    problem = cp.Problem(cp.Minimize(objective), [cp.abs(x) <= limit] if limit else [])
    value = problem.solve(method="cvxlap")
    assert value == (pytest.approx(solve_tightly(problem), rel=1e-5) if limit else -np.inf)


@pytest.mark.parametrize("seed", [937, 1057, 20])
@pytest.mark.parametrize("strength", [1, 1e3, 1e6])
def test_nearly_linear_losses_do_not_fling_admm_away(seed, strength):
    rng, blocks = np.random.default_rng(seed), []
    for _ in range(6):
        x, _ = cp.Variable(3), rng.normal(size=3)
        blocks.append(Block(x, cp.sum(cp.huber(rng.normal(size=(5, 3)) @ x - 5 * rng.normal(size=5), 0.1))))
    problem = Problem(blocks, chain(6), strength=strength)
    value = problem.solve(max_iters=600)
    assert problem.status == "optimal"
    assert value == pytest.approx(solve_tightly(single_problem(blocks, chain(6), strength)), rel=1e-5)


RISKS = {
    "norm": lambda x, f, d, limit: cp.norm(cp.hstack([f.T @ x, cp.multiply(d, x)])) <= limit,
    "squares": lambda x, f, d, limit: cp.sum_squares(f.T @ x) + d**2 @ cp.square(x) <= limit**2,
    "form": lambda x, f, d, limit: cp.quad_form(x, f @ f.T + np.diag(d**2)) <= limit**2,
}


@pytest.mark.parametrize("risk", RISKS)
def test_a_risk_limit_in_dollars(risk):
    def plan(wealth):
        rng, blocks = np.random.default_rng(0), []
        loadings, specific = rng.normal(size=(8, 2)) / 10, rng.uniform(0.1, 0.2, 8)
        for returns in rng.normal(0.05, 0.1, (4, 8)):
            x = cp.Variable(8)
            blocks.append(
                Block(x, -returns @ x, [RISKS[risk](x, loadings, specific, wealth / 8), cp.sum(x) == wealth])
            )
        return blocks

    dollars, weights = plan(5e7), plan(1)
    value = Problem(dollars, chain(4), strength=0.2 / 5e7).solve()
    assert value / 5e7 == pytest.approx(solve_tightly(single_problem(weights, chain(4), 0.2)), rel=1e-5)
    duals = [block.constraints[0].dual_value * (1 if risk == "norm" else 5e7) for block in dollars]
    assert np.ravel(duals) == pytest.approx(
        np.ravel([b.constraints[0].dual_value for b in weights]), rel=2e-3
    )


LIKELIHOODS = {
    "counts": lambda x, counts: -counts @ cp.log(x),
    "entropy": lambda x, counts: counts @ x - 0.2 * cp.sum(cp.entr(x)),
    "mixture": lambda x, counts: -counts[1:] @ cp.log(x[1:] + 0.5 * x[:-1]) + cp.sum_squares(x),
}


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize(("strength", "solver"), [(1, None), (1e3, None), (1, "CLARABEL")])
def test_logarithms_near_the_edge_of_their_domain(likelihood, strength, solver):
    blocks = []
    for counts in np.random.default_rng(0).poisson(1.5, (5, 4)):  # Some are zero.
        x = cp.Variable(4)
        blocks.append(Block(x, LIKELIHOODS[likelihood](x, counts), [cp.sum(x) == 1]))
    problem = Problem(blocks, chain(5), strength=strength)
    problem.solve(solver)
    assert problem.status == "optimal" and set(problem.solver_stats.kernels) == {solver or "dense"}
    with np.errstate(all="ignore"):
        solve_tightly(single_problem(blocks, chain(5), strength))
    assert np.asarray(problem.solution) == pytest.approx(
        np.array([b.variable.value for b in blocks]), abs=1e-4
    )


def test_a_shifted_logarithm_is_unbounded_too():
    x = [cp.Variable(2) for _ in range(3)]
    problem = Problem([Block(v, -cp.sum(cp.log1p(v + i))) for i, v in enumerate(x)], chain(3))
    problem.solve(max_iters=150)
    assert problem.status == "unbounded"


def test_an_infinite_value_at_the_prox_is_refused():
    ball = cvxlap.ProxBlock(2, lambda v, alpha: np.clip(v, 1, 2), value=lambda x: np.inf)
    with pytest.raises(cvxlap.ModelError, match=r"Node 0.*infinite"):
        Problem([ball]).solve()


def test_collinear_data_leaves_a_log_det_neighbour_alone():
    features, targets = (part[0] for part in collinear_data(1e-3, seed=0))
    precision, x = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2))
    blocks = [
        Block(precision, cp.trace(precision) - cp.log_det(precision)),
        Block(x, cp.sum_squares(features[:, :4] @ cp.vec(x, order="F") - targets)),
    ]
    value = Problem(blocks, chain(2)).solve()
    assert value == pytest.approx(solve_tightly(single_problem(blocks, chain(2))), rel=1e-5)


@pytest.mark.parametrize("rule", [{"stopping": "frobenius", "eps_rel": 1e-3}, {"eps_abs": 1.0}])
def test_a_loosely_solved_path_does_not_run_away(rule):
    targets = np.random.default_rng(0).normal(3, 1, (8, 2))
    x = cp.Variable(targets.shape)
    problem = Problem(cvxlap.Stack(x, cp.sum_squares(x - targets)), chain(8))
    path = problem.path(np.logspace(-2, 5, 80), algorithm="mm", **rule)
    assert np.abs(np.asarray(path.solutions[-1]) - targets.mean(axis=0)).max() < 0.5
