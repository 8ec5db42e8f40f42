"""The splitting's two forms and its chunks, each against a single solve."""

import os
import signal
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import psutil
import pytest
from twins import assert_agrees, ball_fit, chain, simplex_fit, single_problem, solve_and_compare, written

import cvxlap
from cvxlap.kernels.active_set import dense
from cvxlap.kernels.splitting import cells
from cvxlap.methods.splitting import stiff_ties
from cvxlap.ties import laplacian, link_system, links

pytestmark = pytest.mark.usefixtures("sweeps_alone")

CLIQUE = [(i, j, 1.0) for i in range(6) for j in range(i)]


def spy(owner, name):
    return patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def ridge_fit(rng):
    x = cp.Variable(4)
    return x, cp.sum_squares(rng.normal(size=(6, 4)) @ x - rng.normal(size=6))


def norm_fit(rng):
    x, fit = ridge_fit(rng)
    return x, fit + cp.norm(x)


def fused(blocks, **keywords):
    problem = cvxlap.Problem(blocks, CLIQUE, strength=0.2, edge_cost="l2")
    problem.solve(algorithm="admm", **keywords)
    edges = sum(cp.norm(blocks[i].variable - blocks[j].variable) for i, j, _ in CLIQUE)
    single = single_problem(blocks, [])
    assert_agrees(problem, cp.Problem(single.objective + cp.Minimize(0.2 * edges), single.constraints))


@pytest.mark.parametrize(("strength", "is_stiff"), [(0.05, False), (1e3, True)])
def test_shared_steps_solve_with_the_graph_only_if_it_is_stiff(strength, is_stiff, monkeypatch):
    monkeypatch.setattr(stiff_ties.StiffTies, "at_start", lambda *_: False)  # As on a large graph with fill.
    with spy(laplacian.Laplacian, "solve") as solves:
        problem = solve_and_compare(written(norm_fit, 30), chain(30), strength)
    assert problem.solver_stats.kernels == {"splitting": 30}
    assert solves.called == is_stiff


@pytest.mark.parametrize("executor", ["serial", "threads"])
@pytest.mark.parametrize("algorithm", ["anderson", "admm"])
@pytest.mark.parametrize("write", [simplex_fit, ball_fit])
def test_a_graph_in_many_chunks(write, algorithm, executor, monkeypatch):
    monkeypatch.setattr(laplacian, "CHUNK", 8)
    with spy(laplacian.Laplacian, "gradient_of" if algorithm == "anderson" else "rows_of") as calls:
        solve_and_compare(written(write, 6), CLIQUE, 0.5, algorithm=algorithm, executor=executor, workers=2)
    assert {call.args[1] for call in calls.call_args_list} == {0, 1, 2, 3}


@pytest.mark.parametrize("executor", ["serial", "threads"])
@pytest.mark.parametrize("write", [simplex_fit, ball_fit])
def test_links_in_many_chunks_with_a_factor_for_each_component(write, executor, monkeypatch):
    monkeypatch.setattr(links, "CHUNK", 10)
    monkeypatch.setattr(link_system, "CHUNK", 10)
    with spy(links.Links, "prox") as proxes, spy(link_system._Part, "solve") as solves:
        fused(written(write, 6), executor=executor, workers=2)
    assert len({call.args[1] for call in proxes.call_args_list}) > 2
    assert len({call.args[0] for call in solves.call_args_list}) == 4


@pytest.mark.parametrize("seed", range(3))
def test_quadratic_blocks_under_links_take_affine_steps(seed):
    with spy(dense._DenseKernel, "advance") as steps, spy(dense._DenseKernel, "minimize") as solves:
        fused(written(ridge_fit, 6, seed))
    assert 0 < solves.call_count < steps.call_count / 2


@pytest.mark.parametrize("side", [1, 2, 5, 12])
def test_many_small_inverses_side_by_side(side):
    rng = np.random.default_rng(side)
    units = 10 ** rng.uniform(-4, 4, (50, 1, side))
    roots = rng.normal(size=(50, side + 3, side))
    matrices = (roots * units).mT @ (roots * units)
    cells._side_by_side(matrices)
    np.testing.assert_allclose(matrices * units * units.mT, np.linalg.inv(roots.mT @ roots), atol=1e-9)


def test_workers_that_die_with_their_chunks_change_no_answer():
    blocks, others, killed = written(ball_fit, 6), set(psutil.Process().children()), []

    def kill(record):
        if record.iteration == 2:
            killed.extend(set(psutil.Process().children()) - others)
            for worker in killed:
                os.kill(worker.pid, signal.SIGKILL)

    problem = solve_and_compare(blocks, chain(6), executor="processes", workers=1, callback=kill)
    assert killed and problem.solver_stats.kernels == {"splitting": 6}
