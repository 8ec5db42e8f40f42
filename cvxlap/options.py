"""The keywords of `solve`, checked before any work starts."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ParamSpec, TypeVar

import cvxpy as cp
import numpy as np

from cvxlap.algorithms.stopping import Tolerances
from cvxlap.coupling.majorizers import KINDS
from cvxlap.errors import ModelError, UnknownSolverError, UnsetParameterError, suggestion
from cvxlap.executors import check_choice
from cvxlap.kernels.composite.kernel import SolverChoice
from cvxlap.results import Record

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass(frozen=True, eq=False)
class Options:
    solver: str | None = None
    solver_opts: Mapping[str, Any] | None = None
    algorithm: str = "auto"
    majorizer: Any = "diagonal"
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
        _refuse_unknown(keywords, [field.name for field in fields(cls)])
        return cls(**keywords)

    def __post_init__(self) -> None:
        _one_of("algorithm", self.algorithm, ("auto", "mm", "anderson", "admm"))
        _one_of("stopping", self.stopping, ("relative", "frobenius"))
        if isinstance(self.majorizer, str):
            _one_of("majorizer", self.majorizer, KINDS)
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
    def tolerances(self) -> Tolerances:
        return Tolerances(float(self.eps_abs), float(self.eps_rel), self.stopping == "frobenius")


def check_solver(name: Any) -> None:
    if name is not None and (not isinstance(name, str) or name.upper() not in _installed_solvers()):
        raise UnknownSolverError(f"No solver {name!r} is installed. {suggestion(name, _installed_solvers())}")


@functools.cache
def _installed_solvers() -> list[str]:
    return cp.installed_solvers()


def nonnegative(name: str, value: Any) -> float:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise ModelError(f"{name} must be a finite, nonnegative number, not {value!r}.")
    return float(value)


def check_strength(strength: Any) -> Any:
    """A number, or a scalar expression of Parameters."""
    if not isinstance(strength, cp.Expression):
        return nonnegative("strength", strength)
    if strength.size != 1 or not strength.is_constant():
        raise ModelError("strength must be a nonnegative number or a scalar cp.Parameter.")
    return strength


def strength_value(strength: Any) -> float:
    if isinstance(strength, cp.Expression):
        for parameter in strength.parameters():
            if parameter.value is None:
                raise UnsetParameterError(
                    f"The strength's Parameter {parameter.name()} has no value. Set its .value."
                )
        strength = strength.value
    return nonnegative("strength", strength)


def suggests_keywords(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Give a misspelt keyword a remedy."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        _refuse_unknown(keywords, known)
        return function(*args, **keywords)

    return checked


def _refuse_unknown(keywords: Mapping[str, Any], known: list[str]) -> None:
    for name in keywords:
        if name not in known:
            raise TypeError(f"Unexpected keyword {name!r}. {suggestion(name, known)}")


def _one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"There is no {name} {value!r}. {suggestion(value, choices)}")
