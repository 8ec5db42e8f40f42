"""Whole problems on real workers, through kills and Ctrl-C."""

import gc
import os
import signal
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
from clusters import ENVIRONMENT, command_line_cluster
from models import FAMILIES, assert_matches, build, reference
from toy_kernels import eventually
from twins import assert_same, ball_fit, chain, written

import cvxlap


@pytest.fixture(scope="module")
def cluster():
    with command_line_cluster(workers=2) as cluster:
        yield cluster


@pytest.mark.parametrize("family", FAMILIES)
def test_the_varied_models_on_a_real_scheduler(family, cluster):
    model = build(family, "grid")
    problem = model.problem()
    problem.solve(executor=cluster.client)
    assert problem.solver_stats.executor == "dask"
    assert_matches(model, problem)


def test_the_scheduler_needs_no_cvxlap(cluster):
    cvxlap.Problem(written(ball_fit), chain(3)).solve(executor=cluster.client)
    assert not cluster.client.run_on_scheduler(lambda: "cvxlap" in sys.modules)


@pytest.mark.parametrize("back_end", ["processes", "dask"])
def test_kills_during_setup_and_between_sweeps(back_end, request, tmp_path):
    model, executor = build("mixed", "ring"), back_end
    blocks = model.blocks()

    def build_after_one_death():
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return build("mixed", "ring").blocks()[1]

    blocks[1] = cvxlap.DeferredBlock(blocks[1].shape, build_after_one_death)
    problem, others = cvxlap.Problem(blocks, model.edges), set(psutil.Process().children())
    if back_end == "dask":
        cluster = request.getfixturevalue("cluster")
        cluster.add_worker()
        executor = cluster.client
        executor.wait_for_workers(3, timeout=120)
    killed = []

    def kill_a_worker(record):
        if record.iteration == 4:
            if back_end == "dask":
                pids = executor.run(os.getpid).values()
            else:
                pids = [child.pid for child in set(psutil.Process().children()) - others]
            killed.append(min(pids))
            os.kill(killed[0], signal.SIGKILL)

    value = problem.solve(executor=executor, workers=2, callback=kill_a_worker)
    assert killed
    assert (tmp_path / "died").exists()
    assert (problem.status, value) == ("optimal", pytest.approx(reference(model).value, rel=1e-5))
    assert_same(np.asarray(problem.solution), reference(model).solution)


@pytest.mark.parametrize("executor", ["threads", "processes"])
def test_workers_start_after_a_check_and_end_with_their_problem(executor):
    def alive():
        return {*psutil.Process().children(), *threading.enumerate()}

    before, problem = alive(), cvxlap.Problem(written(ball_fit), chain(3))
    value = problem.check("CLARABEL").single_value
    assert problem.solve(executor=executor, workers=2) == pytest.approx(value)
    del problem
    gc.collect()
    eventually(lambda: alive() <= before)


INTERRUPTED = """
import os, signal, threading, time
import numpy as np
import cvxpy as cp
import cvxlap
from clusters import local_cluster

def interrupt_soon():
    threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()

def press(record):
    # OSQP and SCS install their own handler, which drops a signal that comes just as they finish.
    global pressed
    if record.iteration == 3 or (solver and record.iteration > 3 and record.elapsed > pressed + 1):
        pressed = record.elapsed
        interrupt_soon()

rng = np.random.default_rng(0)
x = [cp.Variable(40) for _ in range(4)]
fits = [cp.sum_squares(rng.normal(size=(50, 40)) @ v - 1) for v in x]
blocks = [cvxlap.Block(v, fit, [v >= 0]) for v, fit in zip(x, fits)]
edges = [(0, 1), (1, 2), (2, 3)]
best = cvxlap.Problem(blocks, edges).to_cvxpy().solve("CLARABEL")

with local_cluster(processes=False) as client:
    ways = [("serial", None), ("serial", "SCS"), ("threads", "SCS"), ("threads", "OSQP")]
    for executor, solver in [*ways, ("processes", None), (client, None)]:
        problem = cvxlap.Problem(blocks, edges)
        how = dict(solver=solver, executor=executor, workers=2)
        try:
            # With no tolerance it can only end by the signal, or by the time limit if that is lost.
            problem.solve(**how, algorithm="mm", eps_rel=0, max_iters=10**9, time_limit=30,
                          warm_start=False, callback=press)
        except KeyboardInterrupt:
            assert problem.status == "user_limit"
            assert np.array_equal(x[2].value, problem.solution[2])
            reached = problem.value
            assert abs(problem.solve(**how) / best - 1) < 1e-6
            assert problem.history.objective[0] <= reached * (1 + 1e-7)
            print("resumed")
        try:
            interrupt_soon()
            time.sleep(30)
        except KeyboardInterrupt:
            print("heard")
"""


def test_a_real_sigint_keeps_the_iterate_and_ctrl_c():
    command = [sys.executable, "-c", INTERRUPTED]
    run = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True, timeout=300)
    heard = [word for word in run.stdout.split() if word in ("resumed", "heard")]
    assert (run.returncode, heard) == (0, ["resumed", "heard"] * 6), run.stderr
