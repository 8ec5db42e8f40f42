"""Puts one seed's model through its solves."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import cvxpy as cp
import numpy as np

from benchmarks.accuracy.cases import Step
from benchmarks.accuracy.judging import judge, judge_point
from benchmarks.accuracy.linking import draw
from benchmarks.accuracy.model import Model
from benchmarks.accuracy.reference import Reference, find_reference

TIME_LIMIT = 10.0
PATH_FACTORS = (10, 1e-3, 1, 0.1)
"""The strengths of a path, over the one that is judged."""

Kind = Literal["ok", "wrong", "error", "status", "skipped"]


@dataclass(frozen=True)
class Verdict:
    kind: Kind
    """Wrong is a false status, status is an open one, and skipped means no reference."""
    seed: int
    step: str
    description: str
    detail: str
    sweeps: int | None = None
    kernels: tuple[str, ...] = ()
    seconds: float = 0.0
    algorithm: str = ""

    @property
    def failed(self) -> bool:
        return self.kind not in ("ok", "skipped")

    def __str__(self) -> str:
        effort = (
            [] if self.sweeps is None else [f"{self.sweeps} sweeps", self.algorithm, "+".join(self.kernels)]
        )
        tail = "" if self.kind == "skipped" else f" [{', '.join([*effort, f'{self.seconds:.1f} s'])}]"
        return f"{self.kind.upper()} seed {self.seed} {self.step} {self.description}: {self.detail}{tail}"


@dataclass(frozen=True)
class Answer:
    status: str
    value: float
    sweeps: int
    kernels: tuple[str, ...]
    algorithm: str
    path_point: np.ndarray | None = None
    """A path leaves the variables alone, and returns only the coupled entries."""


def trial(
    seed: int, time_limit: float = TIME_LIMIT, *, linked: bool = False, **options: Any
) -> Iterator[Verdict]:
    """A verdict for each solve, up to the first that cannot be judged. The options go to `solve`."""
    case = draw(seed, linked)
    if not all(np.isfinite(datum).all() for step in case.steps for datum in step.tie_data):
        yield Verdict("skipped", seed, "cold", case.description, "no survey to scale its ties by")
        return
    model = Model(case, case.steps[0])
    options = {"executor": "serial", "time_limit": time_limit, **options}
    for step in case.steps:
        with warnings.catch_warnings(action="ignore"):
            verdict = _try_step(seed, model, step, options)
        yield verdict
        if verdict.kind not in ("ok", "wrong"):
            return


def _try_step(seed: int, model: Model, step: Step, options: dict[str, Any]) -> Verdict:
    label = (seed, step.name, f"strength={step.strength:.3g} {model.case.description}")
    reference = find_reference(model.case, step)
    if reference is None:
        return Verdict("skipped", *label, "no accurate reference")
    model.move_to(step)
    solve, find_faults = partial(_solve, model, step, options), partial(_faults, model, reference)
    return verdict_on(label, solve, find_faults, (reference.value, reference.size), options["time_limit"])


def verdict_on(
    label: tuple[int, str, str],
    solve: Callable[[], Answer],
    find_faults: Callable[[Answer], list[str]],
    optimum: tuple[float, float],
    time_limit: float,
) -> Verdict:
    """On a model that has a solution. `optimum` is its value, and what a gap is relative to."""
    began = time.perf_counter()
    try:
        answer = solve()
    except Exception as error:
        message = f"{type(error).__name__}: {' '.join(str(error).split())[:160]}"
        return Verdict("error", *label, message, seconds=time.perf_counter() - began)
    seconds = time.perf_counter() - began
    effort = (answer.sweeps, answer.kernels, seconds, answer.algorithm)
    gap = f"gap {(answer.value - optimum[0]) / optimum[1]:.1e}"
    if answer.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE):
        clock = " (clock)" if answer.status == cp.USER_LIMIT and seconds >= time_limit else ""
        return Verdict("status", *label, f"{answer.status}{clock}, {gap}", *effort)
    faults = find_faults(answer) if answer.status == cp.OPTIMAL else [f"called {answer.status}"]
    return Verdict("wrong" if faults else "ok", *label, "; ".join(faults) or gap, *effort)


def _solve(model: Model, step: Step, options: dict[str, Any]) -> Answer:
    problem = model.problem()
    if isinstance(problem, cp.Problem):
        value = problem.solve(method="cvxlap", **options)
        stats = problem.solver_stats.extra_stats
    elif step.name == "path":
        path = problem.path([step.strength * factor for factor in PATH_FACTORS], **options)
        at, stats = PATH_FACTORS.index(1), problem.solver_stats
        effort = (int(path.num_iters[at]), tuple(stats.kernels), stats.algorithm)
        return Answer(path.statuses[at], path.values[at], *effort, np.asarray(path.solutions[at]))
    else:
        value, stats = problem.solve(**options), problem.solver_stats
    return Answer(problem.status, value, stats.num_iters, tuple(stats.kernels), stats.algorithm)


def _faults(model: Model, reference: Reference, answer: Answer) -> list[str]:
    if answer.path_point is not None:
        if model.private:  # Without their values, the expressions cannot be evaluated.
            return judge_point(model, answer.path_point, answer.value, reference)
        model.x = answer.path_point
    return judge(model, answer.value, reference)
