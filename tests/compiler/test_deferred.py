"""Blocks that are built where they are solved."""

import os
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
from clusters import local_cluster
from twins import assert_same, ball_fit, chain, simplex_fit, single_problem, solve_tightly

import cvxlap
from cvxlap import Block, DeferredBlock, ModelError, Problem


@pytest.fixture(scope="module", params=["auto", "serial", "threads", "processes", "dask"])
def executor(request):
    if request.param != "dask":
        yield request.param
        return
    with local_cluster(processes=False) as client:
        yield client


def test_it_is_built_once_and_reaches_the_optimum(executor, tmp_path):
    def make(seed):
        return Block(*[simplex_fit, ball_fit][seed % 2](np.random.default_rng(seed)))

    def build(seed):
        with open(tmp_path / "builds", "a") as log:
            print(os.getpid(), file=log)
        return make(seed)

    blocks = [make(seed) for seed in range(4)]
    problem = Problem([blocks[0], *(DeferredBlock(4, partial(build, seed)) for seed in (1, 2, 3))], chain(4))
    assert not (tmp_path / "builds").exists()
    value = problem.solve(executor=executor, workers=2)
    path = problem.path([0, 9], executor=executor, workers=2)
    builders = (tmp_path / "builds").read_text().split()
    assert len(builders) == 3 or executor == "auto"
    assert executor != "processes" or str(os.getpid()) not in builders
    assert path.values[1] == pytest.approx(solve_tightly(single_problem(blocks, chain(4), 9)))
    assert value == pytest.approx(solve_tightly(single_problem(blocks, chain(4))))
    assert_same(problem.solution[3], blocks[3].variable.value)
    assert problem.check().ok


def test_what_a_function_closes_over_may_change_between_solves(executor):
    target, other = cp.Parameter(2, value=np.zeros(2)), np.zeros(2)

    def build():
        x = cp.Variable(2)
        return Block(x, cp.norm(x - target))

    problem = Problem([DeferredBlock(2, build), cvxlap.ProxBlock(2, lambda v, alpha: other)])
    for target.value in (np.ones(2), np.array([3.0, -1])):
        other[:] = 2 * target.value
        problem.solve(executor=executor, workers=1)
        assert_same(np.asarray(problem.solution), np.array([target.value, other]))


def test_a_parameter_from_the_driver_keeps_its_identity_on_a_worker():
    # A new worker counts its ids from near the start, so one of these would be taken again.
    shifts = [cp.Parameter(value=0.01, id=number) for number in range(1, 101)]

    def build():
        x = cp.Variable(2)
        return Block(x, cp.norm(x - sum(shifts)))

    problem = Problem([DeferredBlock(2, build)])
    problem.solve(executor="processes", workers=1)
    assert_same(problem.solution[0], np.ones(2))


@pytest.mark.parametrize("weight", [1.0, np.array([[1, 0.2], [0.2, 3]])])
def test_log_det(weight):
    def build(scale):
        x = cp.Variable((2, 2), PSD=True)
        return Block(x, scale * cp.trace(x) + x[0, 1] / scale - cp.log_det(x))

    value = Problem([DeferredBlock((2, 2), partial(build, s)) for s in (1, 3)], chain(2, weight)).solve()
    assert value == pytest.approx(solve_tightly(single_problem([build(1), build(3)], chain(2, weight))))


def second_node(build):
    return Problem({"oak": Block(cp.Variable(2)), "elm": DeferredBlock(2, build)}, [("oak", "elm")])


@pytest.mark.parametrize(
    ("write", "error", "cause"),
    [
        (lambda x: 1 / 0, ModelError, "ZeroDivisionError"),
        (lambda x: x, ModelError, "must return a Block"),
        (lambda x: Block(cp.Variable(3)), ModelError, "shape"),
        (lambda x: Block(x, -cp.norm(x)), cp.DCPError, "DCP"),
        (lambda x: Block(x, cp.norm(x - np.nan)), ModelError, "NaN"),
        (lambda x: Block(x, cp.Parameter(2) @ x), ModelError, "no value"),
        (lambda x: Block(cp.Variable(2, boolean=True)), ModelError, "integer"),
    ],
)
def test_a_faulty_build_is_blamed_on_its_node(write, error, cause):
    with pytest.raises(error, match=f"'elm'.*{cause}"):
        second_node(lambda: write(cp.Variable(2))).solve()


def test_an_infeasible_one_is_named():
    problem = second_node(lambda: Block(x := cp.Variable(2), 0, [x >= 1, x <= 0]))
    with pytest.warns(UserWarning, match="'elm'"):
        assert problem.solve() == np.inf
