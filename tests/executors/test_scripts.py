"""Executors in a user's own interpreter: real signals, unguarded scripts and other libraries' workers."""

import os
import platform
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest
from clusters import ENVIRONMENT
from toy_kernels import eventually

PRELUDE = """
import os, signal, threading, time
from cvxlap.executors import make_executor
from toy_kernels import At, check_sweep, toy_parts

def solve(executor, hook=str, count=2):
    parts = toy_parts(count, hook)
    executor.load(parts)
    check_sweep(executor, parts)
"""


@contextmanager
def script(tmp_path, body):
    path = tmp_path / "script.py"
    path.write_text(PRELUDE + body)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-u", str(path)]
    with subprocess.Popen(command, env=ENVIRONMENT, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def output(process):
    """This returns only when the workers are gone too, since they share the pipes."""
    out, err = process.communicate(timeout=120)
    assert (process.returncode, err) == (0, "")
    return out.split()


INTERRUPTED = """
import gc
from clusters import local_cluster

def slow():
    os.write(1, b"running\\n")
    time.sleep(0.1)

with local_cluster(processes=False) as client:
    gc.disable()  # Python drops a Ctrl-C that lands in the callback that Dask gives the collector.
    for choice in ("serial", "threads", "processes", client):
        executor = make_executor(choice, 2)
        try:
            solve(executor, At("prox", slow), count=2000)
        except KeyboardInterrupt:
            solve(executor)
            print("resumed")
        executor.close()
"""


def test_ctrl_c_stops_every_executor_and_leaves_it_usable(tmp_path):
    with script(tmp_path, INTERRUPTED) as process:
        for _ in range(4):
            assert process.stdout.readline() == "running\n"
            os.killpg(process.pid, signal.SIGINT)  # As a terminal does: the workers get it too.
            lines = [process.stdout.readline()]
            while lines[-1] == "running\n":
                lines.append(process.stdout.readline())
            assert lines[-1] == "resumed\n" and len(lines) < 200
        output(process)


EMBEDDED = """
import joblib
from pathos.helpers import mp

def nested():
    solve(make_executor("processes", 1), lambda stage: stage)
    print("solved", flush=True)

print("once")
daemon = mp.get_context("fork").Process(target=nested, daemon=True)
daemon.start()
left_open = make_executor("processes", 1)
solve(left_open, lambda stage: stage)
joblib.Parallel(n_jobs=2)([joblib.delayed(nested)()])
daemon.join()
"""


def test_processes_start_from_an_unguarded_script_joblib_and_a_daemon(tmp_path):
    with script(tmp_path, EMBEDDED) as process:
        assert output(process) == ["once", "solved", "solved"]


ORPHANED = """
def hold_the_gil():
    print(os.getpid(), flush=True)
    sum(range(10**11))

solve(make_executor("processes", 1), At("prox", hold_the_gil))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the worker needs the GIL to exit")
def test_a_busy_worker_dies_with_its_driver(tmp_path):
    with script(tmp_path, ORPHANED) as process:
        worker = psutil.Process(int(process.stdout.readline()))
        process.kill()
        eventually(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)


DEAD_HANDLER = """
import ctypes
from cvxlap.executors.guards import solving

def leave_the_wrong_handler():
    with solving():
        ctypes.pythonapi.PyOS_setsig(signal.SIGINT, ctypes.c_void_p(signal.SIG_IGN))

thread = threading.Thread(target=leave_the_wrong_handler)
thread.start()
thread.join()
try:
    signal.raise_signal(signal.SIGINT)
except KeyboardInterrupt:
    print("alive")
"""


def test_ctrl_c_is_repaired_from_any_thread(tmp_path):
    with script(tmp_path, DEAD_HANDLER) as process:
        assert output(process) == ["alive"]


OVERLAPPING = """
import cvxlap, threadpoolctl
from toy_kernels import blas_threads

def solve_with(callback):
    blocks = [cvxlap.ProxBlock(1, lambda v, alpha, k=k: (k + alpha * v) / (1 + alpha)) for k in range(3)]
    cvxlap.Problem(blocks, [(0, 1), (1, 2)]).solve(algorithm="mm", callback=callback)

def overlap(first_ends_first):
    begun, seen = threading.Event(), []
    ended = threading.Event()

    def second():
        def wait(record):
            if record.iteration == 1:
                begun.set()
                assert not first_ends_first or ended.wait(30)
            else:
                seen.append(blas_threads())
        solve_with(wait)

    def first(record):
        if record.iteration == 1:
            other.start()
            begun.wait(30) if first_ends_first else other.join()
        seen.append(blas_threads())

    other = threading.Thread(target=second)
    solve_with(first)
    ended.set()
    other.join()
    assert len(seen) > 4 and all(threads == {1} for threads in seen), seen

def fail(record):
    solve_with(None)
    assert blas_threads() == {1}
    raise KeyError

setter = threading.Thread(target=threadpoolctl.threadpool_limits, args=(3, "blas"))
setter.start()
setter.join()
before = blas_threads()
assert 3 in before
for first_ends_first in (True, False):
    overlap(first_ends_first)
    print(blas_threads() == before)
try:
    solve_with(fail)
except KeyError:
    print(blas_threads() == before)
"""


def test_blas_is_limited_during_solves_that_overlap_or_nest_and_restored_after(tmp_path):
    with script(tmp_path, OVERLAPPING) as process:
        assert output(process) == ["True"] * 3


FRESH_PAGES = """
import numpy as np, psutil

def returns_freed_memory():
    process, array = psutil.Process(), np.ones(3_000_000)
    held = process.memory_info().rss
    del array
    return held - process.memory_info().rss > 20e6

import cvxlap
cvxlap.Problem([cvxlap.ProxBlock(1, lambda v, alpha: v)] * 2, [(0, 1)]).solve()
print(returns_freed_memory())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators have other rules")
def test_a_solve_leaves_the_allocator_as_it_was(tmp_path):
    with script(tmp_path, FRESH_PAGES) as process:
        assert output(process) == ["True"]
