"""How long a solve takes beside its `time_limit`. The model is built off the clock."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from benchmarks.harness.case import CVXLAP, Case, Contender, Model
from benchmarks.harness.measure import STOPPED, Run, run_isolated
from benchmarks.harness.report import Report, print_table
from benchmarks.linked_models import inventory
from benchmarks.practice_models import storage_dispatch

CAP = 3  # a run is stopped at this multiple of the time that it is allowed


def large_blocks(rng: Generator) -> cp.Problem:
    """Three blocks, each of which is slow to factor."""
    n = 3600
    places = np.repeat(np.arange(n // 2), 8), rng.integers(n, size=4 * n)
    uses, x = sp.csr_array((rng.random(4 * n), places), (n // 2, n)), cp.Variable((n, 3))
    cost = cp.sum_squares(x - 1 - rng.normal(size=(n, 3)))
    return cp.Problem(cp.Minimize(cost), [x >= 0, uses @ x <= 2])


def appliances(rng: Generator) -> cp.Problem:
    """An integer model: when to run four appliances beside a solar panel, with a cost for switching."""
    periods, count = 96, 4
    hour = np.arange(periods) / 4
    on, power = cp.Variable((periods, count), boolean=True), rng.uniform(0.7, 3.5, count)
    sun = 5 * np.maximum(np.cos((hour - 12) / 3.5), 0) * (abs(hour - 12) < 6) * rng.uniform(0.6, 1, periods)
    cost = (0.2 + 0.1 * rng.random(periods)) @ cp.pos(on @ power + 0.5 - sun)
    cost += 0.02 * cp.sum(cp.abs(cp.diff(on, axis=0)))
    runs = rng.integers(periods // 8, periods // 3, count)
    return cp.Problem(cp.Minimize(cost), [cp.sum(on, axis=0) == runs, on @ power <= 0.6 * power.sum()])


class Limited(NamedTuple):
    """A solve with a `time_limit`, and the seconds within which it should return."""

    builder: Callable[[Generator], cp.Problem]
    time_limit: float
    allowed: float
    options: dict[str, Any]


SOLVES = {
    "large_blocks": Limited(large_blocks, 1, 4, {"warm_start": False}),
    "storage_dispatch": Limited(storage_dispatch, 0.2, 1.5, {"algorithm": "admm", "executor": "serial"}),
    "storage_dispatch(buses=12, hours=24)": Limited(
        partial(storage_dispatch, buses=12, hours=24), 2, 4, {"solver": cp.HIGHS, "algorithm": "admm"}
    ),
    "appliances": Limited(appliances, 0.3, 1.5, {"solver": cp.HIGHS}),
    "inventory": Limited(inventory, 1, 2, {"algorithm": "single"}),
}


def _unjudged(problem: cp.Problem) -> Model:
    return Model(problem, partial(np.zeros, 0))


def _timed(solve: Limited) -> Run:
    """In a process of its own, which is killed if the solve does not return."""
    case = Case(partial(solve.builder, np.random.default_rng(0)), _unjudged, [])
    options = {"method": "cvxlap", "time_limit": solve.time_limit, **solve.options}
    return run_isolated(case, Contender(CVXLAP, _unjudged, options=options), CAP * solve.allowed, np.inf)


def _seconds(timed: Run) -> str:
    return ("over " if timed.status == STOPPED else "") + f"{timed.seconds:.3g}"


def _cells(name: str, timed: Run) -> list[object]:
    solve = SOLVES[name]
    options = ", ".join(f"{key}={value!r}" for key, value in solve.options.items())
    return [f"`{name}`", f"`{options}`", solve.time_limit, _seconds(timed), timed.status, timed.algorithm]


def run(report: Report) -> None:
    runs = {name: _timed(solve) for name, solve in SOLVES.items()}
    header = "Model", "Options", "Time limit, s", "Seconds", "Status", "Algorithm"
    print_table("Time limits", header, map(_cells, runs, runs.values()))
    for name, timed in runs.items():
        solve = SOLVES[name]
        claim = f"`{name}` with time_limit={solve.time_limit} returns in under {solve.allowed} s"
        met = timed.status in cp.settings.SOLUTION_PRESENT and timed.seconds < solve.allowed
        report.target(claim, f"{_seconds(timed)} s, {timed.status}", met)
