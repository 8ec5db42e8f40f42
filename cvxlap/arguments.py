"""Checks of the user's arguments, with a remedy for each mistake."""

import functools
import inspect
from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, ParamSpec, TypeVar

import cvxpy as cp
import numpy as np

from cvxlap.errors import ModelError, UnknownSolverError, UnsetParameterError, suggestion

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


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


def suggests_keywords(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Give a misspelt keyword a remedy."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        refuse_unknown(keywords, known)
        return function(*args, **keywords)

    return checked


def refuse_unknown(keywords: Mapping[str, Any], known: list[str]) -> None:
    for name in keywords:
        if name not in known:
            raise TypeError(f"Unexpected keyword {name!r}. {suggestion(name, known)}")


def one_of(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"There is no {name} {value!r}. {suggestion(value, choices)}")
