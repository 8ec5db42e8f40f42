"""Coordinate descent on many tiny blocks, and the dense kernel that finishes for it."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from twins import assert_agrees, assert_same, chain, no_warnings, solve_and_compare, written

from benchmarks import decomposed, references, workloads
from cvxlap import Block, Problem, Stack
from cvxlap.kernels import routing
from cvxlap.kernels.active_set import descent, swarm
from cvxlap.kernels.active_set.swarm import SwarmKernel

pytestmark = pytest.mark.usefixtures("sweeps_alone")


@pytest.fixture
def swarms(monkeypatch):
    """Any number of nodes will do. It gives the kernels that have started."""
    started, build = [], swarm.SwarmRecipe.build
    monkeypatch.setattr(routing, "SWARM_FEWEST_NODES", 1)
    monkeypatch.setattr(swarm.SwarmRecipe, "build", lambda *given: started.append(1) or build(*given))
    return started


def fit(loss, rest=lambda x, rng: (0, []), rows=7, units=(1, 1, 1, 1), shift=0):
    def write(rng):
        x, count = cp.Variable(4), rows + rng.integers(3)
        penalty, constraints = rest(x, rng)
        scores = (rng.normal(size=(count, 4)) + shift) * units @ x
        return x, cp.sum(loss(scores, rng.poisson(2, count))) + penalty, constraints

    return write


def squares(scores, y):
    return cp.square(scores - y)


def with_a_form(x, rng):
    root = rng.normal(size=(4, 4))
    return cp.quad_form(x, root @ root.T) + cp.sum_squares(x - 3), []


def multinomial(rng):
    x = cp.Variable((3, 2))
    scores, labels = rng.normal(size=(8, 3)) @ x, np.eye(2)[rng.integers(2, size=8)]
    return x, cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.vdot(labels, scores) + cp.sum_squares(x) / 10


BLOCKS = {
    "lasso": fit(squares, lambda x, rng: (2 * cp.norm1(x), [])),
    "too few rows": fit(squares, lambda x, rng: (cp.norm1(x) / 2, []), rows=1),
    "unlike bounds and kinks": fit(
        squares,
        lambda x, rng: (cp.norm1(x - rng.normal(size=4)) + cp.sum(cp.pos(x)), [x <= rng.random(4) / 2]),
    ),
    "mixed units": fit(squares, lambda x, rng: (0, [x >= 0]), units=(1e-2, 1, 10, 100)),
    "correlated": fit(squares, lambda x, rng: (cp.norm1(x), []), shift=10),
    "a quadratic form": fit(squares, with_a_form),
    "a form alone": lambda rng: (x := cp.Variable(4), with_a_form(x, rng)[0], [x <= 0.2]),
    "logistic": fit(
        lambda u, y: cp.logistic(u) - cp.multiply(y > 1, u), lambda x, rng: (cp.norm1(x) / 5, [])
    ),
    "poisson": fit(lambda u, y: cp.exp(u) - cp.multiply(30 * y, u), lambda x, rng: (cp.sum_squares(x), [])),
    "huber": fit(lambda u, y: cp.huber(u - y, 0.2), lambda x, rng: (0, [x >= -0.3])),
    "multinomial": multinomial,
}


@pytest.mark.parametrize("strength", [0.01, 30])
@pytest.mark.parametrize("kind", BLOCKS)
def test_it_agrees_with_a_single_solve(kind, strength, swarms):
    solve_and_compare(written(BLOCKS[kind], 6), strength=strength)
    assert swarms


@pytest.mark.parametrize("kind", ["lasso", "logistic"])
def test_the_dense_kernel_finishes_what_it_leaves(kind, swarms, monkeypatch):
    monkeypatch.setattr(descent, "_MOST_PASSES", 1)
    monkeypatch.setattr(swarm, "_SMOOTH_STEPS", 1)
    solve_and_compare(written(BLOCKS[kind], 6))
    assert swarms


def test_nodes_without_a_solution_are_named(swarms):
    x, floor = [cp.Variable(2) for _ in range(4)], cp.Parameter(value=2.0)
    blocks = [Block(v, cp.square(cp.sum(v) - 1), [v <= 1, v >= floor * (k % 2)]) for k, v in enumerate(x)]
    problem = Problem(blocks, chain(4))
    with pytest.warns(UserWarning, match="Nodes 1, 3: the block's constraints are infeasible"):
        assert problem.solve() == np.inf
    floor.value = 0.0
    assert problem.solve() == pytest.approx(0, abs=1e-9)
    assert swarms


def test_new_prices(swarms):
    rng = np.random.default_rng(0)
    x, price = cp.Variable((9, 3)), cp.Parameter(3, value=np.zeros(3))
    scores = cp.sum(cp.multiply(rng.normal(size=(45, 3)), x[np.arange(45) % 9]), axis=1)
    objective, bound = cp.sum_squares(scores - 1) + cp.sum(x @ price), x >= -0.1
    problem = Problem(Stack(x, objective, [bound]), chain(9, 0.3))
    single = cp.Problem(cp.Minimize(objective + 0.15 * cp.sum_squares(cp.diff(x))), [bound])
    for price.value in rng.normal(size=(2, 3)):
        problem.solve()
        assert_agrees(problem, single)
    assert len(swarms) == 1


@pytest.mark.parametrize("loss", ["lasso", "logistic"])
def test_a_stack_that_is_large_enough_gets_it(loss, monkeypatch):
    calls, minimize = [], SwarmKernel.minimize
    monkeypatch.setattr(SwarmKernel, "minimize", lambda *given: calls.append(1) or minimize(*given))
    monkeypatch.setattr(swarm, "_BATCH_CELLS", 2e4)  # Several batches, which share their index arrays.
    data = workloads.regression(loss, side=25, features=4, samples=6, even=loss == "lasso")
    model = decomposed.regression(data)
    with no_warnings():
        model.problem.solve()
    assert_same(model.answer(), references.regression(data), 1e-4)
    assert model.problem.value == pytest.approx(data.objective(model.answer()), rel=1e-12)
    assert len(calls) > model.problem.solver_stats.num_iters


def test_the_data_is_left_as_it_was():
    rng = np.random.default_rng(0)
    features, x = rng.normal(size=(1500, 3)) * (rng.random((1500, 3)) < 0.95), cp.Variable((500, 3))
    scores = cp.sum(cp.multiply(constant := cp.Constant(features), x[np.arange(1500) % 500]), axis=1)
    problem = Problem(Stack(x, cp.sum_squares(scores - 1)), sp.eye_array(500, k=1) + sp.eye_array(500, k=-1))
    problem.solve()
    np.testing.assert_array_equal(constant.value, features)
    assert problem.check().ok


@pytest.mark.parametrize("strength", [1e-9, 1e-5])
def test_a_faint_coupling_settles_what_the_data_leaves_free(strength, swarms):
    rng, count = np.random.default_rng(0), 8
    designs, targets = rng.normal(size=(count, 2, 4)), rng.normal(size=(count, 2))
    x = [cp.Variable(4) for _ in range(count)]
    blocks = [Block(v, cp.sum_squares(a @ v - b) / 2) for v, a, b in zip(x, designs, targets, strict=True)]
    problem = Problem(blocks, chain(count), strength=strength)
    problem.solve()
    steps = np.sqrt(strength) * np.kron(np.diff(np.eye(count), axis=0), np.eye(4))
    stacked = np.vstack([sp.block_diag(designs).toarray(), steps])
    exact = np.linalg.lstsq(stacked, np.append(targets, np.zeros(len(steps))))[0]
    assert problem.status == "optimal" and swarms
    assert_same(np.ravel(problem.solution), exact)
