"""Choosing an executor, and the threads behind "threads" and "auto"."""

import gc
import threading
import time
from contextlib import closing
from functools import partial

import pytest
from toy_kernels import At, check_sweep, facts, toy_parts

from cvxlap import limits
from cvxlap.errors import ModelError
from cvxlap.executors import check_choice, default_workers, make_executor
from cvxlap.executors.local.auto import Referee


@pytest.mark.parametrize(
    ("choice", "workers", "remedy"),
    [
        ("thread", None, "Did you mean 'threads'"),
        ("dask", None, "pip install distributed"),
        (None, None, "Choose from 'auto'"),
        *[("auto", workers, "positive integer") for workers in (0, -1, 1.5, True, "2")],
    ],
)
def test_a_bad_choice_gets_a_remedy(choice, workers, remedy):
    with pytest.raises(ModelError, match=remedy):
        check_choice(choice, workers)


def test_the_quota_of_an_enclosing_cgroup_limits_the_workers(tmp_path, monkeypatch):
    (tmp_path / "outer/inner").mkdir(parents=True)
    (tmp_path / "outer/inner/cpu.max").write_text("max 100000\n")
    (tmp_path / "outer/cpu.max").write_text("50000 100000\n")
    (tmp_path / "own").write_text("0::/outer/inner\n")
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "OWN_CGROUPS", tmp_path / "own")
    assert default_workers() == 1


@pytest.mark.parametrize("closes", [True, False])
def test_threads_run_together_and_end_with_their_executor(closes):
    before = set(threading.enumerate())
    parts = toy_parts(3, At("prox", partial(threading.Barrier(3).wait, 30)))
    executor = make_executor("threads", 8)
    executor.load(parts)
    check_sweep(executor, parts)
    assert (executor.name, executor.workers) == ("threads", 3)
    if closes:
        executor.close()
        executor.close()
    else:
        del executor
        gc.collect()
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("options", [{"guess": 1e-6}, {"guess": 1.0, "runs_user_code": True}])
def test_auto_keeps_tiny_work_and_user_code_on_the_calling_thread(options):
    parts = toy_parts(4, At("prox", lambda: time.sleep(0.002) or threading.get_ident()), **options)
    with closing(make_executor("auto", 2)) as executor:
        executor.load(parts)
        check_sweep(executor, parts)
        assert set(facts(executor, "said")) == {threading.get_ident()}
        assert (executor.name, executor.workers) == ("serial", 1)


@pytest.mark.parametrize("guess", [0.0, 1.0])
@pytest.mark.parametrize(
    ("wall", "cpu"),
    [(0.55, 1.05), (0.15, 1.1), (1.05, 1.05), (2.0, 2.6)],
    ids=["two cores", "eight cores", "GIL held", "GIL fought over"],
)
def test_auto_comes_close_to_the_better_choice(guess, wall, cpu):
    """`wall` and `cpu` are a threaded sweep's times, relative to a serial sweep."""
    referee, spent, best = Referee(guess, parts=8), 0.0, 0.0
    for sweep in range(200):
        serial = 0.02 * (1 + 3 * 0.5**sweep)
        times = (wall * serial, cpu * serial) if referee.use_threads else (serial, serial)
        referee.record(*times)
        spent, best = spent + times[0], best + min(wall, 1) * serial
    assert spent < best + 0.15 * 200 * 0.02
