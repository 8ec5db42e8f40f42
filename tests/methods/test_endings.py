"""Runs that have no solution to end at, or that are cut short of it."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from twins import chain, single_problem, solve_and_compare

from cvxlap import Block, Problem
from cvxlap.kernels.composite import CompositeKernel

pytestmark = pytest.mark.filterwarnings("ignore:Stopped at", "ignore:The solution may be inaccurate")

CURVES = {"poisson": lambda u: 1e-3 * cp.exp(u), "logistic": cp.logistic, "hinge": lambda u: cp.pos(u) ** 2}


def tilted(curve, seed, slopes):
    """With a negative slope, a sample's loss falls for ever as its fit does."""
    rng = np.random.default_rng(seed)
    features, y = rng.normal(size=(10, 20)), slopes(rng.normal(size=10))
    x = [cp.Variable(20) for _ in range(3)]
    return [Block(v, cp.sum(CURVES[curve](features @ v) - cp.multiply(y, features @ v))) for v in x]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("curve", CURVES)
def test_a_curved_loss_that_falls_for_ever_is_unbounded(curve, seed):
    problem = Problem(tilted(curve, seed, lambda y: y), chain(3))
    assert problem.solve(max_iters=1000) == -np.inf
    assert problem.status == "unbounded"


@pytest.mark.parametrize("curve", CURVES)
def test_the_same_loss_with_slopes_that_it_can_match_is_not(curve):
    blocks = tilted(curve, 2, lambda y: 0.1 + 0.2 * np.abs(y).clip(max=3))
    problem = Problem(blocks, chain(3))
    assert problem.solve() == pytest.approx(single_problem(blocks, chain(3)).solve(cp.CLARABEL), rel=1e-6)
    assert problem.status == "optimal"


def precision_blocks(covariances, **attributes):
    variables = [cp.Variable(covariance.shape, **attributes) for covariance in covariances]
    return [Block(x, cp.trace(s @ x) - cp.log_det(x)) for x, s in zip(variables, covariances, strict=True)]


SINGULAR = {
    "a_copied_feature": np.ones((2, 2)),
    "a_constant_feature": np.diag([1.0, 0, 2]),
    "too_few_samples": np.cov(np.random.default_rng(0).normal(size=(4, 3))),
}


@pytest.mark.parametrize("strength", [1e-2, 1, 1e3])
@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_covariance_has_no_optimum(name, strength):
    blocks = precision_blocks([(node + 1) * SINGULAR[name] for node in range(3)], symmetric=True)
    problem = Problem(blocks, chain(3), strength=strength)
    problem.solve(max_iters=500)
    assert problem.status != "optimal"


def test_covariances_that_are_singular_in_different_ways_have_one():
    covariances = [np.outer(axis, axis) for axis in ([1.0, 1], [1, -1], [0, 1])]
    solve_and_compare(precision_blocks(covariances, symmetric=True), duals=False)


def flung(seed):
    """A stiff chain of limited, kinked fits, on which ADMM's objective rises and falls."""
    rng, blocks = np.random.default_rng(seed + 1), []
    for _ in range(4):
        x, excess = cp.Variable(4), cp.Variable(6)
        misfit = rng.normal(size=(6, 4)) * [1e-2, 1, 1, 1e2] @ x - rng.normal(size=6)
        blocks.append(Block(x, cp.sum(excess), [excess >= misfit, excess >= -misfit, cp.sum(x) == 1]))
    return blocks, Problem(blocks, chain(4), strength=1e3)


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_run_that_is_cut_short_gives_its_best_point(sweeps_alone, seed):
    _, whole = flung(seed)
    whole.solve()
    seen = whole.history.objective
    worse = np.flatnonzero(seen > 1.1 * np.minimum.accumulate(seen))
    assert len(worse)
    for sweeps in worse[[0, len(worse) // 2, -1]] + 1:
        (blocks, problem), records = flung(seed), []
        problem.solve(max_iters=int(sweeps), callback=records.append)
        assert (problem.status, len(records)) == ("user_limit", sweeps)
        assert problem.value == records[-1].objective == problem.history.objective[-1]
        assert problem.value <= seen[:sweeps].min() * (1 + 1e-4)
        single = single_problem(blocks, chain(4), 1e3)
        assert single.objective.value == pytest.approx(problem.value)
        assert max(constraint.violation().max() for constraint in single.constraints) < 1e-6


def test_so_does_one_that_is_interrupted(sweeps_alone):
    _, problem = flung(0)
    seen = []

    def interrupt_when_worse(record):
        seen.append(record.objective)
        if record.objective > 1.1 * min(seen):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        problem.solve(callback=interrupt_when_worse)
    assert problem.value == pytest.approx(min(seen), rel=1e-4)


@pytest.mark.parametrize("sweeps", [3, 10])
def test_short_runs_in_a_row_reach_the_solution(sweeps):
    blocks, problem = flung(1)
    for _ in range(1500 // sweeps):
        if problem.solve(max_iters=sweeps) and problem.status == "optimal":
            break
    assert problem.value == pytest.approx(single_problem(blocks, chain(4), 1e3).solve(cp.CLARABEL), rel=1e-4)


@pytest.mark.parametrize("strength", [1e-3, 100, 1e4])
def test_a_logarithm_that_nothing_holds_back_is_unbounded(strength):
    x = [cp.Variable(2) for _ in range(3)]
    blocks = [Block(v, cp.square(v[1] - node) - cp.log(v[0])) for node, v in enumerate(x)]
    assert Problem(blocks, chain(3), strength=strength).solve(max_iters=2000) == -np.inf


@pytest.mark.parametrize("price", [1e-3, 1e-7])
def test_one_with_a_faint_price_is_not(price):
    blocks = [Block(v, price * v - cp.log(v)) for v in (cp.Variable() for _ in range(3))]
    problem = Problem(blocks, chain(3))
    problem.solve()
    assert problem.status == "optimal"
    assert np.asarray(problem.solution) == pytest.approx(1 / price, rel=1e-3)


@pytest.mark.parametrize("strength", [1, 1e4])
@pytest.mark.parametrize("seed", range(3))
def test_a_faint_slope_along_a_valley_is_never_optimal(seed, strength):
    rng = np.random.default_rng(seed)
    features, slopes = rng.normal(size=(6, 3)).T, 5e-5 * rng.normal(size=(3, 6))
    x = [cp.Variable(6) for _ in range(3)]
    blocks = [Block(v, cp.sum_squares(features @ v - 100 * k) - slopes[k] @ v) for k, v in enumerate(x)]
    problem = Problem(blocks, chain(3), strength=strength)
    assert problem.solve(max_iters=1600) < 6e4  # Without the slopes, no point costs more than that.
    assert problem.status != "optimal"


def test_a_kernel_that_is_stuck_far_out_cannot_erase_the_best_point(sweeps_alone, monkeypatch):
    prox, stuck = CompositeKernel.prox, {}

    def sticking(kernel, v, alpha, tolerance):
        outcome = prox(kernel, v, alpha, tolerance)
        stuck[kernel] = stuck.get(kernel, 0) + 1
        return replace(outcome, x=np.full(len(v), 1e3), objective=1e30) if stuck[kernel] > 3 else outcome

    monkeypatch.setattr(CompositeKernel, "prox", sticking)
    x = [cp.Variable(2) for _ in range(3)]
    blocks = [Block(v, cp.sum(cp.exp(np.tri(2) @ v)) - (k + 1) * v[0] - v[1] / 2) for k, v in enumerate(x)]
    problem = Problem(blocks, chain(3))
    assert problem.solve(max_iters=200) < 10
    assert problem.status != "optimal"
