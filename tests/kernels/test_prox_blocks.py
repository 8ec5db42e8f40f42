"""Blocks given by the user's own proximal operator, convex or not."""

import cvxpy as cp
import numpy as np
import pytest
from twins import assert_same, chain, laplacian_of, nearest, smoothed, targets

from cvxlap import Block, ModelError, Problem, ProxBlock


def near(target, **keywords):
    def prox(v, alpha):
        assert v.shape == alpha.shape == target.shape
        return (target + alpha * v) / (1 + alpha)

    return ProxBlock(target.shape, prox, **{"value": lambda x: np.sum((x - target) ** 2) / 2} | keywords)


def near_a_sign(target):
    return ProxBlock(
        target.shape,
        lambda v, alpha: np.where(target + alpha * v > 0, 1, -1),
        lambda x: np.sum((x - target) ** 2) / 2,
        convex=False,
    )


@pytest.mark.parametrize("algorithm", ["auto", "mm", "admm"])
@pytest.mark.parametrize("shape", [(), (3,), (2, 3)])
def test_mixed_with_blocks(shape, algorithm):
    rng = np.random.default_rng(0)
    data, weights = rng.normal(size=(4, *shape)), rng.uniform(0.5, 2, shape)
    blocks = nearest(data)
    whole = Problem(blocks, chain(4, weights)).to_cvxpy()
    problem = Problem([near(data[0]), blocks[1], near(data[2]), blocks[3]], chain(4, weights))
    value = problem.solve(algorithm=algorithm)
    for entry in np.ndindex(shape):
        best = smoothed(data[:, *entry], chain(4, weights[entry]))
        assert_same(np.asarray(problem.solution)[:, *entry], best)
    assert_same(blocks[3].variable.value, problem.solution[3], 0)
    assert value == pytest.approx(whole.solve())
    assert problem.solver_stats.kernels["prox"] == 2


@pytest.mark.parametrize("strength", [0, 1, 1e4])
@pytest.mark.parametrize("executor", ["serial", "threads"])
def test_without_a_value_function(strength, executor):
    data = targets()
    problem = Problem([near(target, value=None) for target in data], chain(4), strength=strength)
    assert np.isnan(problem.solve(executor=executor))
    assert problem.status == "optimal"
    assert_same(np.asarray(problem.solution), smoothed(data, chain(4), strength))


def test_a_prox_may_overwrite_its_arguments():
    def clip(v, alpha):
        alpha[:] = 0
        return np.clip(v, 1, 2, out=v)

    problem = Problem([ProxBlock(1, clip, lambda x: 0), *nearest(np.zeros((1, 1)))], chain(2))
    assert problem.solve() == pytest.approx(0.25)


@pytest.mark.parametrize("strength", [0, 0.3, 2])
def test_a_nonconvex_problem_descends_to_a_stationary_point(strength):
    data = targets(6)
    blocks = [*map(near_a_sign, data[:5]), *nearest(data[5:])]
    problem = Problem(blocks, chain(6), strength=strength)
    problem.solve(majorizer=4 * strength + 0.1)
    x = np.asarray(problem.solution)
    assert problem.status == "stationary"
    assert np.diff(problem.history.objective).max() <= 1e-12
    force = strength * laplacian_of(chain(6), 6) @ x
    assert_same(x[:5], np.sign(data - force + (4 * strength + 0.1) * x)[:5], 0)
    assert_same(x[5] + force[5], data[5])


@pytest.mark.parametrize("algorithm", ["anderson", "admm"])
def test_methods_that_need_convexity_are_refused(algorithm):
    with pytest.raises(ModelError, match="'mm'"):
        Problem([near_a_sign(np.ones(2))]).solve(algorithm=algorithm)


@pytest.mark.parametrize(
    ("prox", "value", "cause"),
    [
        (lambda v, alpha: 1 / 0, None, "ZeroDivisionError"),
        (lambda v: v, None, "TypeError"),
        (lambda v, alpha: v * np.nan, None, "NaN"),
        (lambda v, alpha: v[:2], None, r"\(3,\)"),
        (lambda v, alpha: None, None, "None"),
        (lambda v, alpha: [v, 0.0], None, "real numbers"),
        (lambda v, alpha: v, lambda x: x, "one number"),
        (lambda v, alpha: v, lambda x: {}["key"], "KeyError"),
    ],
)
def test_a_faulty_function_is_blamed_on_its_node(prox, value, cause):
    problem = Problem({"oak": Block(cp.Variable(3)), "elm": ProxBlock(3, prox, value)}, [("oak", "elm")])
    with pytest.raises(ModelError, match=f"'elm'.*{cause}"):
        problem.solve()


def test_it_has_no_cvxpy_form():
    problem = Problem([*nearest(targets(1)), near(np.ones(3))], chain(2))
    for call in (problem.to_cvxpy, problem.check, lambda: problem.subproblem(1)):
        with pytest.raises(ModelError, match=r"Node 1.*ProxBlock"):
            call()
