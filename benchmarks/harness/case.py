"""What a benchmark is made of. Cases are sent to subprocesses, so they hold no data and no lambdas."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from benchmarks.workloads import OPTIMA, Workload

CVXLAP = "cvxlap"


@dataclass(frozen=True)
class Model:
    """A `cvxlap.Problem` or a `cp.Problem`, and how to read its answer as the workload's array."""

    problem: Any
    answer: Callable[[], np.ndarray]
    update: Callable[[Workload], None] | None = None


@dataclass(frozen=True)
class Contender:
    """One way to solve a case. A tolerance of None is the solver's default under CVXPY."""

    solver: str
    build: Callable[[Any], Model]
    remark: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    tolerance: float | None = None
    runs_to_end: bool = False

    @property
    def label(self) -> str:
        tolerance = f"tolerance {self.tolerance:.0e}" if self.tolerance else ""
        return ", ".join(filter(None, (self.solver, self.remark, tolerance)))


@dataclass(frozen=True)
class Case:
    """List `singles` with the likely winner first: it caps the time spent on the others.

    `reference` gives the solution independently. With `solved_first`, that workload is solved off the
    clock, and what is timed is the update to `data` and the warm re-solve.
    """

    data: partial
    decomposed: Callable[[Any], Model]
    singles: Sequence[Contender]
    reference: Callable[[Any], np.ndarray]
    solution_tolerance: float | None = None
    solved_first: Callable[[], Workload] | None = None
    title: str = ""

    @property
    def name(self) -> str:
        return (f"{self.title}: " if self.title else "") + f"`{_describe(self.data)}`"

    @property
    def optimum(self) -> float | None:
        return OPTIMA.get(_describe(self.data))


def each_solver(build: Callable[[Any], Model], *solvers: str) -> list[Contender]:
    return [Contender(solver, build) for solver in solvers]


def _describe(make: partial) -> str:
    """The call that makes a workload, without the arguments that are at their defaults."""
    defaults = {name: parameter.default for name, parameter in signature(make.func).parameters.items()}
    changed = {name: value for name, value in make.keywords.items() if value != defaults.get(name)}
    arguments = (f"{k}={v:g}" if isinstance(v, float) else f"{k}={v!r}" for k, v in changed.items())
    return f"{make.func.__name__}({', '.join(arguments)})"
