"""What two workers gain on processes and on Dask, what an iteration costs, and whether memory grows."""

import multiprocessing
import sys
import time
import warnings
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import psutil

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import cvxlap
from benchmarks import decomposed, workloads
from benchmarks.harness.report import Report, print_table
from tests.clusters import local_cluster

WORKERS = 2
SHARE = 0.85  # of the speed-up that independent processes get
LEAST_BLOCK_SECONDS = 0.02
FLAT = 0.02  # the growth in memory that still counts as none
INDEPENDENT = "independent processes"
# An interior-point solve has no warm start, so it is as much work in the last sweep as in the first.
HEAVY = {"solver": cp.CLARABEL, "solver_opts": {"max_threads": 1}, "algorithm": "mm"}


class Cost(NamedTuple):
    """Of one iteration. The last three are zero without remote workers."""

    seconds: float
    driver_seconds: float
    busiest_seconds: float
    bytes_sent: float
    bytes_received: float

    @property
    def overhead(self) -> float:
        return self.seconds - self.busiest_seconds


def semidefinite(blocks: int, order: int) -> cvxlap.Problem:
    """A chain of max-cut relaxations."""
    nodes = []
    for cost in np.random.default_rng(0).normal(size=(blocks, order, order)):
        x = cp.Variable((order, order), PSD=True)
        nodes.append(cvxlap.Block(x, cp.trace(cost @ x), [cp.diag(x) == 1]))
    return cvxlap.Problem(nodes, pairwise(range(blocks)))


def _pull(target: float, v: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    return (target + alpha * v) / (1 + alpha)


def _distance(target: float, x: np.ndarray) -> float:
    return np.sum((x - target) ** 2) / 2


def wide(entries: int, blocks: int = 50) -> cvxlap.Problem:
    """Blocks that cost next to nothing, so what is left is the driver's work."""
    targets = np.random.default_rng(0).normal(size=blocks)
    nodes = [cvxlap.ProxBlock(entries // blocks, partial(_pull, t), partial(_distance, t)) for t in targets]
    return cvxlap.Problem(nodes, pairwise(range(blocks)), strength=100)


def measure(problem: cvxlap.Problem, sweeps: int, **keywords: Any) -> Cost:
    """The mean over `sweeps` iterations. One more comes first, so that set-up is left out."""
    totals, busiest = [], 0.0
    executor = problem._engine.executor_for(keywords["executor"], keywords.get("workers"))

    def note(_: object) -> None:
        nonlocal busiest
        seconds, sent, received = (getattr(executor, name, 0) for name in Cost._fields[2:])
        busiest += seconds
        totals.append([time.perf_counter(), time.process_time(), busiest, sent, received])

    # The same start and no tolerance give every run the same work.
    start = dict.fromkeys(problem._engine.layout.labels, 0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Stopped at max_iters")
        problem.solve(max_iters=sweeps + 1, eps_rel=0, warm_start=False, x0=start, callback=note, **keywords)
    return Cost(*np.subtract(totals[-1], totals[0]) / (len(totals) - 1))


_resident = cache(semidefinite)


def _serial(blocks: int, order: int, sweeps: int) -> Cost:
    return measure(_resident(blocks, order), sweeps, executor="serial", **HEAVY)


def _side_by_side(pools: list[ProcessPoolExecutor], blocks: int, order: int, sweeps: int) -> Cost:
    """Each process solves the whole problem, so their rates add."""
    runs = [pool.submit(_serial, blocks, order, sweeps) for pool in pools]
    return Cost(1 / sum(1 / run.result().seconds for run in runs), 0, 0, 0, 0)


def speed_up(report: Report, executors: dict[str, Any], settings: Namespace) -> None:
    size = settings.blocks, settings.order
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools = [stack.enter_context(ProcessPoolExecutor(1, spawn)) for _ in range(WORKERS)]
        runners = {"serial": partial(_serial, *size), INDEPENDENT: partial(_side_by_side, pools, *size)}
        for name, executor in executors.items():
            runners[name] = partial(measure, semidefinite(*size), executor=executor, workers=WORKERS, **HEAVY)
        start_up, costs = {}, defaultdict(list)
        for name, run in runners.items():
            began = time.perf_counter()
            run(1)
            start_up[name] = time.perf_counter() - began
        # Interleaved, so that a slow spell of the machine falls on all alike.
        for _ in range(settings.repeats):
            for name, run in runners.items():
                costs[name].append(run(settings.sweeps))

    seconds = {name: median(cost.seconds for cost in runs) for name, runs in costs.items()}
    rows = [
        [name, f"{start_up[name]:.2f}", f"{1e3 * took:.1f}", f"{seconds['serial'] / took:.2f}"]
        + (_traffic(costs[name]) if name in executors else [""] * 3)
        for name, took in seconds.items()
    ]
    print_table(
        f"{settings.blocks} semidefinite blocks of order {settings.order}, {WORKERS} workers",
        ["Executor", "Start-up and two sweeps, s", "ms a sweep", "Speed-up", *_TRAFFIC],
        rows,
    )
    block = seconds["serial"] / settings.blocks
    claim = f"a block takes at least {1e3 * LEAST_BLOCK_SECONDS:g} ms"
    report.target(claim, f"{1e3 * block:.1f} ms", block >= LEAST_BLOCK_SECONDS)
    for name in executors:
        share = seconds[INDEPENDENT] / seconds[name]
        report.target(
            f"{name} gets {SHARE:.0%} of the speed-up of {INDEPENDENT}", f"{share:.0%}", share >= SHARE
        )


_TRAFFIC = "Overhead, ms", "Bytes sent", "Bytes received"


def _traffic(costs: list[Cost]) -> list[str]:
    """The overhead is all of an iteration that the busiest worker does not spend on its blocks."""
    overhead, sent, received = np.median(
        [(c.overhead, c.bytes_sent, c.bytes_received) for c in costs], axis=0
    )
    return [f"{1e3 * overhead:.1f}", f"{sent:,.0f}", f"{received:,.0f}"]


def driver_cost(executors: dict[str, Any], settings: Namespace) -> None:
    rows = []
    for name, executor in executors.items():
        problem = wide(settings.entries)
        for algorithm in ("anderson", "admm"):
            cost = measure(problem, 20, executor=executor, workers=WORKERS, algorithm=algorithm)
            a_million = cost.driver_seconds * 1e6 / settings.entries
            rows.append([name, algorithm, f"{a_million:.3f}", *_traffic([cost])])
    header = "Executor", "Algorithm", "Driver's CPU seconds a million entries", *_TRAFFIC
    print_table(f"An iteration on {settings.entries:,} entries", header, rows)
    print("A LocalCluster's scheduler runs in the driver's process, and counts towards its CPU time.")


def _megabytes(executor: Any) -> tuple[float, float]:
    workers = sum(psutil.Process(pid).memory_info().rss for pid in executor.worker_pids)
    return psutil.Process().memory_info().rss / 1e6, workers / 1e6


def memory(report: Report, executors: dict[str, Any], resolves: int) -> None:
    data, rng = workloads.portfolio(assets=100, periods=6, factors=5), np.random.default_rng(0)
    readings = {}
    for name, executor in executors.items():
        model, sizes = decomposed.portfolio(data, parametric=True), []
        for _ in range(resolves):
            model.update(replace(data, returns=data.returns * rng.normal(1, 0.01, data.returns.shape[1])))
            model.problem.solve(executor=executor, workers=WORKERS)
            sizes.append(_megabytes(model.problem._engine.executor_for(executor, WORKERS)))
        readings[f"{name}, driver"], readings[f"{name}, workers"] = np.transpose(sizes)

    # Caches fill during the first solves.
    marks = [resolves // 10, resolves // 2, resolves - 1]
    rows = ([name, *(f"{size:.1f}" for size in sizes[marks])] for name, sizes in readings.items())
    print_table("Resident MB over re-solves", ["", *(f"After {mark + 1}" for mark in marks)], rows)
    for name, sizes in readings.items():
        growth = sizes[-1] / sizes[marks[0]] - 1
        report.target(f"flat memory: {name}", f"{growth:+.1%}", growth <= FLAT)


def main() -> None:
    flags = ArgumentParser(description=__doc__)
    for name, default, meaning in (
        ("blocks", 8, "semidefinite blocks"),
        ("order", 20, "rows of each block's matrix"),
        ("sweeps", 6, "timed sweeps a run"),
        ("repeats", 7, "runs on each executor"),
        ("entries", 1_000_000, "entries of the problem that loads the driver"),
        ("resolves", 200, "re-solves over which memory is watched"),
    ):
        flags.add_argument(f"--{name}", type=int, default=default, help=f"{meaning} (default: {default})")
    flags.set_defaults(quick=False)
    settings = flags.parse_args()
    report, began = Report(settings), time.perf_counter()
    with local_cluster(WORKERS) as client:
        print(f"The LocalCluster started in {time.perf_counter() - began:.1f} s.")
        executors = {"processes": "processes", "dask": client}
        speed_up(report, executors, settings)
        memory(report, executors, settings.resolves)
        driver_cost(executors, settings)


if __name__ == "__main__":
    main()
