"""Past the limits of size and nesting comes a `ModelError`, and the problem stays usable."""

import subprocess
import sys
from types import SimpleNamespace

import cvxpy as cp
import psutil
import pytest
from clusters import ENVIRONMENT

import cvxlap
from cvxlap import ModelError, limits

TOO_LARGE = """
import itertools, resource
import cvxpy as cp, numpy as np, psutil, scipy.sparse as sp
from cvxlap import *

resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 8 * 10**8,) * 2)
chain = lambda count: list(itertools.pairwise(range(count)))
x, huge = cp.Variable(), cp.Variable((10**6, 10**5))
prox = lambda size: ProxBlock(size, lambda v, alpha: v)
for make in (
    lambda: product(chain(1000), chain(1000), chain(1000)),
    lambda: product(chain(3000), chain(3000)),
    lambda: product(*[chain(2)] * 70),
    lambda: product([(36061000100, 36061000200)]),
    lambda: product(sp.coo_array((10**11, 10**11))),
    lambda: Stack(huge),
    lambda: penalty(huge, [(0, 1)]),
    lambda: prox(10**30),
    lambda: Problem([prox(10**6)] * 10**4),
    lambda: Problem([Block(x, x + cp.sum_squares(huge))]),
    lambda: cp.Problem(cp.Minimize(cp.sum_squares(huge))).solve(method="cvxlap"),
    lambda: Problem([prox(10**4)] * 300, [(*e, [1.0]) for e in itertools.combinations(range(300), 2)]),
    lambda: Problem([prox(1)] * 3, itertools.cycle(chain(3))),
):
    try:
        make()
    except ModelError as error:
        print("estimated" if "GB of memory" in str(error) else error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_what_cannot_fit_is_refused_before_it_is_tried():
    run = subprocess.run([sys.executable, "-c", TOO_LARGE], env=ENVIRONMENT, capture_output=True, text=True)
    assert run.stdout.splitlines() == ["estimated"] * TOO_LARGE.count("lambda:"), run.stderr


def test_the_limit_of_a_container_counts(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / "job/memory.max").write_text(str(psutil.Process().memory_info().rss + 10**8))
    (tmp_path / "own").write_text("0::/job/step\n")
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**12))
    cvxlap.Block(cp.Variable(10**5))
    with pytest.raises(ModelError, match=r"0\.1 GB is free"):
        cvxlap.Block(cp.Variable(10**7))


def test_memory_that_runs_out_during_a_solve_keeps_the_last_solution():
    def run_out(record):
        raise MemoryError

    x = cp.Variable(2)
    problem = cvxlap.Problem(cvxlap.Stack(x, cp.sum_squares(x - [0, 2])), [(0, 1)])
    value = problem.solve()
    with pytest.raises(ModelError, match="does not fit in memory"):
        problem.solve(callback=run_out, warm_start=False)
    assert problem.value == value == pytest.approx(1)


STEPS = {"affine": lambda e, x: 0.999 * e + 0.001, "convex": lambda e, x: cp.maximum(e, x) + 0.001}


def nested(step, count):
    e = x = cp.Variable(2)
    for _ in range(count):
        e = STEPS[step](e, x)
    return x, (cp.sum_squares(e) if step == "affine" else cp.sum(e)) + cp.sum_squares(x)


@pytest.mark.parametrize("step", STEPS)
def test_a_recursion_of_a_hundred_steps_is_solved(step):
    x, cost = nested(step, 100)
    best = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    assert cvxlap.Problem([cvxlap.Block(x, cost)]).solve() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("count", [400, 3000])
def test_a_deeper_one_is_refused_wherever_it_stands(step, count):
    (x, cost), y = nested(step, count), cp.Variable(2)
    for block in (cvxlap.Block(x, cost), cvxlap.Block(x, 0, [cost <= 9])):
        with pytest.raises(ModelError, match=r"'deep'.*nested too deeply.*own Variable"):
            cvxlap.Problem({"flat": cvxlap.Block(y), "deep": block}).solve()
    with pytest.raises(ModelError, match="nested too deeply"):
        cvxlap.Problem([cvxlap.Block(x), cvxlap.Block(y)], links=[cost]).solve()
    with pytest.raises(ModelError, match="nested too deeply"):
        cvxlap.Problem([cvxlap.Block(x, cost)]).check()
