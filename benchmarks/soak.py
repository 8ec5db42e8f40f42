"""Kill workers at random moments, and judge every answer against a single CVXPY solve."""

import faulthandler
import os
import random
import sys
import threading
import time
import traceback
from argparse import ArgumentParser, Namespace
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from itertools import count
from pathlib import Path
from statistics import median
from typing import Any

import cvxpy as cp
import psutil

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import decomposed, single, workloads
from benchmarks.harness.case import Model
from benchmarks.harness.report import machine, print_table
from benchmarks.references import relative_error
from tests.clusters import local_cluster

WORKERS = 2
OBJECTIVE_TOLERANCE, SOLUTION_TOLERANCE = 1e-5, 1e-3
PHASES = {"load": "set-up", "sweep": "iteration", "details": "write-back"}
IDLE = "between calls"

_PORTFOLIO = partial(workloads.portfolio, assets=60, periods=8, factors=5)
MODELS = {
    "portfolio": (_PORTFOLIO, decomposed.portfolio, single.portfolio),
    "stiff portfolio": (partial(_PORTFOLIO, cost=100), decomposed.portfolio, single.portfolio),
    "covariance": (partial(workloads.covariance, side=3, dim=5), decomposed.covariance, single.covariance),
    "lasso": (partial(workloads.regression, "lasso", side=8), decomposed.regression, single.regression),
}


def kill_own(pid: int) -> bool:
    """Kill a process if this one started it, and say whether it was alive."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        if psutil.Process() in process.parents() and process.status() != psutil.STATUS_ZOMBIE:
            process.kill()
            return True
    return False


@contextmanager
def watchdog(seconds: float) -> Iterator[None]:
    def give_up() -> None:
        print(f"HANG: no answer in {seconds:g} s", flush=True)
        faulthandler.dump_traceback()
        for child in psutil.Process().children(recursive=True):
            kill_own(child.pid)
        os._exit(1)

    timer = threading.Timer(seconds, give_up)
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


class Killer:
    """Aims at each phase in turn, since a uniformly random moment would nearly always be in set-up."""

    def __init__(self, seed: int, budget: int) -> None:
        self.kills: Counter[str] = Counter()
        self._random, self._budget = random.Random(seed), budget
        self._seconds: dict[str, list[float]] = defaultdict(list)
        self._phase = IDLE
        self._timers: list[threading.Timer] = []

    @property
    def remaining(self) -> int:
        return self._budget - self.kills.total()

    @contextmanager
    def stalking(self, executor: Any) -> Iterator[None]:
        aims = self._random.sample(list(PHASES), min(self._random.randint(1, len(PHASES)), self.remaining))
        for method in PHASES:
            turn = self._random.randrange(8) if method == "sweep" else 0
            setattr(executor, method, self._watched(executor, method, turn if method in aims else None))
        try:
            yield
        finally:
            while self._timers:
                self._timers.pop().join()
            for method in PHASES:
                delattr(executor, method)

    def _watched(self, executor: Any, method: str, turn: int | None) -> Callable[..., Any]:
        """The executor's method. Call number `turn` sets a kill for some moment of its usual length."""
        call, calls, seconds = getattr(executor, method), count(), self._seconds[method]
        moment, victim = self._random.random(), self._random.randrange(WORKERS)

        def watched(*arguments: Any) -> Any:
            self._phase, began = PHASES[method], time.perf_counter()
            if next(calls) == turn:
                timer = threading.Timer(moment * median(seconds or [0]), self._kill, (executor, victim))
                self._timers.append(timer)
                timer.start()
            try:
                return call(*arguments)
            finally:
                self._phase = IDLE
                seconds.append(time.perf_counter() - began)

        return watched

    def _kill(self, executor: Any, victim: int) -> None:
        pids, phase = executor.worker_pids, self._phase
        if pids and kill_own(pids[victim % len(pids)]):
            self.kills[phase] += 1


def fault(model: Model, data: workloads.Workload, reference: Model) -> str | None:
    """What is wrong with a solved model, if anything."""
    if model.problem.status != cp.OPTIMAL:
        return f"status {model.problem.status}"
    exact, plain = reference.answer(), model.problem.to_cvxpy()
    if any(constraint.dual_value is None for constraint in plain.constraints):
        return "a dual was not written back"
    optimum = data.objective(exact)
    # The last of these is evaluated at the values that were written back to the variables.
    values = data.objective(model.answer()), model.problem.value, plain.objective.value
    gaps = [abs(value / optimum - 1) for value in values] + [data.violation(model.answer())]
    error = relative_error(model.answer(), exact)
    if all(gap <= OBJECTIVE_TOLERANCE for gap in gaps) and error <= SOLUTION_TOLERANCE:
        return None
    return f"objective gap or violation {max(gaps):.1e}, solution error {error:.1e}"


def trial(name: str, seed: int, executor: Any, killer: Killer) -> str | None:
    make, ours, theirs = MODELS[name]
    data = make(seed=seed)
    model, reference = ours(data), theirs(data)
    reference.problem.solve(solver=cp.CLARABEL)
    keywords = {"executor": executor, "workers": WORKERS}
    remote = model.problem._engine.executor_for(executor, WORKERS)
    try:
        with killer.stalking(remote):
            model.problem.solve(**keywords)
        return fault(model, data, reference)
    except Exception as error:
        traceback.print_exc()
        return f"raised {type(error).__name__}"
    finally:
        remote.close()


def soak(back_end: str, settings: Namespace) -> dict[str, object]:
    killer, began = Killer(settings.seed, settings.kills), time.perf_counter()
    solves = wrong = 0
    with local_cluster(WORKERS) if back_end == "dask" else nullcontext(back_end) as executor:
        while killer.remaining:
            name, seed = list(MODELS)[solves % len(MODELS)], settings.seed + solves
            with watchdog(settings.hang_seconds):
                verdict = trial(name, seed, executor, killer)
            solves, wrong = solves + 1, wrong + bool(verdict)
            outcome = f"WRONG: {verdict}" if verdict else "right"
            print(f"{back_end}, {killer.kills.total()} kills, {name}, seed {seed}: {outcome}", flush=True)
    kills = {f"Kills, {phase}": killer.kills[phase] for phase in (*PHASES.values(), IDLE)}
    seconds = round(time.perf_counter() - began)
    return {"Executor": back_end, "Solves": solves, **kills, "Wrong": wrong, "Seconds": seconds}


def main() -> None:
    flags = ArgumentParser(description=__doc__)
    flags.add_argument("--kills", type=int, default=100, help="on each executor (default: 100)")
    flags.add_argument("--executor", choices=["processes", "dask"], help="default: both")
    flags.add_argument("--seed", type=int, default=0, help="of the data and the plan of kills (default: 0)")
    flags.add_argument("--hang-seconds", type=float, default=120, help="limit on one solve (default: 120)")
    settings = flags.parse_args()
    print(machine(), flush=True)
    rows = [
        soak(name, settings) for name in ([settings.executor] if settings.executor else ["processes", "dask"])
    ]
    print_table("Lost workers", list(rows[0]), (list(row.values()) for row in rows))
    sys.exit(any(row["Wrong"] for row in rows))


if __name__ == "__main__":
    main()
