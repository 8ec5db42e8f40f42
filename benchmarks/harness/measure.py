"""Time one contender on one case, in a fresh process or in this one."""

import multiprocessing
import re
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np
import psutil

from benchmarks.harness.case import CVXLAP, PYAMG, Case, Contender
from cvxlap import ModelError

# For each solver: its default tolerance under CVXPY, and the options that set it.
TOLERANCES = {
    cp.SCS: (1e-5, ("eps_abs", "eps_rel")),
    cp.OSQP: (1e-5, ("eps_abs", "eps_rel")),
    cp.CLARABEL: (1e-8, ("tol_gap_abs", "tol_gap_rel", "tol_feas")),
    cp.PIQP: (1e-8, ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel")),
    cp.HIGHS: (1e-7, ("primal_feasibility_tolerance", "dual_feasibility_tolerance")),
    PYAMG: (1e-5, ("tol",)),
}
STOPPED, REFUSED = "stopped", "refused"
# A solver that re-solves well can be slow from a cold start, which is off the clock.
FIRST_SOLVE_LIMITS = 4


@dataclass
class Run:
    """`answer` is None if the run did not finish, and then `status` says why."""

    seconds: float
    status: str
    answer: np.ndarray | None = None
    iterations: int | None = None
    kernels: dict[str, int] = field(default_factory=dict)
    peak_bytes: int | None = None
    reason: str = ""
    solve_seconds: float = np.nan
    """cvxlap's, from its first sweep on."""
    algorithm: str = ""
    """The one that cvxlap ended with."""


def installed_solvers() -> list[str]:
    return [solver for solver in TOLERANCES if solver == PYAMG or solver in cp.installed_solvers()]


def solve_keywords(contender: Contender) -> dict[str, Any]:
    if contender.solver == CVXLAP:
        return contender.options
    names = TOLERANCES[contender.solver][1] if contender.tolerance else ()
    return {"solver": contender.solver, **dict.fromkeys(names, contender.tolerance), **contender.options}


def run_here(case: Case, contender: Contender, on_start: Callable[[], None] = lambda: None) -> Run:
    """The clock runs from building the model to holding the answer."""
    data, keywords = case.data(), solve_keywords(contender)
    if case.solved_first:
        on_start()
        model = contender.build(case.solved_first())
        model.problem.solve(**keywords)
    on_start()
    start = time.perf_counter()
    if case.solved_first:
        model.update(data)
    else:
        model = contender.build(data)
    try:
        model.problem.solve(**keywords)
    except (ModelError, cp.SolverError) as error:
        status = REFUSED if isinstance(error, ModelError) else "solver failed"
        return Run(time.perf_counter() - start, status, reason=str(error).split(". ")[0])
    status, stats = model.problem.status, model.problem.solver_stats
    answer = model.answer() if status in cp.settings.SOLUTION_PRESENT else None
    ours = getattr(stats, "extra_stats", stats)
    kernels, algorithm = getattr(ours, "kernels", {}), getattr(ours, "algorithm", "")
    seconds, solving = time.perf_counter() - start, getattr(stats, "solve_time", np.nan)
    return Run(seconds, status, answer, stats.num_iters, kernels, solve_seconds=solving, algorithm=algorithm)


def run_isolated(case: Case, contender: Contender, time_limit: float, cap: float) -> Run:
    """The timed solve stops at the sooner of `time_limit` and `cap`."""
    limits = [FIRST_SOLVE_LIMITS * time_limit] * bool(case.solved_first) + [min(cap, time_limit)]
    # Spawned, so that no cache, thread pool or memory peak carries over from another contender.
    context = multiprocessing.get_context("spawn")
    reader, writer = context.Pipe(duplex=False)
    worker = context.Process(target=_work, args=(case, contender, writer))
    worker.start()
    writer.close()
    process = psutil.Process(worker.pid)
    try:
        return _watch(process, reader, limits)
    finally:
        for member in _family(process):
            with suppress(psutil.Error):
                member.kill()
        worker.join()


def _work(case: Case, contender: Contender, writer: Connection) -> None:
    if contender.solver != CVXLAP or "time_limit" in contender.options:
        warnings.simplefilter("ignore")  # the table shows how inaccurate the answer is
    try:
        run = run_here(case, contender, on_start=lambda: writer.send(None))
    except Exception as error:
        traceback.print_exc()
        run = Run(0.0, f"raised {type(error).__name__}")
    run.peak_bytes = _own_peak()
    writer.send(run)


def _watch(process: psutil.Process, reader: Connection, limits: list[float]) -> Run:
    """The worker sends None as it starts each solve, and then its Run. `limits` has one time a solve."""
    memory_limit = 0.75 * psutil.virtual_memory().available
    start, starts, peak = time.perf_counter(), 0, 0
    while True:
        if reader.poll(0.1):
            try:
                run = reader.recv()
            except EOFError:
                return Run(time.perf_counter() - start, "crashed", peak_bytes=peak)
            if run is not None:
                run.peak_bytes = max(peak, run.peak_bytes)
                return run
            start, starts = time.perf_counter(), starts + 1
        peak = max(peak, _resident_bytes(process))
        elapsed = time.perf_counter() - start
        if peak > memory_limit:
            return Run(elapsed, "out of memory", peak_bytes=peak)
        if starts and elapsed > limits[starts - 1]:
            status = STOPPED if starts == len(limits) else "first solve stopped"
            return Run(limits[starts - 1], status, peak_bytes=peak)


def _family(process: psutil.Process) -> list[psutil.Process]:
    try:
        return [*process.children(recursive=True), process]
    except psutil.Error:
        return []


def _resident_bytes(process: psutil.Process) -> int:
    total = 0
    for member in _family(process):
        with suppress(psutil.Error):
            total += member.memory_info().rss
    return total


def _own_peak() -> int:
    """Catches a peak between two polls. `ru_maxrss` would not do: it inherits the parent's."""
    status = Path("/proc/self/status")
    match = re.search(r"VmHWM:\s*(\d+) kB", status.read_text()) if status.exists() else None
    return 1024 * int(match[1]) if match else psutil.Process().memory_info().rss
