"""The time of one step of the splitting, beside a bare NumPy loop's, on one thread and on two."""

import math
import sys
from argparse import ArgumentParser
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any
from unittest.mock import patch

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import bare_loops, field_models
from benchmarks.harness.report import machine, print_table
from cvxlap.methods.splitting.method import Splitting
from cvxlap.methods.splitting.steps import Steps
from cvxlap.solving.policy import Handovers, SingleCost

TARGET = 2
"""The most that a step should take, in bare steps."""
AGREEMENT = 1e-3  # The bare loops stop after a fixed number of steps.
# Each model's size, which is ten times the field model's nodes, and a quick one.
SIZES = {"group_lasso": (142, 12), "svm": (111, 10), "network_lasso": (40_000, 200)}


def time_bare(name: str, size: int, threads: int) -> tuple[list[float], float]:
    """Each step's seconds, and the last objective."""
    loop, seconds = getattr(bare_loops, name)(np.random.default_rng(1), size), []
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        for _ in range(loop.steps):
            began = perf_counter()
            for work, chunks in loop.phases:
                list(pool.map(work, chunks))
            seconds.append(perf_counter() - began)
    return seconds, loop.value()


def timed(owner: type, name: str, seconds: list[float]) -> Any:
    method: Callable[..., Any] = getattr(owner, name)

    def call(*arguments: Any, **keywords: Any) -> Any:
        began = perf_counter()
        result = method(*arguments, **keywords)
        seconds.append(perf_counter() - began)
        return result

    return patch.object(owner, name, call)


def time_cvxlap(name: str, size: int, threads: int) -> tuple[list[float], float, cp.Problem]:
    """Each step's seconds, those of all changes of `rho`, and the solved problem. No other method may run."""
    graph_term = [] if name == "network_lasso" else [field_models.plain]
    problem = getattr(field_models, name)(np.random.default_rng(1), *graph_term, size)
    steps, changes = list[float](), list[float]()
    with (
        timed(Steps, "step", steps),
        timed(Splitting, "_adapt", changes),
        patch.object(SingleCost, "cost", math.inf),
        patch.object(Handovers, "pays_at_once", return_value=False),
        patch.object(Handovers, "pays_after", return_value=False),
    ):
        problem.solve(method="cvxlap", executor="threads" if threads > 1 else "serial", workers=threads)
    return steps, sum(changes), problem


def main(arguments: list[str] | None = None) -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, correctness only")
    is_quick, rows, is_right = parser.parse_args(arguments).quick, [], True
    for name, sizes in SIZES.items():
        for threads in (1, 2):
            bare, value = time_bare(name, sizes[is_quick], threads)
            steps, changes, problem = time_cvxlap(name, sizes[is_quick], threads)
            is_right &= problem.status == cp.OPTIMAL and abs(problem.value / value - 1) <= AGREEMENT
            times = median(bare), median(steps), (sum(steps[1:]) + changes) / (len(steps) - 1)
            ratio = times[1] / times[0]
            verdict = f"{ratio:.1f}x" + " (missed)" * (ratio > TARGET and not is_quick)
            rows.append([name, str(threads), str(len(steps)), *(f"{1e3 * t:.1f} ms" for t in times), verdict])
    print(machine())
    header = "Model", "Threads", "Steps", "Bare", "Median", "Mean, with changes of rho", "Ratio"
    print_table("A step", header, rows)
    return not is_right


if __name__ == "__main__":
    sys.exit(main())
