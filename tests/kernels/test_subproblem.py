"""The parametrized subproblem defines a block's update, and every kernel agrees with it."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import (
    assert_same,
    ball_fit,
    chain,
    laplacian_of,
    simplex_fit,
    solve_and_compare,
    solve_tightly,
    written,
)

import cvxlap
from cvxlap.kernels import routing
from cvxlap.kernels.routing import ROUTES
from cvxlap.kernels.splitting import kernel as splitting

pytestmark = pytest.mark.filterwarnings("ignore:Stopped at")


def factor_model(rng):
    x = cp.Variable(30)
    risk = cp.sum_squares(rng.normal(size=(2, 30)) @ x) + cp.sum_squares(x)
    return x, risk - rng.normal(size=30) @ x + 0.3 * cp.sum(cp.neg(x)), [cp.sum(x) == 1]


def risk_limit(rng):
    x, objective, constraints = factor_model(rng)
    return x, objective, [*constraints, cp.norm(x) <= 0.5]


def quantile_fit(rng):
    x = cp.Variable(3)
    residual = rng.normal(size=(12, 3)) @ x - rng.normal(size=12)
    return x, cp.sum(cp.maximum(0.7 * residual, -0.3 * residual)), [x[0] + x[1] >= 0.2]


def logistic_lasso(rng):
    x = cp.Variable(4)
    return x, cp.sum(cp.logistic(rng.normal(size=(9, 4)) @ x)) + 0.3 * cp.norm1(x), [x <= 0.5]


def monotone_fit(rng):
    x = cp.Variable(150)
    rough = sp.eye_array(150) + 0.3 * sp.eye_array(150, k=1)
    return x, cp.sum_squares(rough @ x - rng.normal(size=150).cumsum()), [cp.diff(x) >= 0]


def precision(rng):
    x, samples = cp.Variable((3, 3), symmetric=True), rng.normal(size=(5, 3))
    return x, cp.trace(samples.T @ samples @ x) - 2 * cp.log_det(x), []


def boxed_soft_threshold(rng):
    x = cp.Variable(4)
    objective = cp.sum_squares(x - rng.normal(size=4)) + 0.4 * cp.norm1(x) + cp.sum(cp.pos(x - 0.2))
    return x, objective, [x >= -0.3, x <= 0.5]


KERNELS = {
    "separable": boxed_soft_threshold,
    "low-rank": factor_model,
    "splitting": risk_limit,
    "tall": quantile_fit,
    "dense": logistic_lasso,
    "sparse": monotone_fit,
    "conic": ball_fit,
    "log-det": precision,
}


def test_no_kernel_is_left_out():
    assert {kind.name for kind, _ in ROUTES if isinstance(kind.name, str)} <= set(KERNELS)


@pytest.mark.parametrize("kernel", KERNELS)
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), strength=st.sampled_from([0.05, 1, 30]))
def test_a_kernel_takes_the_subproblems_step(kernel, seed, strength):
    with pytest.MonkeyPatch.context() as patch:
        if kernel == "splitting":
            patch.setattr(splitting, "_QUICK_FINISHER", 0)
        else:  # Some run only as its finishers.
            patch.setattr(routing, "ROUTES", [route for route in ROUTES if not route[0].shares_steps])
        assert_takes_the_step(kernel, seed, strength)


@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), strength=st.sampled_from([0.05, 1, 30]))
def test_coordinate_descent_takes_the_subproblems_step(seed, strength):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(routing, "SWARM_FEWEST_NODES", 1)
        assert_takes_the_step("dense", seed, strength)


@pytest.mark.parametrize("kernel", sorted(KERNELS.keys() - {"separable", "low-rank", "log-det"}))
def test_a_kernel_leaves_its_model_as_it_was(kernel, monkeypatch, sweeps_alone):
    """A full quadratic form is stored just as a dense array would be."""
    monkeypatch.setattr(routing, "ROUTES", [each for each in ROUTES if each[0].name == kernel] + ROUTES[-1:])

    def write(rng):
        x, objective, constraints = KERNELS[kernel](rng)
        root = rng.normal(size=(x.size, x.size))
        return x, objective + cp.quad_form(x, root @ root.T), constraints

    solve_and_compare(written(write, 2), duals=False)


def assert_takes_the_step(kernel, seed, strength):
    blocks = written(KERNELS[kernel], 2, seed)
    problem = cvxlap.Problem(blocks, chain(2), strength=strength)
    problem.solve(algorithm="mm", max_iters=1)
    update = problem.subproblem(1)
    solve_tightly(update)
    expected = [blocks[1].variable.value, *(c.dual_value for c in blocks[1].constraints)]
    problem.solve(algorithm="mm", max_iters=1)
    assert problem.solver_stats.kernels == {kernel: 2}
    assert_same([problem.solution[1], *(c.dual_value for c in blocks[1].constraints)], expected)


@pytest.mark.parametrize("solver", ["OSQP", "SCS", "CLARABEL", "PIQP", "HIGHS"])
def test_the_papers_method_written_by_hand_on_the_subproblems(solver):
    blocks = written(simplex_fit, 2)
    problem = cvxlap.Problem(blocks, chain(2))
    updates, x = [problem.subproblem(node) for node in range(2)], np.zeros((2, 4))
    assert all(update.is_dpp() for update in updates)
    for _ in range(3):
        for update, h, previous in zip(updates, laplacian_of(chain(2), 2) @ x, x, strict=True):
            update.param_dict["h"].value, update.param_dict["x_prev"].value = h, previous
            update.solve(solver)
        x = np.array([block.variable.value for block in blocks])
    problem.solve(algorithm="mm", max_iters=3, warm_start=False)
    assert_same(np.asarray(problem.solution), x)


def test_a_node_of_a_stack():
    x, data = cp.Variable((3, 2)), np.arange(6.0).reshape(3, 2)
    problem = cvxlap.Problem(cvxlap.Stack(x, cp.sum_squares(x - data), [x <= 3], "abc"), [("a", "b")])
    problem.solve()
    update = problem.subproblem("b")
    solve_tightly(update)
    assert update.is_dpp()
    assert_same(x.value[1], problem.solution["b"])


@pytest.mark.parametrize("node", [5, "0", [0]])
def test_an_unknown_node(node):
    with pytest.raises(cvxlap.ModelError, match="not a node"):
        cvxlap.Problem(written(simplex_fit), chain(3)).subproblem(node)
