"""The keywords of `solve`, checked before any work starts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from cvxlap.arguments import check_solver, nonnegative, one_of, refuse_unknown
from cvxlap.coupling.majorizers import KINDS
from cvxlap.errors import ModelError
from cvxlap.executors import check_choice
from cvxlap.kernels.base import SolverChoice
from cvxlap.methods.base import Tolerances
from cvxlap.results import Record


class _Default(str):
    """Equal to its text, but not the object that a caller passes."""


_DIAGONAL = _Default("diagonal")


@dataclass(frozen=True, eq=False)
class Options:
    solver: str | None = None
    solver_opts: Mapping[str, Any] | None = None
    algorithm: str = "auto"
    majorizer: Any = _DIAGONAL
    eps_abs: float = 0.0
    eps_rel: float = 1e-5
    stopping: str = "relative"
    max_iters: int = 10_000
    time_limit: float | None = None
    warm_start: bool = True
    x0: Any = None
    executor: Any = "auto"
    workers: int | None = None
    verbose: bool = False
    callback: Callable[[Record], object] | None = None

    @classmethod
    def from_keywords(cls, keywords: dict[str, Any]) -> "Options":
        refuse_unknown(keywords, [field.name for field in fields(cls)])
        return cls(**keywords)

    def __post_init__(self) -> None:
        one_of("algorithm", self.algorithm, ("auto", "mm", "anderson", "admm", "single"))
        one_of("stopping", self.stopping, ("relative", "frobenius"))
        if isinstance(self.majorizer, str):
            one_of("majorizer", self.majorizer, KINDS)
        for name in ("eps_abs", "eps_rel"):
            nonnegative(name, getattr(self, name))
        if self.time_limit is not None and self.time_limit != np.inf:
            nonnegative("time_limit", self.time_limit)
        if nonnegative("max_iters", self.max_iters) < 1 or self.max_iters % 1:
            raise ModelError(f"max_iters must be a positive integer, not {self.max_iters!r}.")
        if self.callback is not None and not callable(self.callback):
            raise ModelError("callback must be a function of one argument, the iteration's record.")
        check_choice(self.executor, self.workers)
        check_solver(self.solver)
        if self.solver_opts is not None and not isinstance(self.solver_opts, Mapping):
            raise ModelError("solver_opts must be a dict of the solver's own settings.")
        if self.solver_opts and self.solver is None:
            raise ModelError("solver_opts are one solver's own settings. Name that solver with solver=.")

    @property
    def solver_choice(self) -> SolverChoice:
        return SolverChoice(self.solver and self.solver.upper(), dict(self.solver_opts or {}) or None)

    @property
    def names_majorizer(self) -> bool:
        return not isinstance(self.majorizer, _Default)

    @property
    def tolerances(self) -> Tolerances:
        return Tolerances(float(self.eps_abs), float(self.eps_rel), self.stopping == "frobenius")
