"""Dask's scheduler sees a solve for as long as it runs, and no longer."""

import threading
import time

import numpy as np
import pytest
from clusters import local_cluster
from toy_kernels import eventually

import cvxlap
from cvxlap.executors.dask import executor as dask

QUICK = {"interval": "50ms", "wait_count": 2, "target_duration": "200ms"}


class EnoughError(Exception):
    pass


def chain_of_three():
    """Its answer is `[0.5, 1, 1.5]`."""
    blocks = [cvxlap.ProxBlock((), lambda v, alpha, k=k: (k + alpha * v) / (1 + alpha)) for k in range(3)]
    return cvxlap.Problem(blocks, [(0, 1), (1, 2)])


def solve(client, callback=None, **keywords):
    problem = chain_of_three()
    problem.solve(executor=client, callback=callback, **keywords)
    assert problem.status == "optimal"
    np.testing.assert_allclose(np.asarray(problem.solution), [0.5, 1, 1.5], rtol=1e-3)
    return problem


def test_an_idle_timeout_waits_for_the_end_of_a_solve():
    with local_cluster(processes=False) as client:
        scheduler = client.cluster.scheduler

        def stand_still(record):
            if record.iteration == 2:
                scheduler.idle_timeout = 0.3
                time.sleep(1.2)
                assert (scheduler.status.name, scheduler.idle_since) == ("running", None)
                scheduler.idle_timeout = None  # A cluster takes long to close once its scheduler has.

        problem = solve(client, stand_still)
        eventually(lambda: scheduler.idle_since)
        assert problem.solver_stats.workers == 2


def test_an_adaptive_cluster_keeps_busy_workers_and_retires_them_afterwards():
    with local_cluster(processes=False) as client:
        before = set(client.nthreads())

        def adapt(record):
            if record.iteration == 2:
                client.cluster.adapt(minimum=0, maximum=2, **QUICK)
                time.sleep(1)
            assert set(client.nthreads()) == before

        problem = solve(client, adapt)
        eventually(lambda: not client.nthreads())
        problem.solve(executor=client, warm_start=False)  # The same problem brings workers back.
        np.testing.assert_allclose(np.asarray(problem.solution), [0.5, 1, 1.5], rtol=1e-3)


@pytest.mark.parametrize(("workers", "expected"), [(None, 3), (2, 2)])
def test_an_adaptive_cluster_grows_from_zero_to_the_workers_that_are_of_use(workers, expected):
    with local_cluster(0, processes=False) as client:
        client.cluster.adapt(minimum=0, maximum=5, **QUICK)
        problem, counts = chain_of_three(), []
        executor = problem._engine.executor_for(client, workers)

        def watch(record):
            time.sleep(0.05)
            counts.append((executor.workers, len(client.cluster.requested)))
            if counts.count((expected, expected)) == 10:
                raise EnoughError

        with pytest.raises(EnoughError):
            slow = {"algorithm": "mm", "majorizer": 1e4, "eps_rel": 0, "time_limit": 60}
            problem.solve(executor=client, workers=workers, callback=watch, **slow)
        assert max(counts)[0] == expected
        eventually(lambda: not client.cluster.scheduler.tasks)


def test_other_tasks_run_during_a_solve_and_no_thread_outlives_it():
    with local_cluster(1, processes=False) as client:
        (worker,) = client.cluster.workers.values()
        solve(client, lambda record: client.submit(abs, -record.iteration).result(timeout=30))
        assert not worker.active_keys


def test_a_slow_queue_is_awaited_up_to_the_time_limit(monkeypatch):
    monkeypatch.setattr(dask, "PATIENCE_SECONDS", 0.3)
    with local_cluster(0, processes=False) as client, monkeypatch.context() as patch:
        patch.setattr(type(client.cluster), "requested", {"a job in the queue"})
        problem = chain_of_three()
        with pytest.warns(UserWarning, match="Still waiting|time_limit"):
            problem.solve(executor=client, time_limit=0.2)
        assert problem.status == "user_limit"
        threading.Timer(1, client.cluster.scale, [1]).start()
        with pytest.warns(UserWarning, match="Still waiting"):
            solve(client)
