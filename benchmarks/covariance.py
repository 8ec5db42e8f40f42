"""Inverse covariances on a grid, one Block a node, beside the single solves."""

import sys
import time
import timeit
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import cvxpy as cp
import numpy as np

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import decomposed, references, single, workloads
from benchmarks.harness import cli
from benchmarks.harness.case import Case, each_solver
from benchmarks.harness.race import Race
from benchmarks.harness.report import Report, print_table

SOLUTION_TOLERANCE = 1e-3
DECADES = np.logspace(-5, 4, 10)
PATH = np.logspace(-5, 4, 100)


def case(**arguments: float) -> Case:
    """`arguments` are those of `workloads.covariance`."""
    data = partial(workloads.covariance, **arguments)
    singles = each_solver(single.covariance, cp.SCS, cp.CLARABEL)
    return Case(data, decomposed.covariance, singles, references.covariance, SOLUTION_TOLERANCE)


def cold_solve(report: Report, **arguments: float) -> Race:
    race = report.race(case(**arguments))
    eigh = median(timeit.repeat(partial(np.linalg.eigh, race.data.empirical), number=1, repeat=21))
    print(f"- cvxlap takes as long as {race.ours.seconds / eigh:.0f} batched eigh calls of {eigh:.2g} s")
    if race.case.name == case().name:
        report.speedup(race, 50, cp.SCS)
        report.memory(race, 500)
        report.at_most(race, "no longer than {} batched eigh calls", race.ours.seconds / eigh, 60)
    return race


def _exact_solutions(data: workloads.Covariance, strengths: np.ndarray) -> Iterator[np.ndarray]:
    theta = None
    for strength in strengths:
        theta = references.covariance(replace(data, strength=strength), theta)
        yield theta


def _require_accuracy(report: Report, errors: list[float], statuses: list[str]) -> None:
    worst = np.max(errors)
    claim = f"every point is optimal and within {SOLUTION_TOLERANCE} of the reference (worst {worst:.1e})"
    report.require(claim, worst <= SOLUTION_TOLERANCE and set(statuses) == {cp.OPTIMAL})


def cold_strengths(report: Report, data: workloads.Covariance) -> None:
    rows, sweeps, errors, statuses = [], [], [], []
    for strength, exact in zip(DECADES, _exact_solutions(data, DECADES), strict=True):
        start = time.perf_counter()
        model = decomposed.covariance(replace(data, strength=strength))
        model.problem.solve()
        seconds, stats = time.perf_counter() - start, model.problem.solver_stats
        sweeps.append(stats.num_iters)
        errors.append(references.relative_error(model.answer(), exact))
        statuses.append(model.problem.status)
        rows.append([f"{strength:.0e}", sweeps[-1], f"{seconds:.2f}", f"{errors[-1]:.0e}", stats.algorithm])
    print_table("Covariance from a cold start", ["Strength", "Sweeps", "Seconds", "Error", "Algorithm"], rows)
    _require_accuracy(report, errors, statuses)
    report.target("at most 150 sweeps at every strength", f"{max(sweeps)}", max(sweeps) <= 150)


def warm_path(report: Report, data: workloads.Covariance, strengths: np.ndarray = PATH) -> None:
    start = time.perf_counter()
    path = decomposed.covariance(data).problem.path(strengths)
    seconds, sweeps = time.perf_counter() - start, sum(path.num_iters)
    exact = _exact_solutions(data, strengths)
    errors = [references.relative_error(np.asarray(path.solutions[k]), x) for k, x in enumerate(exact)]
    header = ["Points", "Sweeps", "Seconds", "Median error"]
    print_table("Covariance path", header, [[len(errors), sweeps, f"{seconds:.3g}", f"{median(errors):.0e}"]])
    _require_accuracy(report, errors, path.statuses)
    report.target("at most 1000 sweeps in all", f"{sweeps}", sweeps <= 1000)


def run(report: Report, settings: Namespace) -> None:
    arguments = {name: getattr(settings, name) for name in ("side", "dim", "strength")}
    if settings.strengths:
        cold_strengths(report, workloads.covariance(**arguments))
    if settings.path:
        warm_path(report, workloads.covariance(**arguments))
    if not (settings.strengths or settings.path):
        cold_solve(report, **arguments)


if __name__ == "__main__":
    flags = cli.parser(__doc__)
    flags.add_argument("--side", type=int, default=15, help="of the grid (default: %(default)s)")
    flags.add_argument("--dim", type=int, default=30, help="of each matrix (default: %(default)s)")
    flags.add_argument("--strength", type=float, default=0.053, help="default: %(default)s")
    flags.add_argument("--strengths", action="store_true", help="cold solves at each decade, 1e-5 to 1e4")
    flags.add_argument("--path", action="store_true", help="the warm-started path over 100 strengths")
    cli.main(flags, run)
