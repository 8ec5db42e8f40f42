"""Workers and schedulers that die."""

import asyncio
import gc
import os
import signal
import sys
from contextlib import closing

import cvxpy as cp
import numpy as np
import psutil
import pytest
from clusters import command_line_cluster, local_cluster
from distributed import Client
from toy_kernels import At, check_sweep, die, eventually, facts, throw, toy_parts

from cvxlap.errors import BlockError, ModelError
from cvxlap.executors import make_executor
from cvxlap.executors.dask import executor as dask
from cvxlap.executors.dask import worker as dask_worker
from cvxlap.executors.processes import executor as processes
from cvxlap.executors.remote import losses


@pytest.fixture(scope="module", params=["processes", "dask"])
def executor(request):
    if request.param == "processes":
        with closing(make_executor("processes", 2)) as executor:
            yield executor
    else:
        with local_cluster() as client, closing(make_executor(client, None)) as executor:
            yield executor


@pytest.fixture(scope="module")
def client():
    """Its workers are threads of this process, so their registry is in view."""
    with local_cluster(processes=False) as client:
        yield client


def test_a_death_at_any_stage_changes_no_answer(executor, tmp_path):
    stages = ["start", "prox", "details"]
    parts = toy_parts(4, {i: At(stage, die, tmp_path / stage) for i, stage in enumerate(stages)})
    executor.load(parts)
    xs = check_sweep(executor, parts)
    np.testing.assert_array_equal(facts(executor, "x"), xs)
    assert all((tmp_path / stage).exists() for stage in stages)
    os.kill(facts(executor, "pid")[0], signal.SIGKILL)
    executor.load(parts)
    check_sweep(executor, parts, seed=1)


def test_a_part_that_keeps_killing_its_worker_is_named(executor, monkeypatch):
    monkeypatch.setattr(losses, "MAX_STRIKES", 2)
    parts = toy_parts(6, {3: At("prox", die)})
    executor.load(parts)
    with pytest.raises(BlockError, match="keeps killing") as raised:
        check_sweep(executor, parts)
    assert raised.value.node == 30
    executor.load(parts[:3])
    check_sweep(executor, parts[:3])


@pytest.mark.parametrize("closes", [True, False])
def test_processes_end_with_their_executor(closes):
    before = set(psutil.Process().children())
    executor = make_executor("processes", 4)
    executor.load(toy_parts(1))
    assert {child.pid for child in set(psutil.Process().children()) - before} == set(executor.worker_pids)
    assert len(executor.worker_pids) == 1
    if closes:
        executor.close()
    else:
        del executor
        gc.collect()
    assert set(psutil.Process().children()) <= before


def test_no_more_pipes_are_awaited_at_once_than_windows_allows(monkeypatch):
    sizes, wait = [], processes.wait
    monkeypatch.setattr(processes, "MOST_HANDLES", 1)
    monkeypatch.setattr(
        processes, "wait", lambda pipes, seconds: sizes.append(len(pipes)) or wait(pipes, seconds)
    )
    parts = toy_parts(4, At("prox", lambda: sys.stdin.read()))
    with closing(make_executor("processes", 2)) as executor:
        executor.load(parts)
        check_sweep(executor, parts)
        assert (set(sizes), executor.workers, facts(executor, "said")) == ({1}, 2, [""] * 4)


def test_a_cluster_that_loses_everything_gives_clear_errors(monkeypatch):
    monkeypatch.setattr(dask, "PATIENCE_SECONDS", 2.0)
    with command_line_cluster() as cluster, closing(make_executor(cluster.client, None)) as executor:
        with pytest.raises(BlockError, match=r"may be the cause.*no worker") as raised:
            executor.load(toy_parts(4, {2: At("start", die)}))
        assert raised.value.node == 20
        with pytest.raises(cp.SolverError, match="dask worker"):
            executor.load(toy_parts(4))
        cluster.scheduler.kill()
        with pytest.raises(cp.SolverError, match="scheduler"):
            executor.load(toy_parts(4))


def test_a_lost_registry_is_rebuilt_and_released(client):
    parts, executor = toy_parts(4), make_executor(client, None)
    executor.load(parts)
    xs = check_sweep(executor, parts)
    for token in list(dask_worker.registry):
        client.run(dask_worker.release, token)
    np.testing.assert_array_equal(facts(executor, "x"), xs)
    del executor
    gc.collect()
    eventually(lambda: not dask_worker.registry)
    assert client.status == "running"


def test_parts_are_released_when_the_client_closes_first(client, monkeypatch):
    monkeypatch.setattr(dask_worker, "CLIENT_CHECK_SECONDS", 0.05)
    parts = toy_parts(2)
    with Client(client.scheduler.address, set_as_default=False) as other:
        executor = make_executor(other, 1)
        executor.load(parts)
        assert len(dask_worker.registry) == 1
    eventually(lambda: not dask_worker.registry)
    with pytest.raises(cp.SolverError, match="closed"):
        check_sweep(executor, parts)
    with pytest.raises(ModelError, match="closed"):
        make_executor(other, None)


def test_an_asynchronous_client_is_refused(client):
    async def attempt():
        async with Client(client.scheduler.address, asynchronous=True, set_as_default=False) as other:
            make_executor(other, None)

    with pytest.raises(ModelError, match="asynchronous"):
        asyncio.run(attempt())


def test_workers_without_cvxlap_say_so(client, monkeypatch):
    monkeypatch.setattr(dask.pkgutil, "resolve_name", lambda name: throw(ModuleNotFoundError, name))
    with closing(make_executor(client, None)) as executor, pytest.raises(cp.SolverError, match="pip install"):
        executor.load(toy_parts(2))
