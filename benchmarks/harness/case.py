"""What a benchmark is made of. Cases are sent to subprocesses, so they hold no data and no lambdas."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from inspect import signature
from typing import Any

import numpy as np

from benchmarks.records import FASTEST, OPTIMA
from benchmarks.workloads import Workload

CVXLAP, PYAMG = "cvxlap", "PYAMG"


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
    """List `singles` with the likely winner first. It runs where no winner is on record.

    `reference` gives the solution independently, unless the optimum is on record. With `solved_first`,
    that workload is solved off the clock, and what is timed is the update to `data` and the warm re-solve.
    """

    data: partial
    decomposed: Callable[[Any], Model]
    singles: Sequence[Contender]
    reference: Callable[[Any], np.ndarray] | None = None
    solution_tolerance: float | None = None
    solved_first: Callable[[], Workload] | None = None
    title: str = ""
    label: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    """For cvxlap's `solve`."""
    must_finish: bool = True
    """Otherwise cvxlap may refuse the model or stop short, and only a wrong `optimal` is a fault."""

    @property
    def key(self) -> str:
        return self.label or _describe(self.data)

    @property
    def name(self) -> str:
        return (f"{self.title}: " if self.title else "") + f"`{self.key}`"

    @property
    def optimum(self) -> float | None:
        return OPTIMA.get(self.key)

    @property
    def favourite(self) -> Contender | None:
        """The single solve that is on record as the fastest, or else the likely one."""
        winner = FASTEST.get(self.key)
        if winner is None or not self.singles:
            return next(iter(self.singles), None)
        by_name = {(contender.solver, contender.remark): contender for contender in self.singles}
        return replace(by_name[winner.solver, winner.remark], tolerance=winner.tolerance)


def each_solver(build: Callable[[Any], Model], *solvers: str) -> list[Contender]:
    return [Contender(solver, build) for solver in solvers]


def _describe(make: partial) -> str:
    """The call that makes a workload, without the arguments that are at their defaults."""
    defaults = {name: parameter.default for name, parameter in signature(make.func).parameters.items()}
    changed = {name: value for name, value in make.keywords.items() if value != defaults.get(name)}
    arguments = (f"{k}={v:g}" if isinstance(v, float) else f"{k}={v!r}" for k, v in changed.items())
    return f"{make.func.__name__}({', '.join(arguments)})"
