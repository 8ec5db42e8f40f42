"""What every executor promises."""

import os
import threading
import time
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from clusters import command_line_cluster, local_cluster
from threadpoolctl import threadpool_limits
from toy_kernels import (
    SIZE,
    At,
    BlasQuestion,
    Toy,
    blas_threads,
    check_sweep,
    facts,
    throw,
    toy_parts,
)

from cvxlap.errors import BlockError, ModelError, NoSolutionError
from cvxlap.executors import make_executor

REMOTE = ["processes", "dask", "dask-threads"]
remote_only = pytest.mark.parametrize("running", REMOTE, indirect=True)


@pytest.fixture(scope="module")
def running(request):
    if request.param == "dask":
        with command_line_cluster() as cluster, closing(make_executor(cluster.client, None)) as executor:
            yield executor
    elif request.param == "dask-threads":
        with local_cluster(processes=False) as client, closing(make_executor(client, None)) as executor:
            yield executor
    else:
        with closing(make_executor(request.param, 2)) as executor:
            yield executor


@pytest.fixture
def executor(running):
    running.load([])
    return running


@pytest.mark.parametrize("running", [*REMOTE, "serial", "threads", "auto"], indirect=True)
class TestEveryExecutor:
    def test_matches_the_formula_and_keeps_its_kernels(self, executor):
        parts = toy_parts(5)
        for seed in range(3):
            executor.load(parts)
            xs = check_sweep(executor, parts, seed)
        np.testing.assert_array_equal(facts(executor, "x"), xs)
        assert facts(executor, "calls") == [3] * 5

    def test_alpha_is_one_object_until_it_changes(self, executor):
        parts = toy_parts(4)
        for alpha in (np.ones(4 * SIZE), np.full(4 * SIZE, 2.0)):
            for seed in range(2):
                executor.load([replace(part, entries=part.entries.copy()) for part in parts])
                check_sweep(executor, parts, seed, alpha)
        assert facts(executor, "alphas") == [2] * 4

    def test_a_new_recipe_starts_from_the_old_kernel(self, executor):
        parts = toy_parts(4)
        executor.load(parts)
        ids = facts(executor, "id")
        parts = [parts[3], replace(parts[1], recipe=Toy(7.0)), replace(parts[0], entries=parts[2].entries)]
        executor.load(parts)
        check_sweep(executor, parts)
        assert facts(executor, "previous") == [None, ids[1], None]
        assert facts(executor, "id")[::2] == [ids[3], ids[0]]

    @pytest.mark.parametrize("stage", ["start", "prox", "details"])
    @pytest.mark.parametrize("error", [(BlockError, 3, "no luck", ModelError), (KeyboardInterrupt,)])
    def test_an_error_keeps_its_type_and_does_no_harm(self, executor, stage, error, tmp_path):
        parts = toy_parts(4, {1: At(stage, partial(throw, *error), tmp_path / "thrown")})

        def solve():
            executor.load(parts)
            xs = check_sweep(executor, parts)
            np.testing.assert_array_equal(facts(executor, "x"), xs)

        with pytest.raises(error[0]) as raised:
            solve()
        assert raised.value.args == error[1:]
        solve()

    def test_every_kernel_is_asked_whether_it_is_bounded_and_none_is_moved(self, executor):
        refusals = {at: partial(throw, NoSolutionError, "unbounded", (10 * at,)) for at in (1, 3)}
        parts = toy_parts(4, {at: At("check_bounded", refusal) for at, refusal in refusals.items()})
        executor.load(parts)
        xs = check_sweep(executor, parts)
        assert executor.boundedness() == [None, ("unbounded", (10,)), None, ("unbounded", (30,))]
        np.testing.assert_array_equal(facts(executor, "x"), xs)
        assert facts(executor, "calls") == [1] * 4

    def test_a_stale_sweep_is_abandoned(self, executor, tmp_path):
        hooks = dict.fromkeys(range(20), At("prox", partial(time.sleep, 0.02)))
        parts = toy_parts(20, hooks | {0: At("prox", partial(throw, ValueError), tmp_path / "thrown")})
        executor.load(parts)
        with pytest.raises(ValueError):
            check_sweep(executor, parts)
        check_sweep(executor, parts, seed=1)
        assert facts(executor, "calls").count(1) > 10


@remote_only
class TestRemoteExecutors:
    def test_a_sweep_carries_only_vectors(self, executor):
        parts = toy_parts(2, At("never", partial(len, bytes(100_000))))
        executor.load(parts)
        before = executor.bytes_sent + executor.bytes_received
        executor.load(parts)
        check_sweep(executor, parts)
        assert 0 < executor.bytes_sent + executor.bytes_received - before < 5000
        assert sorted(facts(executor, "pid")) == sorted(executor.worker_pids)
        assert executor.workers == 2

    def test_an_error_brings_its_traceback_and_cause(self, executor):
        with pytest.raises(KeyError) as raised:
            executor.load(toy_parts(1, At("start", partial(throw, KeyError))))
        assert "in throw" in raised.value.__notes__[0] and "the cause" in raised.value.__notes__[0]

    def test_an_unpicklable_error_arrives_as_text(self, executor):
        with pytest.raises(Exception, match=r"A worker raised ValueError.*lock"):
            executor.load(toy_parts(1, At("start", lambda: throw(ValueError, threading.Lock()))))

    def test_an_unpicklable_recipe_names_its_node(self, executor):
        with pytest.raises(BlockError, match="can't be pickled") as raised:
            executor.load(toy_parts(3, {2: At("never", threading.Lock().locked)}))
        assert (raised.value.node, raised.value.kind) == (20, ModelError)

    def test_user_code_is_sent_again_when_its_data_changes(self, executor):
        data = [1]
        parts = toy_parts(1, At("prox", lambda: data[0]), runs_user_code=True)
        for value, calls in [(1, 1), (1, 2), (5, 1)]:
            data[0] = value
            executor.load(parts)
            check_sweep(executor, parts)
            assert (facts(executor, "said"), facts(executor, "calls")) == ([value], [calls])

    def test_blas_has_one_thread(self, executor):
        parts = toy_parts(1, At("prox", blas_threads))
        executor.load(parts)
        with threadpool_limits():  # A worker may be a thread of this process.
            ((before, during),) = executor.ask(lambda _: BlasQuestion())
            check_sweep(executor, parts)
            assert 3 in before and [during] == facts(executor, "said") == [{1}]

    def test_parts_are_placed_by_cost(self, executor):
        parts = toy_parts(4, At("prox", lambda: (os.getpid(), threading.get_ident())))
        parts[2].recipe.guess = 1.0
        executor.load(parts)
        check_sweep(executor, parts)
        places = facts(executor, "said")
        assert places.count(places[2]) == 1


def test_wrong_guesses_are_corrected_by_measuring():
    parts = toy_parts(4, dict.fromkeys([0, 2], At("prox", partial(time.sleep, 0.03))))
    with closing(make_executor("processes", 2)) as executor:
        executor.load(parts)
        pids = facts(executor, "pid")
        assert pids[0] == pids[2]
        for seed in range(12):
            check_sweep(executor, parts, seed)
        pids = facts(executor, "pid")
        assert pids[0] != pids[2]
        assert executor.busiest_seconds >= 0.03
